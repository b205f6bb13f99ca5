//! What surrounds a handler's call: filters, a span, and the decision to try again.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::Span;

use super::options::Filter;
use crate::backoff::{Backoff, Schedule};
use crate::bus::core::Core;
use crate::bus::id::PublisherId;
use crate::bus::parts::ConsumerInfo;
use crate::bus::queue::{Job, Outcome};
use crate::bus::route::Route;
use crate::bus::topic::Event;
use crate::channel::{Interruptible, Runs};
use crate::metrics::Operation;
use crate::unwind::{self, Untrusted};

/// Shared by the consumer's workers, which drop it after their handlers.
pub(super) struct Policy<T> {
    /// None of the options below is set, and the lane is not traced.
    pub(super) plain: bool,
    pub(super) filters: Vec<Filter<T>>,
    pub(super) ignored: Vec<PublisherId>,
    pub(super) retry: Option<(u32, Backoff)>,
    pub(super) timeout: Option<Duration>,
    /// For an async consumer with several tasks.
    pub(super) turnstile: Option<Arc<tokio::sync::Mutex<()>>>,
    pub(super) route: Arc<Route>,
    /// Last, so that it is dropped last.
    pub(super) presence: Presence,
}

/// Announces, by being dropped, that none of a consumer's code is left.
pub(super) struct Presence {
    pub(super) consumer: Arc<ConsumerInfo>,
    pub(super) core: Arc<Core>,
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.core.forget(self.consumer.id);
        self.consumer.gone.set();
    }
}

impl<T: Event> Policy<T> {
    pub(super) fn consumer(&self) -> &ConsumerInfo {
        &self.presence.consumer
    }

    /// The outcome, if the event does not get past the filters.
    #[inline]
    pub(super) fn screen(&self, job: &Job<T>) -> Option<Outcome> {
        let ignored = job.withdrawn
            || job.publisher.is_some_and(|publisher| self.ignored.contains(&publisher));
        match unwind::catch(|| !ignored && self.filters.iter().all(|keep| keep(job.event()))) {
            Ok(true) => None,
            Ok(false) => Some(Outcome::plain(Operation::Filtered)),
            Err(panic) => Some(Outcome::panicked(panic)),
        }
    }

    /// Runs a handler's future until it ends, panics or is aborted.
    #[inline(always)]
    pub(super) fn supervise<'a, F: Future>(
        &'a self,
        future: Pin<&'a mut Option<F>>,
    ) -> Interruptible<'a, Untrusted<'a, F>> {
        self.consumer().aborted.interrupts_pinned(Untrusted::new(future))
    }

    pub(super) fn span(&self, job: &Job<T>) -> Span {
        if !self.route.lane.traced {
            return Span::none();
        }
        let span = tracing::info_span!(
            parent: None,
            "handle",
            lane = self.route.topic.lane,
            topic = self.route.topic.name,
            consumer = self.consumer().name,
        );
        span.follows_from(job.publisher_span.clone());
        span
    }

    /// What is left after the first attempt.
    pub(super) fn retries(&self) -> Option<Retries<'_>> {
        self.retry.as_ref().map(|(attempts, backoff)| Retries {
            left: attempts - 1,
            schedule: backoff.schedule(),
            consumer: self.consumer(),
        })
    }
}

pub(super) struct Retries<'a> {
    left: u32,
    schedule: Schedule,
    consumer: &'a ConsumerInfo,
}

impl Retries<'_> {
    pub(super) fn are_used_up(&self) -> bool {
        self.left == 0
    }

    /// Waits out the backoff if another attempt is due, and otherwise gives the final outcome.
    pub(super) async fn after(&mut self, attempt: Outcome, runs: Runs) -> Option<Outcome> {
        let may_pass = matches!(attempt.operation, Operation::Error | Operation::Timeout)
            && !attempt.error.as_ref().is_some_and(|error| error.is_permanent());
        if !may_pass || self.are_used_up() {
            return Some(attempt);
        }
        let retired = self.consumer.retired.wait();
        if runs.within(self.schedule.next_delay(), retired).await.is_some() {
            return Some(Outcome { operation: Operation::Abandoned, ..attempt });
        }
        self.left -= 1;
        self.consumer.retries.fetch_add(1, Relaxed);
        unwind::discard(attempt);
        None
    }
}
