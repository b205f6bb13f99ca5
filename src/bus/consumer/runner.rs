//! One delivery, from the filters to the last attempt.

use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;
use tracing::Instrument;

use super::handler::AsyncCall;
use super::policy::Policy;
use crate::bus::queue::{Job, Outcome, Runner};
use crate::bus::topic::Event;
use crate::channel::{Runs, block_on};
use crate::error::HandlerError;
use crate::metrics::Operation;
use crate::unwind::{self, Untrusted};

pub(super) struct SyncRunner<T, H> {
    pub(super) handler: H,
    pub(super) policy: Arc<Policy<T>>,
}

impl<T: Event, H> SyncRunner<T, H>
where
    H: FnMut(&T) -> Result<(), HandlerError> + Send,
{
    #[inline]
    fn attempt(handler: &mut H, job: &Job<T>) -> Outcome {
        Outcome::of_call(unwind::catch(|| handler(job.event())))
    }

    #[cold]
    fn retry(&mut self, job: &Job<T>, mut outcome: Outcome) -> Outcome {
        let Some(mut retries) = self.policy.retries() else {
            return outcome;
        };
        loop {
            if let Some(last) = block_on(retries.after(outcome, Runs::OnThread)) {
                return last;
            }
            outcome = Self::attempt(&mut self.handler, job);
        }
    }
}

impl<T: Event, H> Runner<T> for SyncRunner<T, H>
where
    H: FnMut(&T) -> Result<(), HandlerError> + Send,
{
    fn run(&mut self, job: &mut Job<T>) -> Outcome {
        if let Some(outcome) = self.policy.screen(job) {
            return outcome;
        }
        let _span = self
            .policy
            .is_traced()
            .then(|| self.policy.span(job).entered());
        match Self::attempt(&mut self.handler, job) {
            outcome if outcome.error.is_none() => outcome,
            failure => self.retry(job, failure),
        }
    }
}

pub(super) struct AsyncRunner<T, H> {
    pub(super) handler: H,
    pub(super) policy: Arc<Policy<T>>,
}

impl<T: Event, H: AsyncCall<T>> AsyncRunner<T, H> {
    #[inline]
    pub(super) async fn run(&mut self, job: &mut Job<T>, runs: Runs) -> Outcome {
        let Self { handler, policy } = self;
        if let Some(outcome) = policy.screen(job) {
            return outcome;
        }
        if policy.is_traced() {
            let span = policy.span(job);
            return attempts(handler, policy, job, runs).instrument(span).await;
        }
        if policy.retry.is_some() || policy.timeout.is_some() {
            return attempts(handler, policy, job, runs).await;
        }
        call(handler, policy, job, true).await
    }
}

async fn attempts<T: Event>(
    handler: &mut impl AsyncCall<T>,
    policy: &Policy<T>,
    job: &mut Job<T>,
    runs: Runs,
) -> Outcome {
    let mut retries = policy.retries();
    loop {
        let last_attempt = retries.as_ref().is_none_or(|retries| retries.are_used_up());
        let call = call(handler, policy, job, last_attempt);
        let outcome = match policy.timeout {
            None => call.await,
            Some(limit) => runs.within(limit, call).await.unwrap_or_else(|| {
                Outcome::failed(
                    Operation::Timeout,
                    format!("timed out after {limit:?}").into(),
                )
            }),
        };
        let last = match &mut retries {
            Some(retries) => retries.after(outcome, runs).await,
            None => Some(outcome),
        };
        if let Some(last) = last {
            return last;
        }
    }
}

#[inline]
async fn call<T: Event>(
    handler: &mut impl AsyncCall<T>,
    policy: &Policy<T>,
    job: &mut Job<T>,
    last_attempt: bool,
) -> Outcome {
    let future = pin!(Some(handler.call(job, last_attempt)));
    match policy
        .consumer()
        .aborted
        .interrupts(Untrusted::new(future))
        .await
    {
        Some(result) => Outcome::of_call(result),
        None => Outcome::plain(Operation::Abandoned),
    }
}

/// An async handler on a blocking lane: the lane's thread polls it, within reach of the runtime's
/// timers and sockets.
pub(super) struct OnLaneThread<T, H> {
    pub(super) runner: AsyncRunner<T, H>,
    pub(super) runtime: Handle,
}

impl<T: Event, H: AsyncCall<T>> Runner<T> for OnLaneThread<T, H> {
    fn run(&mut self, job: &mut Job<T>) -> Outcome {
        let _runtime = self.runtime.enter();
        block_on(self.runner.run(job, Runs::OnThread))
    }
}
