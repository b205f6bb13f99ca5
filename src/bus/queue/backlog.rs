//! The waiting events of one topic in one queue.

use std::collections::{HashMap, VecDeque};
use std::mem;

use super::envelope::Envelope;
use super::key_order::KeyOrder;
use super::tray::Tray;
use crate::bus::key::{self, KeyId};
use crate::channel::buffer;
use crate::error::HandlerError;

/// A position in line that stays put as the line moves.
pub(super) type Place = i64;

pub(super) struct Backlog<T> {
    line: VecDeque<Envelope<T>>,
    front: Place,
    /// Where each coalescing key waits.
    places: HashMap<KeyId, Place>,
    key_order: Option<Box<KeyOrder<T>>>,
}

impl<T> Backlog<T> {
    pub(super) fn new(key_order: Option<KeyOrder<T>>) -> Self {
        Self {
            line: VecDeque::new(),
            front: 0,
            places: HashMap::new(),
            key_order: key_order.map(Box::new),
        }
    }

    /// Whether a worker that holds no key might find an event.
    pub(super) fn has_line(&self) -> bool {
        !self.line.is_empty()
    }

    pub(super) fn has_key(&self, key: KeyId) -> bool {
        self.places.contains_key(&key)
    }

    /// Oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Envelope<T>> {
        self.key_order.iter().flat_map(|order| order.iter()).chain(&self.line)
    }

    pub(super) fn absorb(&mut self, tray: &mut Tray<T>) {
        tray.empty_into(&mut self.line);
    }

    pub(super) fn push_front(&mut self, envelope: Envelope<T>) {
        self.front -= 1;
        self.line.push_front(envelope);
    }

    /// The next event for `worker`. If finding its key panics, that is left in `panic`.
    #[inline]
    pub(super) fn take(
        &mut self,
        worker: usize,
        panic: &mut Option<HandlerError>,
    ) -> Option<Envelope<T>> {
        let envelope = match self.key_order {
            None => self.pop_line(),
            Some(_) => self.take_by_key(worker, panic),
        };
        envelope.inspect(|envelope| self.forget(envelope))
    }

    fn take_by_key(
        &mut self,
        worker: usize,
        panic: &mut Option<HandlerError>,
    ) -> Option<Envelope<T>> {
        let mut next = self.key_order.as_mut()?.resume(worker);
        while next.is_none() {
            let (place, envelope) = (self.front, self.pop_line()?);
            let order = self.key_order.as_mut()?;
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
        (set_aside.or_else(|| self.pop_line())).inspect(|envelope| self.forget(envelope))
    }

    pub(super) fn pop_newest(&mut self) -> Option<Envelope<T>> {
        self.line.pop_back().inspect(|envelope| self.forget(envelope))
    }

    /// Moves the newest event into the place of a waiting one with its key, and gives that one.
    ///
    /// The survivor takes the earlier epoch, so that a flush which covered the old event waits for
    /// the new one.
    pub(super) fn coalesce_newest(&mut self) -> Option<Envelope<T>> {
        let key = self.line.back()?.key()?;
        let back = self.front + self.line.len() as Place - 1;
        let place = *self.places.entry(key).or_insert(back);
        if place == back {
            return None;
        }
        let mut newest = self.line.pop_back()?;
        let in_place = match usize::try_from(place - self.front) {
            Ok(index) => self.line.get_mut(index),
            Err(_) => self.key_order.as_mut()?.replaceable(place, &newest.event),
        };
        if let Some(waiting) = in_place {
            inherit_epoch(&mut newest, waiting);
            return Some(mem::replace(waiting, newest));
        }
        // It is ordered by another key than the event it replaces, so it must queue for that one.
        let mut replaced = self.key_order.as_mut()?.remove(place)?;
        inherit_epoch(&mut newest, &mut replaced);
        self.places.insert(key, back);
        self.line.push_back(newest);
        Some(replaced)
    }

    /// Nothing else may be done until [`Self::restore_line`].
    pub(super) fn lend_line(&mut self) -> VecDeque<Envelope<T>> {
        mem::take(&mut self.line)
    }

    /// `taken` events, none with a coalescing key, have gone from its front.
    pub(super) fn restore_line(&mut self, line: VecDeque<Envelope<T>>, taken: usize) {
        self.line = line;
        self.front += taken as Place;
        buffer::trim(&mut self.line);
    }

    #[inline]
    fn pop_line(&mut self) -> Option<Envelope<T>> {
        if self.line.len() % 64 == 1 {
            buffer::trim(&mut self.line);
        }
        self.line.pop_front().inspect(|_| self.front += 1)
    }

    #[inline]
    fn forget(&mut self, envelope: &Envelope<T>) {
        if let Some(key) = envelope.key() {
            self.places.remove(&key);
            key::trim(&mut self.places);
        }
    }
}

fn inherit_epoch<T>(survivor: &mut Envelope<T>, replaced: &mut Envelope<T>) {
    if replaced.epoch < survivor.epoch {
        mem::swap(&mut survivor.epoch, &mut replaced.epoch);
    }
}
