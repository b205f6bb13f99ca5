//! The short way in, which takes the inlet's lock and no other.

use super::admission::Source;
use super::envelope::{Batch, Draft, Envelope};
use super::feed::Feed;
use super::inlet::{Gate, Inlet};
use crate::bus::caller::Caller;
use crate::bus::epoch::Epoch;
use crate::bus::snapshot::BusState;
use crate::bus::topic::Event;
use crate::sync::MutexGuard;

/// Leave to stage events of one epoch without a look at the outlets: their epoch is open, no worker
/// sleeps and no publisher waits uncalled. Whatever may make that untrue revokes the pass.
#[derive(Default)]
pub(super) struct Pass {
    epoch: Option<Epoch>,
    /// How many events there is known to be room for.
    events: usize,
    /// How much room came at the last refill. If it was a lot, the consumers are quick.
    last_refill: usize,
}

impl Pass {
    pub(super) fn revoke(&mut self) {
        *self = Self::default();
    }
}

impl Inlet {
    /// Stages the event if the pass allows, and otherwise hands it back. This is all that most
    /// publishes do. It is only for events without extras.
    #[inline(always)]
    pub(in crate::bus) fn express<T: Event>(
        &self,
        source: Source,
        caller: Caller,
        event: T,
    ) -> Result<(), T> {
        let epoch = self.commons.epoch_for(caller);
        let mut gate = self.gate.lock();
        if gate.admissible(source, epoch) == 0 {
            return Err(event);
        }
        gate.pass.events -= 1;
        let Gate { feeds, ports, .. } = &mut *gate;
        let [feed] = &mut feeds[..] else {
            Self::fan_out(gate, source, caller, epoch, event);
            return Ok(());
        };
        let port = &mut ports[source.topic];
        let (publisher, audience) = (source.publisher, port.next_seat);
        port.count_accepted(caller, 1);
        feed.stage(source.topic, Envelope { event, epoch, publisher, audience, extras: None });
        Ok(())
    }

    #[inline(never)]
    fn fan_out<T: Event>(
        gate: MutexGuard<'_, Gate>,
        source: Source,
        caller: Caller,
        epoch: Epoch,
        event: T,
    ) {
        let (mut draft, mut spoiled) = (Draft::new(event), Vec::new());
        // Bound last, so that a panic unlocks it first.
        let mut gate = gate;
        gate.stage(source, caller, epoch, &mut draft, &mut spoiled);
    }

    /// How much room a publisher that [`Self::express`] turned away can expect in a moment, if it
    /// does not go and disturb the workers. Under a policy that drops, it must not wait at all.
    pub(in crate::bus) fn expected_room(&self) -> usize {
        let gate = self.gate.lock();
        let is_used_up = gate.pass.events == 0;
        let may_wait = is_used_up && gate.lossless_feeds().count() == gate.feeds.len();
        if may_wait { gate.pass.last_refill } else { 0 }
    }

    /// As [`Self::express`], for as many events from the front as the pass allows.
    pub(in crate::bus) fn express_many<T: Event>(
        &self,
        source: Source,
        caller: Caller,
        batch: &mut Batch<'_, T>,
    ) {
        /// Keeps an unbounded queue's lock from being held for the whole of a huge batch.
        const MOST: usize = 1024;

        let epoch = self.commons.epoch_for(caller);
        let mut spoiled = Vec::new();
        let gate = &mut *self.gate.lock();
        let count = gate.admissible(source, epoch).min(batch.rest.len()).min(MOST);
        if count == 0 {
            return;
        }
        gate.pass.events -= count;
        if let [feed] = &mut gate.feeds[..] {
            let port = &mut gate.ports[source.topic];
            let (publisher, audience) = (source.publisher, port.next_seat);
            let seal = |event| Envelope { event, epoch, publisher, audience, extras: None };
            feed.stage_all(source.topic, epoch, batch.rest.drain(..count).map(seal));
            port.count_accepted(caller, count);
            return;
        }
        for _ in 0..count {
            batch.first.event = batch.rest.pop_front();
            gate.stage(source, caller, epoch, &mut batch.first, &mut spoiled);
        }
    }
}

impl Gate {
    pub(super) fn issue_pass(&mut self, epoch: Epoch) {
        if self.state == BusState::Running && !self.line.has_uncalled() {
            self.pass.epoch = Some(epoch);
            self.refill_pass();
        }
    }

    /// How many such events the pass lets in.
    #[inline(always)]
    fn admissible(&mut self, source: Source, epoch: Epoch) -> usize {
        if self.pass.epoch != Some(epoch) || !self.ports[source.topic].has_consumers() {
            return 0;
        }
        if self.pass.events == 0 {
            self.refill_pass();
        }
        self.pass.events
    }

    #[inline(never)]
    fn refill_pass(&mut self) {
        let room = self.feeds.iter().map(Feed::known_room).min().unwrap_or(0);
        self.pass.events = room.saturating_sub(self.line.called());
        if self.pass.events > 0 {
            self.pass.last_refill = self.pass.events;
        }
    }
}
