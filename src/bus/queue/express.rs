//! The short way in, which takes the inlet's lock and no other.

use std::mem;
use std::time::Duration;

use super::Address;
use super::admission::Source;
use super::envelope::Batch;
use super::feed::Feed;
use super::inlet::{Gate, Inlet};
use super::staging::Origin;
use crate::bus::caller::Caller;
use crate::bus::epoch::Epoch;
use crate::bus::id::PublisherId;
use crate::bus::snapshot::BusState;
use crate::bus::topic::Event;
use crate::channel::{Wakeups, lock_patiently};
use crate::sync::MutexGuard;

/// Leave to stage events of one epoch without a look at the outlets: their epoch is open, and no
/// publisher waits uncalled. Whatever may make that untrue revokes the pass.
///
/// Its holder only puts events in the trays. They are labelled and counted, all at once, by whoever
/// locks the inlet for anything else.
#[derive(Default)]
pub(super) struct Pass {
    epoch: Option<Epoch>,
    holder: Option<Origin>,
    unbooked: usize,
    /// How many events there is known to be room for, with those that are unbooked.
    room: usize,
    /// How much room came at the last refill. If it was a lot, the consumers are quick.
    last_refill: usize,
}

/// What a pass has let in, and has no label yet.
pub(super) struct Unbooked {
    pub(super) events: usize,
    pub(super) address: Address,
    pub(super) publisher: Option<PublisherId>,
    pub(super) epoch: Epoch,
}

impl Pass {
    pub(super) fn is_for(&self, epoch: Epoch) -> bool {
        self.epoch == Some(epoch)
    }

    pub(super) fn revoke(&mut self) {
        debug_assert_eq!(self.unbooked, 0);
        *self = Self::default();
    }

    #[inline]
    pub(super) fn unbooked(&self) -> Option<Unbooked> {
        let Origin { address, publisher, .. } = *self.holder.as_ref()?;
        Some(Unbooked { events: self.unbooked, address, publisher, epoch: self.epoch? })
    }

    #[inline(always)]
    fn lets_in(&self, source: &Source, caller: Caller) -> bool {
        self.unbooked < self.room
            && self.holder.as_ref().is_some_and(|holder| {
                holder.topic == source.topic
                    && holder.caller == caller
                    && holder.publisher.is_none_or(|publisher| publisher == source.publisher)
            })
    }
}

/// What a publisher that finds the pass used up goes by, to choose between lingering and sleep.
pub(in crate::bus) struct Outlook {
    pub(in crate::bus) expected_room: usize,
    pub(in crate::bus) worker_is_waking: bool,
}

impl Inlet {
    /// Stages the event if the pass allows, and otherwise hands it back. This is all that most
    /// publishes do. It is only for events without extras.
    #[inline(always)]
    pub(in crate::bus) fn express<T: Event>(
        &self,
        source: &Source,
        caller: Caller,
        event: T,
    ) -> Result<(), T> {
        let mut gate = lock_patiently(&self.gate);
        if !gate.pass.lets_in(source, caller) && !self.hand_pass_to(&mut gate, source) {
            return Err(event);
        }
        let [feed] = &mut gate.feeds[..] else {
            Self::fan_out(gate, source.shelf, event);
            return Ok(());
        };
        feed.trays[source.shelf].events().push(event);
        Self::leave_by_pass(gate);
        Ok(())
    }

    #[inline(never)]
    fn fan_out<T: Event>(gate: MutexGuard<'_, Gate>, shelf: usize, event: T) {
        let (mut event, mut spoiled) = (Some(event), Vec::new());
        // Bound last, so that a panic unlocks it first.
        let mut gate = gate;
        gate.put(shelf, &mut event, &mut spoiled);
        Self::leave_by_pass(gate);
    }

