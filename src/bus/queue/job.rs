//! A worker's event and call: what passes between its queue and a consumer's code.

use std::mem;
use std::sync::Arc;

use super::column::{AnyEvent, Column};
use super::envelope::Envelope;
use super::envelopes::Envelopes;
use super::header::{Extras, Header};
use super::outcome::Outcome;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::id::PublisherId;
use crate::bus::leader::Leader;
use crate::bus::receipt::Promise;
use crate::channel::share_woken_task;
use crate::error::HandlerError;
use crate::unwind;

/// A consumer's handler, with its filters and retries, as a thread runs it. It never unwinds.
pub(crate) trait ThreadHandler: Send {
    fn call(&mut self, job: &mut Job) -> Outcome;
}

pub(crate) struct Job {
    /// Which of the queue's workers this is.
    worker: usize,
    /// The event is alone in the column at this index.
    column: usize,
    columns: Vec<Column>,
    /// That column holds something whose `Drop` is still to run.
    must_drop: bool,
    publisher: Option<PublisherId>,
    publisher_span: Option<tracing::Id>,
    is_withdrawn: bool,
    /// No other consumer needs the event after this one.
    is_last_call: bool,
    /// From the event's `Clone` or its key function. It fails the first call.
    panic: Option<HandlerError>,
    /// On loan from the queue for the call.
    handler: Option<Box<dyn ThreadHandler>>,
    /// Of a finished event.
    spent_extras: Option<Arc<Extras>>,
    /// If the queue has several workers.
    leader: Option<Arc<Leader>>,
    is_leader: bool,
    guard: Option<(Epoch, EpochGuard)>,
    spent_guard: Option<EpochGuard>,
}

/// For handlers.
impl Job {
    #[inline(always)]
    pub(crate) fn event<T: 'static>(&mut self) -> &T {
        self.columns[self.column].typed().front().expect("given away only by the last attempt")
    }

    /// The event itself if nobody needs it afterwards, and otherwise a clone.
    #[inline(always)]
    pub(crate) fn own_event<T: Clone + 'static>(&mut self, is_last_attempt: bool) -> T {
        let events = self.columns[self.column].typed::<T>();
        let event = match self.is_last_call && is_last_attempt {
            true => events.pop_front(),
            false => events.front().cloned(),
        };
        event.expect("given away only by the last attempt")
    }

    #[inline]
    pub(crate) fn publisher(&self) -> Option<PublisherId> {
        self.publisher
    }

    pub(crate) fn publisher_span(&self) -> Option<tracing::Id> {
        self.publisher_span.clone()
    }

    /// Whether its publisher no longer wants it handled.
    #[inline]
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.is_withdrawn
    }

    /// Lets the consumer's next worker take an event, if it has several and this one leads.
    #[inline]
    pub(crate) fn step_down(&mut self) {
        if mem::take(&mut self.is_leader) && self.leader.as_deref().is_some_and(Leader::step_down) {
            share_woken_task();
        }
    }
}

/// For its worker, outside the locks.
impl Job {
    pub(crate) fn new(worker: usize, columns: Vec<Column>, leader: Option<Arc<Leader>>) -> Self {
        Self {
            worker,
            column: 0,
            columns,
            must_drop: false,
            publisher: None,
            publisher_span: None,
            is_withdrawn: false,
            is_last_call: false,
            panic: None,
            handler: None,
            spent_extras: None,
            leader,
            is_leader: false,
            guard: None,
            spent_guard: None,
        }
    }

    /// Whether this worker may take any event: it leads, or is its queue's only one.
    #[inline]
    pub(crate) fn may_take(&self) -> bool {
        self.is_leader || self.leader.is_none()
    }

    pub(crate) fn try_lead(&mut self) -> bool {
        self.is_leader = self.leader.as_deref().is_some_and(Leader::try_lead);
        self.is_leader
    }

    pub(crate) async fn wait_to_lead(&mut self) {
        if let Some(leader) = &self.leader {
            leader.wait_to_lead().await;
            self.is_leader = true;
        }
    }

    /// Makes the call with the handler that came with it.
    #[inline(always)]
    pub(crate) fn call_handler(&mut self) -> Outcome {
        let mut handler = self.handler.take().expect("a consumer has a handler for each thread");
        let outcome = handler.call(self);
        self.handler = Some(handler);
        outcome
    }

    #[inline]
    pub(crate) fn take_panic(&mut self) -> Option<HandlerError> {
        self.panic.take()
    }

