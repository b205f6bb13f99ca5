//! A worker's side of a delivery: what it takes out of the queue's lock.

use std::any::Any;
use std::mem::needs_drop;
use std::sync::Arc;

use super::header::{Extras, Header};
use super::outcome::Outcome;
use crate::bus::epoch::EpochGuard;
use crate::bus::event::{AnyEvent, CHECKED, Event};
use crate::bus::id::PublisherId;
use crate::bus::leader::Leadership;
use crate::bus::lineage::Lineage;
use crate::bus::promise::Promise;
use crate::error::HandlerError;
use crate::unwind;

/// A consumer's handler, with its filters and retries, as a thread runs it. It never unwinds.
pub(crate) trait ThreadHandler<T>: Send + 'static {
    fn run(&mut self, call: &mut CallContext<T>) -> Outcome;
}

/// A [`ThreadHandler`] as a blocking lane keeps it, among those of other types.
pub(crate) struct LaneHandler(Box<ErasedHandler>);

type ErasedHandler = dyn FnMut(&mut dyn Any) -> Outcome + Send;

impl LaneHandler {
    pub(crate) fn new<T: Event>(mut handler: impl ThreadHandler<T>) -> Self {
        Self(Box::new(move |call| handler.run(call.downcast_mut().expect(CHECKED))))
    }

    #[inline(always)]
    pub(crate) fn run<T: Event>(&mut self, call: &mut CallContext<T>) -> Outcome {
        self.0(call)
    }
}

/// One serves call after call, for as long as the events are of its column.
pub(crate) struct CallContext<T> {
    /// Which of the queue's workers makes it.
    worker: usize,
    column: usize,
    leadership: Leadership,
    /// The number of the run whose header its delivery has.
    run: Option<u64>,
    event: Option<T>,
    publisher: Option<PublisherId>,
    lineage: Lineage,
    publisher_span: Option<tracing::Id>,
    is_withdrawn: bool,
    is_last: bool,
    /// Takes the place of the next call: a panic in the event's `Clone` or its key function, or the
    /// abandonment of a paused consumer's delivery.
    preset: Option<Outcome>,
    /// What the queue is done with, but must not drop under its lock.
    spent_copy: Option<T>,
    spent_extras: Option<Arc<Extras>>,
    spent_guard: Option<EpochGuard>,
}

/// For a consumer's code.
impl<T: Event> CallContext<T> {
    #[inline(always)]
    pub(crate) fn event(&self) -> &T {
        self.event.as_ref().expect("given away only by the last attempt")
    }

    /// The event itself if nobody needs it afterwards, and otherwise a clone.
    #[inline]
    pub(crate) fn own_event(&mut self, is_last_attempt: bool) -> T {
        let is_spare = self.is_last && is_last_attempt;
        if is_spare { self.event.take() } else { self.event.clone() }.expect("given away only once")
    }

    pub(crate) fn publisher(&self) -> Option<PublisherId> {
        self.publisher
    }

    pub(crate) fn publisher_span(&self) -> Option<tracing::Id> {
        self.publisher_span.clone()
    }

    /// Whether its publisher no longer wants it handled.
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.is_withdrawn
    }

    pub(crate) fn leadership(&mut self) -> &mut Leadership {
        &mut self.leadership
    }
}

/// For its worker, outside the lock.
impl<T: Event> CallContext<T> {
    #[inline]
    pub(crate) fn new(worker: usize, column: usize, leadership: Leadership) -> Self {
        Self {
            worker,
            column,
            leadership,
            run: None,
            event: None,
            publisher: None,
            lineage: Lineage::ORDINARY,
            publisher_span: None,
            is_withdrawn: false,
            is_last: false,
            preset: None,
            spent_copy: None,
            spent_extras: None,
            spent_guard: None,
        }
    }

    #[inline]
    pub(crate) fn lineage(&self) -> Lineage {
        self.lineage
    }

