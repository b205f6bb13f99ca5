//! What passes between a queue and a consumer's code.

use tokio::sync::OwnedMutexGuard;

use super::Track;
use crate::bus::id::PublisherId;
use crate::bus::topic::Event;
use crate::error::HandlerError;
use crate::metrics::Operation;
use crate::unwind;

/// A consumer's handler, with its filters and retries, as a thread runs it. It never unwinds.
pub(in crate::bus) trait Runner<T>: Send {
    fn run(&mut self, job: &mut Job<T>) -> Outcome;

    /// Runs one job after another for as long as a sprint has them, and gives the last outcome. It
    /// is here so that the loop is compiled for each handler, with the handler inside it.
    fn run_solo(&mut self, track: Track<'_, T>) -> Outcome
    where
        T: Event,
    {
        track.run_solo(|job| self.run(job))
    }
}

/// The event in a worker's hands.
pub(in crate::bus) struct Job<T> {
    pub(super) event: Option<T>,
    /// No other consumer needs the event after this one.
    pub(super) last: bool,
    /// Its publisher no longer wants it handled.
    pub(in crate::bus) withdrawn: bool,
    pub(in crate::bus) publisher: Option<PublisherId>,
    pub(in crate::bus) publisher_span: Option<tracing::Id>,
    /// Keeps the consumer's other tasks from taking an event until the handler has been given this one.
    pub(in crate::bus) turn: Option<OwnedMutexGuard<()>>,
}

impl<T: Clone> Job<T> {
    pub(super) fn empty() -> Self {
        Self {
            event: None,
            last: false,
            withdrawn: false,
            publisher: None,
            publisher_span: None,
            turn: None,
        }
    }

    #[inline]
    pub(in crate::bus) fn event(&self) -> &T {
        self.event.as_ref().expect("given away only by the last attempt")
    }

    /// For an event that has no extras. It is taken to have one consumer.
    #[inline(always)]
    pub(super) fn begin_plain(&mut self, event: T, publisher: Option<PublisherId>) {
        (self.event, self.publisher, self.last) = (Some(event), publisher, true);
        (self.withdrawn, self.publisher_span) = (false, None);
    }

    /// Whether the call was a success. If so, its event is [dropped](Self::drop_spent_event).
    #[inline(always)]
    pub(super) fn is_done_after(&mut self, outcome: &Outcome) -> bool {
        let is_success = outcome.operation == Operation::Success;
        if is_success {
            self.drop_spent_event();
        }
        is_success
    }

    /// Drops the event if no other consumer needs it, so that its `Drop` counts as part of the call.
    #[inline(always)]
    pub(super) fn drop_spent_event(&mut self) {
        if std::mem::needs_drop::<T>() && self.last {
            unwind::contain(|| self.event = None);
        }
    }

    /// The event itself if nobody needs it afterwards, and otherwise a clone.
    #[inline]
    pub(in crate::bus) fn own_event(&mut self, last_attempt: bool) -> T {
        let spare = self.event.take_if(|_| self.last && last_attempt);
        spare.unwrap_or_else(|| self.event().clone())
    }
}

/// How a delivery, or an attempt at one, ended.
pub(in crate::bus) struct Outcome {
    pub(in crate::bus) operation: Operation,
    pub(in crate::bus) error: Option<HandlerError>,
}

impl Outcome {
    #[inline]
    pub(in crate::bus) fn plain(operation: Operation) -> Self {
        Self { operation, error: None }
    }

    /// A success has nothing to drop, which the compiler cannot know.
    #[inline(always)]
    pub(super) fn dismiss_success(self) {
        debug_assert!(self.error.is_none());
        std::mem::forget(self);
    }

    pub(in crate::bus) fn failed(operation: Operation, error: HandlerError) -> Self {
        Self { operation, error: Some(error) }
    }

    pub(in crate::bus) fn panicked(panic: HandlerError) -> Self {
        Self::failed(Operation::Panic, panic)
    }

    /// From what a handler returned, or the panic that was caught in place of that.
    #[inline]
    pub(in crate::bus) fn of_call(result: Result<Result<(), HandlerError>, HandlerError>) -> Self {
        match result {
            Ok(Ok(())) => Self::plain(Operation::Success),
            Ok(Err(error)) => Self::failed(Operation::Error, error),
            Err(panic) => Self::panicked(panic),
        }
    }

    /// As [`Self::of_call`], or `None` if the call was aborted.
    #[inline]
    pub(in crate::bus) fn of_async_call(
        result: Option<Result<Result<(), HandlerError>, HandlerError>>,
    ) -> Self {
        result.map_or(Self::plain(Operation::Abandoned), Self::of_call)
    }
}
