//! Runs the events of one key one at a time, while other keys go past.
//!
//! A worker holds the key of its call. An event whose key is held steps out of line, and the holder
//! takes it next. So there are never more keys here than workers.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::envelope::{Envelope, Label};
use super::line::Place;
use crate::bus::key::{Key, KeyFn, KeyId};
use crate::error::HandlerError;
use crate::unwind;

pub(super) struct KeyOrder<T> {
    key_of: KeyFn<T>,
    /// By worker.
    held: Vec<Option<Key>>,
    busy: HashSet<KeyId>,
    /// Still waiting, and older than everything in line.
    aside: BTreeMap<Place, (KeyId, Envelope<T>)>,
    aside_by_key: BTreeSet<(KeyId, Place)>,
}

impl<T> KeyOrder<T> {
    pub(super) fn new(key_of: KeyFn<T>, workers: usize) -> Self {
        Self {
            key_of,
            held: (0..workers).map(|_| None).collect(),
            busy: HashSet::new(),
            aside: BTreeMap::new(),
            aside_by_key: BTreeSet::new(),
        }
    }

    pub(super) fn key_of(&self, event: &T) -> Result<Key, HandlerError> {
        unwind::catch(|| (self.key_of)(event))
    }

    /// The next event with the key that `worker` holds. If there is none, it lets the key go.
    pub(super) fn resume(&mut self, worker: usize) -> Option<Envelope<T>> {
        let key = self.held[worker].as_ref()?.id();
        if let Some(&(_, place)) =
            self.aside_by_key.range((key, Place::MIN)..=(key, Place::MAX)).next()
        {
            return self.remove(place);
        }
        self.busy.remove(&key);
        self.held[worker] = None;
        None
    }

    /// Gives `worker` the key and the event, unless another worker holds that key.
    pub(super) fn claim(
        &mut self,
        worker: usize,
        key: Key,
        place: Place,
        envelope: Envelope<T>,
    ) -> Option<Envelope<T>> {
        if self.busy.insert(key.id()) {
            self.held[worker] = Some(key);
            return Some(envelope);
        }
        self.aside_by_key.insert((key.id(), place));
        self.aside.insert(place, (key.id(), envelope));
        None
    }

    /// The event set aside at `place`, if `newer` has its key and so may take that place.
    pub(super) fn replaceable(&mut self, place: Place, newer: &T) -> Option<(&mut T, &mut Label)> {
        let newer_key = self.key_of(newer).ok()?;
        let (key, Envelope { event, label }) = self.aside.get_mut(&place)?;
        (*key == newer_key.id()).then_some((event, label))
    }

    pub(super) fn remove(&mut self, place: Place) -> Option<Envelope<T>> {
        let (key, envelope) = self.aside.remove(&place)?;
        self.aside_by_key.remove(&(key, place));
        Some(envelope)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Envelope<T>> {
        self.aside.values().map(|(_, envelope)| envelope)
    }

    pub(super) fn pop_oldest(&mut self) -> Option<Envelope<T>> {
        let (&place, _) = self.aside.first_key_value()?;
        self.remove(place)
    }
}