    /// `None` if the handler took it.
    pub(crate) fn any_event(&self) -> Option<&AnyEvent> {
        self.event.as_ref().map(|event| event as _)
    }

    pub(crate) fn take_preset(&mut self) -> Option<Outcome> {
        self.preset.take()
    }

    /// Has it stand for a call that no queue has begun: a batch's, or a component's job.
    pub(crate) fn begin_own(&mut self, event: T, publisher_span: Option<tracing::Id>) {
        (self.event, self.publisher_span, self.is_last) = (Some(event), publisher_span, true);
    }

    /// For an event that joins a batch.
    #[inline]
    pub(crate) fn take_for_batch(&mut self) -> (T, Option<tracing::Id>) {
        (self.own_event(true), self.publisher_span.take())
    }

    /// Drops the event if no other consumer needs it, so that its `Drop` counts as part of the call.
    #[inline]
    pub(crate) fn drop_event_if_done(&mut self) {
        if needs_drop::<T>() && self.is_last {
            unwind::discard(self.event.take());
        }
    }

    /// Drops what is left of a finished event.
    pub(crate) fn clean_up(&mut self) {
        self.drop_events();
        unwind::discard(self.spent_extras.take());
        (self.publisher_span, self.is_withdrawn, self.preset) = (None, false, None);
    }

    #[inline(always)]
    pub(crate) fn drop_spent_guard(&mut self) {
        if self.spent_guard.is_some() {
            self.spent_guard = None;
        }
    }
}

/// For its queue, under the head's lock.
impl<T: Event> CallContext<T> {
    pub(crate) fn worker(&self) -> usize {
        self.worker
    }

    pub(crate) fn column(&self) -> usize {
        self.column
    }

    pub(crate) fn run_number(&self) -> Option<u64> {
        self.run
    }

    /// For when its delivery gives up the run's guard.
    pub(crate) fn end_run(&mut self, guard: Option<EpochGuard>) {
        (self.run, self.spent_guard) = (None, guard);
    }

    /// An event that it still has is overwritten, and so must have no `Drop`.
    #[inline]
    pub(crate) fn put_event(&mut self, event: T) {
        self.event = Some(event);
    }

    #[inline(always)]
    pub(crate) fn begin_run(&mut self, run: Option<u64>, header: &Header) {
        (self.run, self.publisher, self.lineage) = (run, header.publisher(), header.lineage());
        if let Some(extras) = header.extras() {
            self.publisher_span = extras.span().and_then(tracing::Span::id);
            self.is_withdrawn = extras.promise().is_some_and(Promise::is_withdrawn);
        }
    }

    pub(crate) fn fail_first_call(&mut self, panic: HandlerError) {
        self.preset = Some(Outcome::panicked(panic));
    }

    pub(crate) fn abandon_call(&mut self) {
        self.preset = Some(Outcome::ABANDONED);
    }

    /// Whether no other consumer needs the event after this one.
    pub(crate) fn set_last(&mut self, is_last: bool) {
        self.is_last = is_last;
    }

    /// Takes what the queue kept of a finished event, and says if it must now be
    /// [cleaned up](Self::clean_up).
    #[inline]
    pub(crate) fn stash_leftovers(&mut self, copy: Option<T>, extras: Option<Arc<Extras>>) -> bool {
        let has_event = needs_drop::<T>() && (self.event.is_some() || copy.is_some());
        let has_remains = has_event || extras.is_some();
        if has_remains {
            (self.spent_copy, self.spent_extras) = (copy, extras);
        }
        has_remains
    }

    pub(crate) fn stash_guard(&mut self, guard: Option<EpochGuard>) {
        self.spent_guard = guard;
    }
}

impl<T> CallContext<T> {
    fn drop_events(&mut self) {
        unwind::discard(self.event.take());
        unwind::discard(self.spent_copy.take());
    }
}

impl<T> Drop for CallContext<T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.drop_events();
    }
}
