//! Runs the events of one key one at a time, while other keys go past.
//!
//! A worker holds the key of its call. An event whose key is held is set aside, and the holder takes
//! it next. So there are never more keys here than workers.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, RandomState};

use smallvec::SmallVec;

use super::envelope::Envelope;
use super::envelopes::Position;
use crate::bus::event::{AnyEvent, CHECKED};
use crate::bus::key::ByHash;
use crate::channel::TotalWeight;
use crate::error::HandlerError;
use crate::unwind;

/// Which of a queue's workers.
type Worker = usize;

pub(crate) struct KeyOrder {
    held: Box<dyn AnyHeldKeys>,
    /// Still waiting, each with the holder of its key, and older than the rest of the queue.
    aside: BTreeMap<Position, (Worker, Envelope)>,
    by_holder: BTreeSet<(Worker, Position)>,
    weight: TotalWeight,
}

impl KeyOrder {
    pub(crate) fn new<T: 'static, K: Hash + Eq + Send + 'static>(
        key_of: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> Self {
        let key_of = move |event: &AnyEvent| key_of(event.downcast_ref().expect(CHECKED));
        let (hasher, keys, holders, newest) = Default::default();
        let held = Box::new(HeldKeys { key_of, hasher, keys, holders, newest });
        Self { held, aside: BTreeMap::new(), by_holder: BTreeSet::new(), weight: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.aside.len()
    }

    pub(crate) fn weight(&self) -> TotalWeight {
        self.weight
    }

    /// The events that are set aside, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Position, &Envelope)> {
        self.aside.iter().map(|(&position, (_, envelope))| (position, envelope))
    }

    pub(crate) fn get(&self, position: Position) -> Option<&Envelope> {
        self.aside.get(&position).map(|(_, envelope)| envelope)
    }

    /// Gives `worker` the event's key, or else says who holds it. An error is the key's panic.
    pub(crate) fn claim(
        &mut self,
        worker: Worker,
        event: &AnyEvent,
    ) -> Result<Option<Worker>, HandlerError> {
        unwind::catch(|| self.held.claim(Some(worker), event))
    }

    pub(crate) fn set_aside(&mut self, position: Position, holder: Worker, envelope: Envelope) {
        self.weight += envelope.header().weight();
        self.by_holder.insert((holder, position));
        self.aside.insert(position, (holder, envelope));
    }

    /// The next event with the key that `worker` holds. If there is none, it lets the key go.
    pub(crate) fn next_or_release(&mut self, worker: Worker) -> Option<Position> {
        if !self.aside.is_empty()
            && let Some(&(holder, position)) =
                self.by_holder.range((worker, Position::default())..).next()
            && holder == worker
        {
            return Some(position);
        }
        unwind::contain(|| self.held.release(worker));
        None
    }

    /// Removes the event at `position`. `newer` takes its place if it has the same key, and is
    /// otherwise given back too, since it must queue for its own.
    pub(crate) fn replace(
        &mut self,
        position: Position,
        newer: Envelope,
    ) -> (Envelope, Option<Envelope>) {
        let holder = self.aside[&position].0;
        let replaced = self.remove(position);
        let holder_of_newer = unwind::catch(|| self.held.claim(None, newer.event()?));
        if holder_of_newer.ok().flatten() != Some(holder) {
            return (replaced, Some(newer));
        }
        self.set_aside(position, holder, newer);
        (replaced, None)
    }

    pub(crate) fn pop_oldest(&mut self) -> Option<Envelope> {
        Some(self.remove(*self.aside.first_key_value()?.0))
    }

    pub(crate) fn remove(&mut self, position: Position) -> Envelope {
        let (holder, envelope) = self.aside.remove(&position).expect("it is set aside");
        self.by_holder.remove(&(holder, position));
        self.weight -= envelope.header().weight();
        envelope
    }
}

trait AnyHeldKeys: Send + Sync {
    /// The holder of the event's key. If there is none, `claimant` becomes it.
    fn claim(&mut self, claimant: Option<Worker>, event: &AnyEvent) -> Option<Worker>;

    fn release(&mut self, worker: Worker);
}

struct HeldKeys<F, K> {
    key_of: F,
    hasher: RandomState,
    /// By worker. Never locked: it is wrapped only because keys need not be `Sync`.
    keys: parking_lot::Mutex<Vec<Option<Held<K>>>>,
    holders: ByHash<SmallVec<[Worker; 1]>>,
    /// The last to claim a key. It joins the `holders` only if it still has it at the next claim, so
    /// calls that do not overlap need no hashing.
    newest: Option<Worker>,
}

struct Held<K> {
    key: K,
    hash: Option<u64>,
}

impl<F: Fn(&AnyEvent) -> K + Send + Sync, K: Hash + Eq + Send> AnyHeldKeys for HeldKeys<F, K> {
    fn claim(&mut self, claimant: Option<Worker>, event: &AnyEvent) -> Option<Worker> {
        let (key, keys) = ((self.key_of)(event), self.keys.get_mut());
        if let Some(worker) = self.newest.take()
            && let Some(held) = &mut keys[worker]
        {
            // A panic in this key's `Hash` is not the new event's failure, unless it has the same key.
            let hash_it = || unwind::catch(|| self.hasher.hash_one(&held.key)).unwrap_or(0);
            let hash = held.hash.unwrap_or_else(hash_it);
            held.hash = Some(hash);
            self.holders.entry(hash).or_default().push(worker);
        }
        let hash = (!self.holders.is_empty()).then(|| self.hasher.hash_one(&key));
        let holds_it = |&worker: &Worker| keys[worker].as_ref().is_some_and(|held| held.key == key);
        let holder = hash.and_then(|hash| self.holders.get(&hash)?.iter().copied().find(holds_it));
        if let (None, Some(worker)) = (holder, claimant) {
            if keys.len() <= worker {
                keys.resize_with(worker + 1, || None);
            }
            (keys[worker], self.newest) = (Some(Held { key, hash }), Some(worker));
        }
        holder
    }

    fn release(&mut self, worker: Worker) {
        let held = self.keys.get_mut().get_mut(worker).and_then(Option::take);
        if self.newest.take_if(|newest| *newest == worker).is_none()
            && let Some(hash) = held.as_ref().and_then(|held| held.hash)
            && let Some(mut holders) = self.holders.remove(&hash)
            && holders.len() > 1
        {
            holders.retain(|holder| *holder != worker);
            self.holders.insert(hash, holders);
        }
    }
}
