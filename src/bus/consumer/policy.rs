//! What surrounds a handler's call: filters, a span, a time limit and the decision to try again.

use std::sync::Arc;
use std::time::Duration;

use tracing::Span;

use crate::backoff::{Backoff, Schedule};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::id::{PublisherId, QueueId};
use crate::bus::queue::call::CallContext;
use crate::bus::queue::outcome::Outcome;
use crate::channel::ExecMode;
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
    pub(super) fn filter(&self, call: &mut CallContext<T>) -> Option<Outcome> {
        let has_filters = !self.filters.is_empty() || !self.ignored.is_empty();
        if has_filters || call.is_withdrawn() { self.apply_filters(call) } else { None }
    }

    #[inline(always)]
    pub(super) fn is_traced(&self) -> bool {
        self.is_traced
    }

    /// The span of a call on a traced lane. It runs the subscriber, which may panic.
    #[inline(never)]
    pub(super) fn span(&self, call: &CallContext<T>) -> Span {
        let (consumer, topic) = (self.consumer().name(), self.consumer().topic());
        let span = tracing::info_span!(parent: None, "handle", lane = topic.lane(), topic = topic.name(), consumer);
        span.follows_from(call.publisher_span());
        span
    }

    /// Whether the attempt after these retries may be followed by another.
    #[inline(always)]
    pub(super) fn allows_another(&self, retries: &Retries) -> bool {
        self.retry.as_ref().is_some_and(|&(attempts, _)| retries.made + 1 < attempts)
    }

    #[inline(always)]
    pub(super) fn is_retry_due(&self, retries: &Retries, attempt: &Outcome) -> bool {
        attempt.is_transient() && self.allows_another(retries)
    }

    /// Waits until the retry that is due. If the consumer is stopped first, or shutdown's grace will have
    /// run out by then, gives the final outcome.
    pub(super) async fn back_off(
        &self,
        retries: &mut Retries,
        attempt: Outcome,
        mode: ExecMode,
    ) -> Option<Outcome> {
        let (_, backoff) = self.retry.as_ref().expect("a retry is due");
        let delay = retries.schedule.get_or_insert_with(|| backoff.schedule()).next_delay();
        let is_hopeless = self.exit.core.context().deadline().falls_within(delay, mode);
        if mode.within(delay, self.consumer().stopped().interrupts(is_hopeless)).await.is_some() {
            return Some(attempt.into_abandoned());
        }
        retries.made += 1;
        self.consumer().count_retry();
        unwind::discard(attempt);
        None
    }

    #[inline(never)]
    fn apply_filters(&self, call: &mut CallContext<T>) -> Option<Outcome> {
        if call.is_withdrawn() || self.ignored.iter().any(|&id| call.publisher() == Some(id)) {
            return Some(Outcome::FILTERED);
        }
        match unwind::catch(|| self.filters.iter().all(|keep| keep(call.event()))) {
            Ok(true) => None,
            Ok(false) => Some(Outcome::FILTERED),
            Err(panic) => Some(Outcome::panicked(panic)),
        }
    }
}

/// How far one delivery is through its retries.
#[derive(Default)]
pub(super) struct Retries {
    made: u32,
    schedule: Option<Schedule>,
}

impl Retries {
    #[inline(always)]
    pub(super) fn reset(&mut self) {
        (self.made, self.schedule) = (0, None);
    }
}
