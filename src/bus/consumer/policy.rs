//! What surrounds a handler's call: filters, a span, a time limit and the decision to try again.

use std::sync::Arc;
use std::time::Duration;

use tracing::Span;

use super::call_limits::CallLimits;
use super::filters::Filters;
use crate::backoff::Schedule;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::queue::call::CallContext;
use crate::bus::queue::dispatcher::Dispatcher;
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::queue::outcome::Outcome;
use crate::bus::queue::pauses::Readiness;
use crate::channel::ExecMode;
use crate::common::race::race;
use crate::unwind;

/// Shared by the consumer's workers, which drop it after their handlers.
pub(super) struct Policy<T> {
    filters: Filters<T>,
    limits: CallLimits,
    is_traced: bool,
    /// Last, so that it is dropped last.
    exit: Arc<ExitGuard>,
}

/// Announces, by being dropped, that none of a consumer's code is left.
pub(super) struct ExitGuard {
    consumer: Arc<ConsumerInfo>,
    queue: Arc<EventQueue>,
    core: Arc<Core>,
}

impl ExitGuard {
    pub(super) fn new(
        consumer: &Arc<ConsumerInfo>,
        queue: &Arc<EventQueue>,
        core: &Arc<Core>,
    ) -> Arc<Self> {
        Arc::new(Self {
            consumer: Arc::clone(consumer),
            queue: Arc::clone(queue),
            core: Arc::clone(core),
        })
    }
}

impl Drop for ExitGuard {
    fn drop(&mut self) {
        self.core.forget(self.consumer.id(), self.queue.id());
        self.consumer.exited().set();
    }
}

impl<T: Event> Policy<T> {
    pub(super) fn new(
        filters: Filters<T>,
        limits: CallLimits,
        is_traced: bool,
        exit: Arc<ExitGuard>,
    ) -> Self {
        Self { filters, limits, is_traced, exit }
    }

    /// The filters are for each event, and the rest for each batch.
    pub(super) fn split_for_batches(self) -> (Filters<T>, Policy<Vec<T>>) {
        let Self { filters, limits, is_traced, exit } = self;
        (filters, Policy::new(Filters::none(), limits, is_traced, exit))
    }

    pub(super) fn consumer(&self) -> &ConsumerInfo {
        &self.exit.consumer
    }

    #[inline]
    pub(super) fn timeout(&self) -> Option<Duration> {
        self.limits.timeout
    }

    /// The outcome, if the event does not get past the filters.
    #[inline(always)]
    pub(super) fn filter(&self, call: &mut CallContext<T>) -> Option<Outcome> {
        self.filters.apply(call)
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
        self.limits.retry.as_ref().is_some_and(|&(attempts, _)| retries.made + 1 < attempts)
    }

    #[inline(always)]
    pub(super) fn is_retry_due(&self, retries: &Retries, attempt: &Outcome) -> bool {
        attempt.is_transient() && self.allows_another(retries)
    }

    /// Waits until the retry that is due, and until any pause is over. If the consumer is stopped first, or
    /// shutdown cannot wait for the retry, gives the final outcome.
    pub(super) async fn back_off(
        &self,
        retries: &mut Retries,
        attempt: Outcome,
        mode: ExecMode,
    ) -> Option<Outcome> {
        let (_, backoff) = self.limits.retry.as_ref().expect("a retry is due");
        let delay = retries.schedule.get_or_insert_with(|| backoff.schedule()).next_delay();
        let ExitGuard { consumer, queue, core } = &*self.exit;
        let is_given_up =
            |head: &Dispatcher| (head.readiness_of(consumer) == Readiness::GivenUp).then_some(());
        let is_hopeless = core.context().deadline().falls_within(delay, mode);
        let given_up =
            consumer.stopped().interrupts(race(is_hopeless, queue.watch_pauses(is_given_up)));
        if mode.within(delay, given_up).await.is_some()
            || consumer.stopped().interrupts(queue.wait_until_unpaused(consumer)).await
                != Some(Readiness::Ready)
        {
            return Some(attempt.into_abandoned());
        }
        retries.made += 1;
        consumer.count_retry();
        unwind::discard(attempt);
        None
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