    /// As [`Self::express`], for as many events from the front as the pass allows.
    pub(in crate::bus) fn express_many<T: Event>(
        &self,
        source: &Source,
        caller: Caller,
        batch: &mut Batch<'_, T>,
    ) {
        /// Keeps an unbounded queue's lock from being held for the whole of a huge batch.
        const MOST: usize = 1024;

        let (mut spoiled, mut wakeups) = (Vec::new(), Wakeups::default());
        let gate = &mut *lock_patiently(&self.gate);
        if !gate.pass.lets_in(source, caller) && !self.hand_pass_to(gate, source) {
            return;
        }
        let count = (gate.pass.room - gate.pass.unbooked).min(batch.rest.len()).min(MOST);
        gate.wake_workers(count, &mut wakeups);
        if let [feed] = &mut gate.feeds[..] {
            feed.trays[source.shelf].events().extend(batch.rest.drain(..count));
            gate.pass.unbooked += count;
            return;
        }
        for _ in 0..count {
            batch.first.event = batch.rest.pop_front();
            gate.put(source.shelf, &mut batch.first.event, &mut spoiled);
            gate.pass.unbooked += 1;
        }
    }

    /// Says whether the pass now lets in the running code's events from `source`.
    #[inline(never)]
    fn hand_pass_to(&self, gate: &mut Gate, source: &Source) -> bool {
        let caller = self.commons.caller();
        gate.book_pass();
        let is_good = gate.ports[source.topic].has_consumers()
            && gate.has_pass_for(self.commons.epoch_for(caller));
        gate.pass.holder = is_good.then(|| gate.origin(source, caller));
        is_good
    }

    #[inline(always)]
    fn leave_by_pass(mut gate: MutexGuard<'_, Gate>) {
        gate.pass.unbooked += 1;
        if gate.has_sleepers {
            let mut wakeups = Wakeups::default();
            gate.wake_workers(1, &mut wakeups);
            drop(gate);
        }
    }

    /// If the pass is used up, what a publisher can expect, provided that it does not go and
    /// disturb the workers. Under a policy that drops, it must not wait at all.
    pub(in crate::bus) fn outlook(&self) -> Option<Outlook> {
        let mut gate = self.lock();
        let is_used_up = gate.pass.epoch.is_some_and(|epoch| !gate.has_pass_for(epoch));
        (is_used_up && gate.lossless_feeds().count() == gate.feeds.len()).then(|| Outlook {
            expected_room: gate.pass.last_refill,
            worker_is_waking: gate.feeds.iter().any(|feed| feed.sleepers.any_waking()),
        })
    }

    /// Whether every queue holds at least `capacity`, and one is still full by its last note.
    pub(in crate::bus) fn is_large_and_full(&self, capacity: usize) -> bool {
        let gate = self.lock();
        gate.lossless_feeds().all(|feed| feed.queue.capacity >= capacity)
            && gate.lossless_feeds().any(|feed| feed.known_room() <= gate.line.called())
    }

    pub(in crate::bus) fn count_lingering(&self, source: Source, time: Duration) {
        self.lock().ports[source.topic].waiting.add(time);
    }
}

impl Gate {
    pub(super) fn issue_pass(&mut self, epoch: Epoch) {
        if self.state == BusState::Running && !self.line.has_uncalled() {
            self.pass.epoch = Some(epoch);
            self.refill_pass();
        }
    }

    /// Takes the room for one event that its publisher will label itself, if the pass has any.
    pub(super) fn take_from_pass(&mut self, epoch: Epoch) -> bool {
        let has_room = self.has_pass_for(epoch);
        self.pass.room -= usize::from(has_room);
        has_room
    }

    /// Must come before any use but the holder's.
    #[inline]
    pub(super) fn book_pass(&mut self) {
        if self.pass.unbooked > 0 {
            self.label_unbooked();
        }
    }

    #[inline(never)]
    fn label_unbooked(&mut self) {
        let events = mem::take(&mut self.pass.unbooked);
        self.pass.room -= events;
        if let (Some(holder), Some(epoch)) = (self.pass.holder, self.pass.epoch) {
            self.label(holder, epoch, None, events);
        }
    }

    fn has_pass_for(&mut self, epoch: Epoch) -> bool {
        if !self.pass.is_for(epoch) {
            return false;
        }
        if self.pass.room == 0 {
            self.refill_pass();
        }
        self.pass.room > 0
    }

    fn refill_pass(&mut self) {
        let room = self.feeds.iter().map(Feed::known_room).min().unwrap_or(0);
        self.pass.room = room.saturating_sub(self.line.called());
        if self.pass.room > 0 {
            self.pass.last_refill = self.pass.room;
        }
    }
}
