//! Whether an event is accepted, must wait or is refused, and what acceptance does.

use std::mem;
use std::sync::Arc;
use std::task::Waker;

use super::Deferred;
use super::envelope::{Draft, Parcel, report_later};
use super::feed::Feed;
use super::inlet::{Gate, Inlet};
use super::outlet::Outlet;
use crate::bus::caller::{Caller, Handling};
use crate::bus::cycles::Edge;
use crate::bus::epoch::Epoch;
use crate::bus::failure::FailureKind;
use crate::bus::id::PublisherId;
use crate::bus::key::KeyId;
use crate::bus::lane::Overflow;
use crate::bus::parts::Commons;
use crate::bus::publish_error::PublishErrorKind;
use crate::bus::snapshot::BusState;
use crate::bus::topic::Event;
use crate::channel::{Stale, Ticket, Wakeups};
use crate::unwind;

/// How far over its capacity a queue goes to break cycles. Only a runaway loop needs more.
const OVERDRAFT: usize = 65_536;

/// Who publishes, and to which of an inlet's topics.
#[derive(Debug, Clone, Copy)]
pub(in crate::bus) struct Source {
    pub(in crate::bus) publisher: PublisherId,
    pub(in crate::bus) topic: usize,
    pub(in crate::bus) shelf: usize,
    pub(in crate::bus) retains: bool,
}

/// One publish's dealings with an inlet. However it ends, it leaves nothing behind.
pub(in crate::bus) struct Wait<'a> {
    inlet: &'a Inlet,
    source: Source,
    key: Option<KeyId>,
    held_up: bool,
    ticket: Ticket,
    edge: Option<Edge>,
    stale: Stale,
}

impl<'a> Wait<'a> {
    pub(in crate::bus) fn new(inlet: &'a Inlet, source: Source) -> Self {
        let (ticket, stale) = Default::default();
        Self { inlet, source, key: None, held_up: false, ticket, edge: None, stale }
    }

    /// Accepts the draft for every consumer or for none. `Full` means that it would have to wait;
    /// with a waker, it is then in line.
    pub(in crate::bus) fn offer<T: Event>(
        &mut self,
        draft: &mut Draft<T>,
        waker: Option<&Waker>,
    ) -> Result<(), PublishErrorKind> {
        let mut keepsake = self.source.retains.then(|| draft.event().clone());
        let result = self.offer_under_lock(draft, &mut keepsake, waker);
        self.stale = Stale::default();
        unwind::discard(keepsake);
        result
    }

    /// If the draft is accepted, `keepsake` changes places with the topic's retained event.
    fn offer_under_lock<T: Event>(
        &mut self,
        draft: &mut Draft<T>,
        keepsake: &mut Option<T>,
        waker: Option<&Waker>,
    ) -> Result<(), PublishErrorKind> {
        let (commons, source) = (&*self.inlet.commons, self.source);
        let caller = commons.caller();
        let mut deferred = Deferred::default();
        let mut spoiled = Vec::new();
        let gate = &mut *self.inlet.lock();

        match gate.state {
            BusState::Running => {}
            BusState::Draining if !caller.is_outside() => {}
            _ => return Err(PublishErrorKind::Closed),
        }
        let epoch = commons.epoch_for(caller);
        if gate.ports[source.topic].has_consumers() {
            self.key = draft.key();
            let by_pass = self.key.is_none() && !self.held_up && gate.take_from_pass(epoch);
            if !by_pass {
                gate.pass.revoke();
                self.find_room(gate, caller, waker, &mut deferred.wakeups)?;
            }
            gate.put(source.shelf, &mut draft.event, &mut spoiled);
            gate.label(gate.origin(&source, caller), epoch, draft.extras.take(), 1);
            if !by_pass {
                let is_open =
                    gate.commit::<T>(source.shelf, caller, epoch, self.key, &mut deferred);
                self.end(gate, &mut deferred.wakeups);
                if is_open {
                    gate.issue_pass(epoch);
                }
            }
            gate.wake_workers(1, &mut deferred.wakeups);
        } else {
            gate.accept_unconsumed(source, caller, epoch, draft, &mut deferred);
        }
        let port = &mut gate.ports[source.topic];
        *keepsake = keepsake.take().and_then(|newest| port.retain(newest, source.publisher));
        Ok(())
    }

    fn find_room(
        &mut self,
        gate: &mut Gate,
        caller: Caller,
        waker: Option<&Waker>,
        wakeups: &mut Wakeups,
    ) -> Result<(), PublishErrorKind> {
        while !self.is_blocked(gate, caller, waker)? {
            // Room that a worker has made but not yet announced belongs to those in line.
            let called = gate.line.called();
            gate.call_publishers(wakeups);
            if gate.line.called() == called {
                return Ok(());
            }
        }
        let waker = waker.ok_or(PublishErrorKind::Full)?;
        if !mem::replace(&mut self.held_up, true) {
            gate.ports[self.source.topic].waiting.start(self.inlet.commons.age_nanos());
        }
        let called = gate.line.called();
        self.stale = gate.line.wait(&mut self.ticket, waker);
        if gate.line.called() < called {
            gate.room_changed(wakeups);
        } else {
            gate.call_publishers(wakeups);
        }
        if self.edge.is_some() && gate.feeds.len() > 1 {
            remember(&mut gate.recheck, waker);
        }
        if let Some(key) = self.key {
            remember(gate.same_key.entry(key).or_default(), waker);
        }
        Err(PublishErrorKind::Full)
    }

