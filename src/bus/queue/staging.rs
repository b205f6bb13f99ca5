//! What accepting an event does at the inlet: it is put in the trays and labelled, and the workers
//! are woken.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use super::Address;
use super::admission::Source;
use super::envelope::{Extras, Label};
use super::inlet::Gate;
use crate::bus::caller::Caller;
use crate::bus::epoch::Epoch;
use crate::bus::id::PublisherId;
use crate::bus::topic::Event;
use crate::channel::Wakeups;

/// As much of where events come from as their labels and counts must tell.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) topic: usize,
    pub(super) address: Address,
    pub(super) caller: Caller,
    /// Left out while no consumer asks, so that several publishers' events make one run.
    pub(super) publisher: Option<PublisherId>,
}

impl Gate {
    pub(super) fn origin(&self, source: &Source, caller: Caller) -> Origin {
        let port = &self.ports[source.topic];
        let publisher = port.tells_publishers_apart.then_some(source.publisher);
        Origin { topic: source.topic, address: port.address, caller, publisher }
    }

    /// Puts the event in every feed, or in none if cloning it panics. The clones made until then go
    /// to `spoiled`, which the caller declares before the lock, so that they are dropped after it.
    #[inline(always)]
    pub(super) fn put<T: Event>(
        &mut self,
        shelf: usize,
        event: &mut Option<T>,
        spoiled: &mut Vec<T>,
    ) {
        let (last, others) = self.feeds.split_last_mut().expect("a consumer has a queue");
        let original = event.as_ref().expect("not yet accepted");
        for done in 0..others.len() {
            let copy =
                catch_unwind(AssertUnwindSafe(|| original.clone())).unwrap_or_else(|panic| {
                    let piles = others[..done].iter_mut().map(|feed| feed.trays[shelf].events());
                    spoiled.extend(piles.filter_map(|pile| pile.pop()));
                    resume_unwind(panic)
                });
            others[done].trays[shelf].events().push(copy);
        }
        last.trays[shelf].events().push(event.take().expect("not yet accepted"));
    }

    /// Labels and counts the `events` that were put in last.
    #[inline(always)]
    pub(super) fn label(
        &mut self,
        Origin { topic, address: Address { shelf, table }, caller, publisher }: Origin,
        epoch: Epoch,
        extras: Option<Arc<Extras>>,
        events: usize,
    ) {
        let port = &mut self.ports[topic];
        port.count_accepted(caller, events);
        let audience = port.next_seat;
        let label = |extras| Label { table, epoch, publisher, audience, extras };
        let (last, others) = self.feeds.split_last_mut().expect("a consumer has a queue");
        for feed in others {
            feed.label(shelf, label(extras.clone()), events);
        }
        last.label(shelf, label(extras), events);
    }

    /// Wakes a worker of each queue for each of `events`, as far as there are any asleep.
    #[inline(always)]
    pub(super) fn wake_workers(&mut self, events: usize, wakeups: &mut Wakeups) {
        self.has_sleepers = false;
        for feed in &mut self.feeds {
            feed.sleepers.wake(events, wakeups);
            self.has_sleepers |= feed.sleepers.any_asleep();
        }
    }
}
