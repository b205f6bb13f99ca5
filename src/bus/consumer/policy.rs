//! What surrounds a handler's call: filters, a span, a time limit and the decision to try again.

use std::sync::Arc;
use std::time::Duration;

use tracing::Span;

use crate::backoff::{Backoff, Schedule};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::id::{PublisherId, QueueId};
use crate::bus::queue::call::Call;
use crate::bus::queue::outcome::Outcome;
use crate::channel::Runs;
use crate::unwind;

pub(super) type Filter<T> = Box<dyn Fn(&T) -> bool + Send + Sync>;

/// Shared by the consumer's workers, which drop it after their handlers.
pub(super) struct Policy<T> {
    filters: Vec<Filter<T>>,
    ignored: Vec<PublisherId>,
    retry: Option<(u32, Backoff)>,
    timeout: Option<Duration>,
    is_traced: bool,
    /// Last, so that it is dropped last.
    exit: ExitGuard,
}

/// Announces, by being dropped, that none of a consumer's code is left.
pub(super) struct ExitGuard {
    consumer: Arc<ConsumerInfo>,
    queue: QueueId,
    core: Arc<Core>,
}

impl ExitGuard {
    pub(super) fn new(consumer: Arc<ConsumerInfo>, queue: QueueId, core: Arc<Core>) -> Self {
        Self { consumer, queue, core }
    }
}

impl Drop for ExitGuard {
    fn drop(&mut self) {
        self.core.forget(self.consumer.id(), self.queue);
        self.consumer.exited().set();
    }
}

impl<T: Event> Policy<T> {
    pub(super) fn new(
        filters: Vec<Filter<T>>,
        ignored: Vec<PublisherId>,
        retry: Option<(u32, Backoff)>,
        timeout: Option<Duration>,
        is_traced: bool,
        exit: ExitGuard,
    ) -> Self {
        Self { filters, ignored, retry, timeout, is_traced, exit }
    }

    pub(super) fn consumer(&self) -> &ConsumerInfo {
        &self.exit.consumer
    }

    #[inline]
    pub(super) fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    /// The outcome, if the event does not get past the filters.
    #[inline(always)]
    pub(super) fn screen(&self, call: &mut Call<T>) -> Option<Outcome> {
        let has_filters = !self.filters.is_empty() || !self.ignored.is_empty();
        if has_filters || call.is_withdrawn() { self.apply_filters(call) } else { None }
    }

    /// On a traced lane, the span of a call. It runs the subscriber, which may panic.
    #[inline(always)]
    pub(super) fn span(&self, call: &Call<T>) -> Option<Span> {
        self.is_traced.then(|| self.new_span(call))
    }

    #[inline(always)]
    pub(super) fn retries(&self) -> Retries<'_> {
        let left = self.retry.as_ref().map_or(0, |(attempts, _)| attempts - 1);
        let backoff = self.retry.as_ref().map(|(_, backoff)| backoff);
        Retries { left, backoff, schedule: None, consumer: self.consumer() }
    }

    #[inline(never)]
    fn apply_filters(&self, call: &mut Call<T>) -> Option<Outcome> {
        if call.is_withdrawn() || self.ignored.iter().any(|&id| call.publisher() == Some(id)) {
            return Some(Outcome::Filtered);
        }
        match unwind::catch(|| self.filters.iter().all(|keep| keep(call.event()))) {
            Ok(true) => None,
            Ok(false) => Some(Outcome::Filtered),
            Err(panic) => Some(Outcome::Panic(panic)),
        }
    }

    #[inline(never)]
    fn new_span(&self, call: &Call<T>) -> Span {
        let (consumer, topic) = (self.consumer().name(), self.consumer().topic());
        let span = tracing::info_span!(parent: None, "handle", lane = topic.lane(), topic = topic.name(), consumer);
        span.follows_from(call.publisher_span());
        span
    }
}

/// What is left after a delivery's first attempt.
pub(super) struct Retries<'a> {
    left: u32,
    backoff: Option<&'a Backoff>,
    schedule: Option<Schedule>,
    consumer: &'a ConsumerInfo,
}

impl Retries<'_> {
    #[inline]
    pub(super) fn are_used_up(&self) -> bool {
        self.left == 0
    }

    #[inline]
    pub(super) fn is_one_due(&self, attempt: &Outcome) -> bool {
        !self.are_used_up() && attempt.is_transient()
    }

    /// Waits until the retry that is due. If the consumer is stopped first, gives the final outcome.
    pub(super) async fn back_off(&mut self, attempt: Outcome, runs: Runs) -> Option<Outcome> {
        let backoff = self.backoff.expect("a retry is due");
        let delay = self.schedule.get_or_insert_with(|| backoff.schedule()).next_delay();
        if runs.within(delay, self.consumer.stopped().wait()).await.is_some() {
            return Some(Outcome::Abandoned(attempt.into_error()));
        }
        self.left -= 1;
        self.consumer.count_retry();
        unwind::discard(attempt);
        None
    }
}
