//! What a worker has in hand: its event, its handler, and what it must drop after the unlock.

use std::mem;
use std::sync::Arc;

use super::call::{Call, ThreadHandler};
use super::envelope::Envelope;
use super::header::{Extras, Header};
use super::outcome::Outcome;
use super::slot::Slot;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::error::HandlerError;
use crate::unwind;

pub(crate) struct Job {
    /// Which of the queue's workers this is.
    worker: usize,
    call: Call,
    /// On loan from the queue for the call.
    handler: Option<Box<dyn ThreadHandler>>,
    /// From the event's `Clone` or its key function. It fails the first call.
    panic: Option<HandlerError>,
    /// The event has a `Drop`, extras or a panic. So it is not finished until the worker has dropped
    /// them, which it cannot do under the lock.
    needs_cleanup: bool,
    /// Those of the finished event.
    spent_extras: Option<Arc<Extras>>,
    /// One serves event after event, until the epoch changes or the worker waits.
    guard: Option<(Epoch, EpochGuard)>,
    spent_guard: Option<EpochGuard>,
}

/// For its worker, outside the lock.
impl Job {
    pub(crate) fn new(worker: usize, call: Call) -> Self {
        let (handler, panic, spent_extras, guard, spent_guard) = Default::default();
        Self {
            worker,
            call,
            handler,
            panic,
            needs_cleanup: false,
            spent_extras,
            guard,
            spent_guard,
        }
    }

    #[inline(always)]
    pub(crate) fn call(&mut self) -> &mut Call {
        &mut self.call
    }

    /// Makes the call with the handler that came with it.
    #[inline(always)]
    pub(crate) fn run_handler(&mut self) -> Outcome {
        self.handler.as_mut().expect("a consumer has a handler for each thread").run(&mut self.call)
    }

    #[inline(always)]
    pub(crate) fn take_panic(&mut self) -> Option<HandlerError> {
        if self.needs_cleanup { self.panic.take() } else { None }
    }

    /// Drops the event if no other consumer needs it, so that its `Drop` counts as part of the call.
    #[inline(always)]
    pub(crate) fn drop_event_if_done(&mut self) {
        if self.needs_cleanup && self.call.is_last() {
            self.call.slot().clear();
        }
    }

    /// Drops what is left of a finished event.
    pub(crate) fn clean_up(&mut self) {
        self.call.forget_event();
        unwind::discard(self.spent_extras.take());
        (self.panic, self.needs_cleanup) = (None, false);
    }

    /// Drops the handler of a consumer that is gone.
    pub(crate) fn drop_handler(&mut self) {
        unwind::discard(self.handler.take());
    }

    /// Drops the guard of the event before this one.
    #[inline(always)]
    pub(crate) fn release_spent_guard(&mut self) {
        if self.spent_guard.is_some() {
            self.spent_guard = None;
        }
    }

    pub(crate) fn release_guard(&mut self) {
        self.guard = None;
    }
}

/// For its queue, under the head's lock.
impl Job {
    #[inline(always)]
    pub(crate) fn worker(&self) -> usize {
        self.worker
    }

    #[inline(always)]
    pub(crate) fn has_guard_for(&self, epoch: Epoch) -> bool {
        matches!(self.guard, Some((guarded, _)) if guarded == epoch)
    }

    /// Gives the slot in which to put the event.
    #[inline(always)]
    pub(crate) fn begin_event(&mut self, header: &Header, guard: Option<EpochGuard>) -> &mut Slot {
        if let Some(guard) = guard {
            self.spent_guard = self.guard.replace((header.epoch(), guard)).map(|(_, spent)| spent);
        }
        let slot = self.call.begin_event(header);
        self.needs_cleanup |= slot.needs_drop() || header.extras().is_some();
        slot
    }

    /// Takes an event, and leaves a clone in its slot of `copies`.
    pub(crate) fn load(&mut self, envelope: Envelope, copies: &mut [Slot]) -> Header {
        let (header, event, guard) = envelope.open();
        let slot = self.begin_event(&header, guard);
        slot.put(event);
        if let Some(copy) = copies.get_mut(header.address().column()) {
            copy.clear();
            match unwind::catch(|| slot.cloned()) {
                Ok(clone) => clone.into_iter().for_each(|clone| copy.put(clone)),
                Err(panic) => self.fail_first_call(panic),
            }
        }
        header
    }

    #[cold]
    pub(crate) fn fail_first_call(&mut self, panic: HandlerError) {
        (self.panic, self.needs_cleanup) = (Some(panic), true);
    }

    /// Borrows a handler, or gives it back.
    #[inline(always)]
    pub(crate) fn swap_handler(&mut self, other: &mut Option<Box<dyn ThreadHandler>>) {
        mem::swap(&mut self.handler, other);
    }

    #[inline(always)]
    pub(crate) fn needs_cleanup(&self) -> bool {
        self.needs_cleanup
    }

    /// Takes what the queue kept of a finished event, to [clean up](Self::clean_up). It must have
    /// dropped the event itself.
    pub(crate) fn take_remains(&mut self, extras: Option<Arc<Extras>>, copies: &mut [Slot]) {
        self.call.take_copy(copies);
        self.spent_extras = extras;
    }
}
