//! One call of a handler, from the filters to the last attempt.

use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;
use tracing::Instrument;

use super::handler::AsyncHandler;
use super::policy::Policy;
use crate::bus::queue::job::{Job, ThreadHandler};
use crate::bus::queue::outcome::Outcome;
use crate::bus::topic::config::Event;
use crate::bus::worker::Dispatch;
use crate::channel::{Runs, block_on};
use crate::error::HandlerError;
use crate::unwind::{self, Untrusted};

pub(super) struct SyncCall<T, H> {
    handler: H,
    policy: Arc<Policy<T>>,
}

impl<T, H> SyncCall<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>) -> Self {
        Self { handler, policy }
    }
}

impl<T: Event, H: FnMut(&T) -> Result<(), HandlerError> + Send> ThreadHandler for SyncCall<T, H> {
    fn call(&mut self, job: &mut Job) -> Outcome {
        let Self { handler, policy } = self;
        if let Some(outcome) = policy.screen(job) {
            return outcome;
        }
        let attempts = || {
            let _span = policy.span(job).map(tracing::Span::entered);
            let mut attempts = policy.attempts();
            loop {
                let outcome = Outcome::of_call(Ok(handler(job.event())));
                if !attempts.is_retry_due(&outcome) {
                    return outcome;
                }
                if let Some(last) = block_on(attempts.back_off(outcome, Runs::OnThread)) {
                    return last;
                }
            }
        };
        unwind::catch(attempts).unwrap_or_else(Outcome::Panic)
    }
}

pub(super) struct AsyncCall<T, H> {
    handler: H,
    policy: Arc<Policy<T>>,
    runs: Runs,
}

impl<T: Event, H: AsyncHandler<T>> AsyncCall<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>, runs: Runs) -> Self {
        Self { handler, policy, runs }
    }

    /// It may panic.
    #[inline(always)]
    async fn attempts(&mut self, job: &mut Job) -> Outcome {
        let Self { handler, policy, runs } = self;
        let mut attempts = policy.attempts();
        loop {
            let outcome = {
                let attempt = pin!(Some(handler.call(job, attempts.is_last())));
                let attempt = Untrusted::new(attempt);
                match policy.timeout() {
                    None => Outcome::of_call(attempt.await),
                    Some(limit) => (runs.within(limit, attempt).await)
                        .map_or_else(|| Outcome::timed_out(limit), Outcome::of_call),
                }
            };
            if !attempts.is_retry_due(&outcome) {
                return outcome;
            }
            if let Some(last) = attempts.back_off(outcome, *runs).await {
                return last;
            }
        }
    }
}

impl<T: Event, H: AsyncHandler<T>> Dispatch for AsyncCall<T, H> {
    #[inline(always)]
    async fn call(&mut self, job: &mut Job) -> Outcome {
        if let Some(outcome) = self.policy.screen(job) {
            return outcome;
        }
        let attempts = pin!(Some(async {
            match self.policy.span(job) {
                None => self.attempts(job).await,
                Some(span) => self.attempts(job).instrument(span).await,
            }
        }));
        Untrusted::new(attempts).await.unwrap_or_else(Outcome::Panic)
    }
}

/// An async handler on a blocking lane: the lane's thread polls it, within reach of the runtime's
/// timers and sockets.
pub(super) struct OnLaneThread<T, H> {
    call: AsyncCall<T, H>,
    runtime: Handle,
}

impl<T: Event, H: AsyncHandler<T>> OnLaneThread<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>, runtime: Handle) -> Self {
        Self { call: AsyncCall::new(handler, policy, Runs::OnThread), runtime }
    }
}

impl<T: Event, H: AsyncHandler<T>> ThreadHandler for OnLaneThread<T, H> {
    fn call(&mut self, job: &mut Job) -> Outcome {
        let (_runtime, policy) = (self.runtime.enter(), Arc::clone(&self.call.policy));
        let call = policy.consumer().aborted().interrupts(self.call.call(job));
        block_on(call).unwrap_or(Outcome::Abandoned(None))
    }
}
