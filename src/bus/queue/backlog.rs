//! The waiting events of one shelf.

use std::collections::HashMap;
use std::mem;

use super::envelope::{Envelope, Label};
use super::key_order::KeyOrder;
use super::line::{Line, Place};
use crate::bus::key::{self, KeyId};
use crate::bus::topic::Event;
use crate::error::HandlerError;

pub(super) struct Backlog<T> {
    /// Where a worker that holds no key looks.
    pub(super) line: Line<T>,
    key_order: Option<Box<KeyOrder<T>>>,
    /// Where each coalescing key waits.
    places: HashMap<KeyId, Place>,
}

impl<T: Event> Backlog<T> {
    pub(super) fn new(key_order: Option<KeyOrder<T>>) -> Self {
        Self { line: Line::new(), key_order: key_order.map(Box::new), places: HashMap::new() }
    }

    pub(super) fn has_key(&self, key: KeyId) -> bool {
        self.places.contains_key(&key)
    }

    /// The events for `table`, oldest first.
    pub(super) fn for_table(&self, table: usize) -> impl Iterator<Item = (&T, &Label)> {
        // A shelf that orders by key has only one table.
        let set_aside = self.key_order.iter().flat_map(|order| order.iter());
        let set_aside = set_aside.map(|Envelope { event, label }| (event, label));
        set_aside.chain(self.line.for_table(table))
    }

    pub(super) fn oldest_label(&self) -> Option<&Label> {
        let set_aside = self.key_order.as_ref().and_then(|order| order.iter().next());
        set_aside.map(|envelope| &envelope.label).or_else(|| Some(self.line.first_run()?.0))
    }

    /// The next event for `worker`. If finding its key panics, that is left in `panic`.
    #[inline]
    pub(super) fn take(
        &mut self,
        worker: usize,
        panic: &mut Option<HandlerError>,
    ) -> Option<Envelope<T>> {
        let envelope = match self.key_order {
            None => self.line.pop_front(),
            Some(_) => self.take_by_key(worker, panic),
        };
        envelope.inspect(|envelope| self.forget(envelope))
    }

    #[inline(never)]
    fn take_by_key(
        &mut self,
        worker: usize,
        panic: &mut Option<HandlerError>,
    ) -> Option<Envelope<T>> {
        let order = self.key_order.as_mut()?;
        let mut next = order.resume(worker);
        while next.is_none() {
            let (place, envelope) = (self.line.front_place(), self.line.pop_front()?);
            next = match order.key_of(&envelope.event) {
                Ok(key) => order.claim(worker, key, place, envelope),
                Err(error) => {
                    *panic = Some(error);
                    Some(envelope)
                }
            };
        }
        next
    }

    pub(super) fn pop_oldest(&mut self) -> Option<Envelope<T>> {
        let set_aside = self.key_order.as_mut().and_then(|order| order.pop_oldest());
        (set_aside.or_else(|| self.line.pop_front())).inspect(|envelope| self.forget(envelope))
    }

    pub(super) fn pop_newest(&mut self) -> Option<Envelope<T>> {
        self.line.pop_back().inspect(|envelope| self.forget(envelope))
    }

    /// Moves the newest event into the place of a waiting one with its key, and gives that one.
    ///
    /// The survivor takes the earlier epoch, so that a flush which covered the old event waits for
    /// the new one.
    pub(super) fn coalesce_newest(&mut self) -> Option<Envelope<T>> {
        let (back, label) = self.line.back()?;
        let key = label.key()?;
        let place = *self.places.entry(key).or_insert(back);
        if place == back {
            return None;
        }
        let mut newest = self.line.pop_back()?;
        let in_place = match self.line.get_mut(place) {
            None => self.key_order.as_mut()?.replaceable(place, &newest.event),
            in_line => in_line,
        };
        if let Some((event, label)) = in_place {
            inherit_epoch(&mut newest.label, label);
            mem::swap(event, &mut newest.event);
            mem::swap(label, &mut newest.label);
            return Some(newest);
        }
        // It is ordered by another key than the event it replaces, so it must queue for that one.
        let mut replaced = self.key_order.as_mut()?.remove(place)?;
        inherit_epoch(&mut newest.label, &mut replaced.label);
        self.places.insert(key, back);
        self.line.push_back(newest);
        Some(replaced)
    }

    #[inline]
    fn forget(&mut self, envelope: &Envelope<T>) {
        if let Some(key) = envelope.label.key() {
            self.forget_key(key);
        }
    }

    #[inline(never)]
    fn forget_key(&mut self, key: KeyId) {
        self.places.remove(&key);
        key::trim(&mut self.places);
    }
}

fn inherit_epoch(survivor: &mut Label, replaced: &mut Label) {
    if replaced.epoch < survivor.epoch {
        mem::swap(&mut survivor.epoch, &mut replaced.epoch);
    }
}
