//! One delivery, from the filters to the last attempt.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tracing::Instrument;

use super::handler::AsyncCall;
use super::policy::Policy;
use crate::bus::queue::{Job, Outcome, Runner, Track};
use crate::bus::topic::Event;
use crate::channel::{Runs, block_on};
use crate::error::HandlerError;
use crate::metrics::Operation;
use crate::unwind::{self, Untrusted};

pub(super) struct SyncRunner<T, H> {
    handler: H,
    /// The policy's, kept here so that a plain call need not fetch that.
    plain: bool,
    policy: Arc<Policy<T>>,
}

impl<T: Event, H> SyncRunner<T, H>
where
    H: FnMut(&T) -> Result<(), HandlerError> + Send,
{
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>) -> Self {
        Self { handler, plain: policy.plain, policy }
    }

    #[inline]
    fn attempt(handler: &mut H, job: &Job<T>) -> Outcome {
        Outcome::of_call(unwind::catch(|| handler(job.event())))
    }

    #[inline(never)]
    fn run_in_full(&mut self, job: &Job<T>) -> Outcome {
        if let Some(outcome) = self.policy.screen(job) {
            return outcome;
        }
        let _span = self.policy.span(job).entered();
        let mut retries = self.policy.retries();
        loop {
            let outcome = Self::attempt(&mut self.handler, job);
            let last = match &mut retries {
                Some(retries) if outcome.error.is_some() => {
                    block_on(retries.after(outcome, Runs::OnThread))
                }
                _ => Some(outcome),
            };
            if let Some(last) = last {
                return last;
            }
        }
    }
}

impl<T: Event, H> Runner<T> for SyncRunner<T, H>
where
    H: FnMut(&T) -> Result<(), HandlerError> + Send,
{
    #[inline(always)]
    fn run(&mut self, job: &mut Job<T>) -> Outcome {
        if self.plain && !job.withdrawn {
            Self::attempt(&mut self.handler, job)
        } else {
            unwind::catch(|| self.run_in_full(job)).unwrap_or_else(Outcome::panicked)
        }
    }

    fn run_solo(&mut self, track: Track<'_, T>) -> Outcome {
        if self.plain {
            track.run_solo(|job| Self::attempt(&mut self.handler, job))
        } else {
            track.run_solo(|job| self.run(job))
        }
    }
}

pub(super) struct AsyncRunner<T, H> {
    pub(super) handler: H,
    pub(super) policy: Arc<Policy<T>>,
}

impl<T: Event, H: AsyncCall<T>> AsyncRunner<T, H> {
    pub(super) async fn run(&mut self, job: &mut Job<T>, runs: Runs) -> Outcome {
        let Self { handler, policy } = self;
        if let Some(outcome) = policy.screen(job) {
            return outcome;
        }
        // A tracing subscriber is a user's code too.
        let traced = pin!(Some(async {
            let span = policy.span(job);
            attempts(handler, policy, job, runs).instrument(span).await
        }));
        Untrusted::new(traced).await.unwrap_or_else(Outcome::panicked)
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
        let outcome = {
            let future = pin!(Some(async { handler.call(job, last_attempt).await }));
            let call = policy.supervise(future);
            match policy.timeout {
                None => Outcome::of_async_call(call.await),
                Some(limit) => (runs.within(limit, call).await)
                    .map_or_else(|| timed_out(limit), Outcome::of_async_call),
            }
        };
        job.turn = None;
        let last = match &mut retries {
            Some(retries) => retries.after(outcome, runs).await,
            None => Some(outcome),
        };
        if let Some(last) = last {
            return last;
        }
    }
}

fn timed_out(limit: Duration) -> Outcome {
    Outcome::failed(Operation::Timeout, format!("timed out after {limit:?}").into())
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
