//! The short way in, for as long as the inlet has a [`Pass`](super::inlet::Pass).

use super::admission::Source;
use super::envelope::{Batch, Draft, Envelope};
use super::inlet::{Gate, Inlet};
use crate::bus::caller::Caller;
use crate::bus::epoch::Epoch;
use crate::bus::topic::Event;
use crate::sync::MutexGuard;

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
        feed.stage(
            source.topic,
            Envelope {
                event,
                epoch,
                publisher,
                audience,
                extras: None,
            },
        );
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
        let (mut draft, mut copies) = (Draft::new(event), Vec::new());
        // Bound last, so that a panic unlocks it first.
        let mut gate = gate;
        gate.stage(source, caller, epoch, &mut draft, &mut copies);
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
        let mut copies = Vec::new();
        let gate = &mut *self.gate.lock();
        let count = gate
            .admissible(source, epoch)
            .min(batch.rest.len())
            .min(MOST);
        if count == 0 {
            return;
        }
        gate.pass.events -= count;
        if let [feed] = &mut gate.feeds[..] {
            let port = &mut gate.ports[source.topic];
            let (publisher, audience) = (source.publisher, port.next_seat);
            let seal = |event| Envelope {
                event,
                epoch,
                publisher,
                audience,
                extras: None,
            };
            feed.stage_all(source.topic, epoch, batch.rest.drain(..count).map(seal));
            port.count_accepted(caller, count);
            return;
        }
        for _ in 0..count {
            batch.first.event = batch.rest.pop_front();
            gate.stage(source, caller, epoch, &mut batch.first, &mut copies);
        }
    }
}

impl Gate {
    /// How many such events the pass lets in.
    #[inline(always)]
    fn admissible(&self, source: Source, epoch: Epoch) -> usize {
        let applies = self.pass.epoch == epoch && self.ports[source.topic].has_consumers();
        if applies { self.pass.events } else { 0 }
    }
}