    /// Whether there is a full queue that this publisher can safely wait for.
    fn is_blocked(
        &mut self,
        gate: &Gate,
        caller: Caller,
        waker: Option<&Waker>,
    ) -> Result<bool, PublishErrorKind> {
        let kept = gate.line.kept_from(&self.ticket);
        for feed in gate.lossless_feeds() {
            let mut outlet = feed.queue.lock();
            if feed.room(&outlet) > kept || replaces(feed, &outlet, self.source.shelf, self.key) {
                continue;
            }
            if waker.is_none() {
                return Err(PublishErrorKind::Full);
            }
            if self.may_wait_for(feed, caller) {
                outlet.books.watched = true;
                return Ok(true);
            }
            if feed.depth(&outlet) >= feed.queue.capacity.saturating_add(OVERDRAFT) {
                return Err(PublishErrorKind::WouldDeadlock);
            }
        }
        Ok(false)
    }

    fn may_wait_for(&mut self, feed: &Feed, caller: Caller) -> bool {
        match caller {
            Caller::Outside => true,
            Caller::Hook(_) => false,
            Caller::Handler(Handling { queue: from, .. }) => {
                let edge = Edge { from, to: feed.queue.id };
                self.inlet.commons.waits.try_wait(&mut self.edge, edge)
            }
        }
    }

    fn end(&mut self, gate: &mut Gate, wakeups: &mut Wakeups) {
        let commons: &Commons = &self.inlet.commons;
        if mem::take(&mut self.held_up) {
            gate.ports[self.source.topic].waiting.stop(commons.age_nanos());
            commons.waits.stop_waiting(&mut self.edge);
        }
        gate.wake_same_key(self.key, wakeups);
        if self.ticket.is_issued() {
            self.stale = gate.line.leave(&mut self.ticket);
            gate.room_changed(wakeups);
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        if self.held_up {
            let mut wakeups = Wakeups::default();
            let gate = &mut *self.inlet.lock();
            self.end(gate, &mut wakeups);
        }
    }
}

fn remember(wakers: &mut Vec<Waker>, waker: &Waker) {
    if !wakers.iter().any(|known| known.will_wake(waker)) {
        wakers.push(waker.clone());
    }
}

/// Whether the event needs no room, because it replaces a waiting one. If that one's call begins
/// first, the room it leaves will do, except at capacity 0.
fn replaces(feed: &Feed, outlet: &Outlet, shelf: usize, key: Option<KeyId>) -> bool {
    feed.queue.capacity > 0 && key.is_some_and(|key| outlet.shelves[shelf].has_key(key))
}

impl Gate {
    /// Does for a staged event all that a pass makes needless. Says whether its epoch is sure to be
    /// open still.
    fn commit<T: Event>(
        &mut self,
        shelf: usize,
        caller: Caller,
        epoch: Epoch,
        key: Option<KeyId>,
        deferred: &mut Deferred,
    ) -> bool {
        let mut is_open = true;
        for feed in &mut self.feeds {
            let queue = Arc::clone(&feed.queue);
            let outlet = &mut *queue.lock();
            outlet.books.ledger.open(epoch);
            let coalesced = key.is_some() && {
                feed.absorb(outlet);
                let (shelf, books) = outlet.shelf::<T>(shelf);
                shelf.coalesce_newest(books, deferred)
            };
            let overflows = queue.overflow != Overflow::Wait
                && !coalesced
                && feed.depth(outlet) > feed.limit(outlet);
            if overflows {
                feed.absorb(outlet);
                // If the hook's event could push out another's, the hook would be called for that.
                let gives_way = matches!(caller, Caller::Hook(_)) && !outlet.is_oldest_from_hook();
                outlet
                    .shed(if gives_way { Overflow::DropNewest } else { queue.overflow }, deferred);
            }
            is_open &= !((coalesced || overflows) && feed.settle(outlet, None, deferred));
            feed.take_note(outlet);
        }
        is_open
    }

    fn accept_unconsumed<T: Event>(
        &mut self,
        source: Source,
        caller: Caller,
        epoch: Epoch,
        draft: &mut Draft<T>,
        deferred: &mut Deferred,
    ) {
        let port = &mut self.ports[source.topic];
        port.count_accepted(caller, 1);
        let parcel =
            Parcel { event: draft.event.take(), epoch, owed: 0..0, extras: draft.extras.take() };
        if source.retains {
            deferred.discard(parcel);
        } else {
            port.unconsumed += 1;
            report_later(FailureKind::NoConsumers, &port.topic, Vec::new(), vec![parcel], deferred);
        }
    }
}