    /// `None` if the handler took it.
    pub(crate) fn any_event(&self) -> Option<&AnyEvent> {
        self.columns[self.column].front()
    }

    /// Drops the event if no other consumer needs it, so that its `Drop` counts as part of the call.
    #[inline]
    pub(crate) fn drop_event_if_done(&mut self) {
        if self.must_drop && self.is_last_call {
            self.drop_event();
        }
    }

    /// Drops what [`Self::has_leftovers`] is about.
    pub(crate) fn drop_leftovers(&mut self) {
        if let Some(handler) = self.handler.take() {
            // The lane's other consumers may still need the event.
            return unwind::discard(handler);
        }
        self.drop_event();
        unwind::discard(self.spent_extras.take());
        self.panic = None;
    }

    /// Drops the guard of the event before this one.
    #[inline]
    pub(crate) fn release_spent_guard(&mut self) {
        self.spent_guard = None;
    }

    /// For before it waits. Until then one guard serves event after event.
    pub(crate) fn release_guard(&mut self) {
        self.guard = None;
    }

    fn drop_event(&mut self) {
        self.must_drop = false;
        self.columns[self.column].clear();
    }
}

/// For its queue, under the head's lock.
impl Job {
    #[inline]
    pub(crate) fn worker(&self) -> usize {
        self.worker
    }

    /// Takes the first of `envelopes`.
    #[inline(always)]
    pub(crate) fn load_first(&mut self, envelopes: &mut Envelopes) -> Option<Header> {
        let guarded = self.guard.as_ref().map(|&(epoch, _)| epoch);
        let (header, guard) = envelopes.pop_into(&mut self.columns, guarded)?;
        self.read(&header, guard);
        Some(header)
    }

    pub(crate) fn load(&mut self, envelope: Envelope) -> Header {
        let (header, event, guard) = envelope.open();
        let column = &mut self.columns[header.address().column()];
        column.clear();
        column.push_back(event);
        self.read(&header, guard);
        header
    }

    pub(crate) fn fail_first_call(&mut self, panic: HandlerError) {
        self.panic = Some(panic);
    }

    /// Leaves a clone of the event in its column of `copies`.
    #[inline]
    pub(crate) fn copy_event(&mut self, copies: &mut [Column]) {
        if let Err(panic) = self.columns[self.column].clone_into(&mut copies[self.column]) {
            self.fail_first_call(panic);
        }
    }

    /// Takes the copy in place of an event that it no longer has.
    #[inline]
    pub(crate) fn take_copy(&mut self, copies: &mut [Column]) {
        mem::swap(&mut self.columns[self.column], &mut copies[self.column]);
        self.must_drop = self.columns[self.column].needs_drop();
    }

    #[inline]
    pub(crate) fn begin_call(&mut self, handler: Option<Box<dyn ThreadHandler>>, is_last: bool) {
        (self.handler, self.is_last_call) = (handler, is_last);
    }

    #[inline]
    pub(crate) fn take_handler(&mut self) -> Option<Box<dyn ThreadHandler>> {
        self.handler.take()
    }

    #[inline]
    pub(crate) fn has_handler(&self) -> bool {
        self.handler.is_some()
    }

    /// Takes what the queue kept of a finished event, to drop after the unlock.
    #[inline]
    pub(crate) fn take_leftovers(&mut self, header: Header, copies: Option<&mut [Column]>) {
        self.spent_extras = header.into_extras();
        if let Some(copies) = copies.filter(|copies| copies[self.column].needs_drop()) {
            self.take_copy(copies);
        }
    }

    /// Whether it has something that must be dropped, outside the lock, before it takes an event.
    #[inline]
    pub(crate) fn has_leftovers(&self) -> bool {
        self.must_drop
            || self.spent_extras.is_some()
            || self.spent_guard.is_some()
            || self.panic.is_some()
    }

    #[inline(always)]
    fn read(&mut self, header: &Header, guard: Option<EpochGuard>) {
        let extras = header.extras();
        self.column = header.address().column();
        self.must_drop = self.columns[self.column].needs_drop();
        self.publisher = Some(header.publisher());
        self.publisher_span = extras.and_then(|extras| extras.span()?.id());
        self.is_withdrawn = extras.and_then(Extras::promise).is_some_and(Promise::is_withdrawn);
        if let Some(guard) = guard {
            self.spent_guard = self.guard.replace((header.epoch(), guard)).map(|(_, spent)| spent);
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.step_down();
        self.columns.iter_mut().for_each(Column::clear);
        unwind::discard(self.handler.take());
    }
}
