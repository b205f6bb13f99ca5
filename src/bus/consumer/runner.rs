//! One call of a handler, from the filters to the last attempt.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::runtime::Handle;
use tracing::Span;

use super::handler::AsyncHandler;
use super::policy::Policy;
use crate::bus::queue::call::{Call, ThreadHandler};

use crate::bus::event::Event;
use crate::bus::queue::outcome::Outcome;
use crate::bus::worker::Runner;
use crate::channel::{Runs, block_on};
use crate::error::HandlerError;
use crate::unwind::{self, Untrusted};

pub(super) struct SyncRunner<T, H> {
    handler: H,
    policy: Arc<Policy<T>>,
}

impl<T, H> SyncRunner<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>) -> Self {
        Self { handler, policy }
    }
}

impl<T: Event, H: FnMut(&T) -> Result<(), HandlerError> + Send + 'static> ThreadHandler<T>
    for SyncRunner<T, H>
{
    fn run(&mut self, call: &mut Call<T>) -> Outcome {
        if let Some(outcome) = self.policy.screen(call) {
            return outcome;
        }
        let traced = || match self.policy.span(call) {
            None => self.attempts(call),
            Some(span) => span.in_scope(|| self.attempts(call)),
        };
        unwind::catch(traced).unwrap_or_else(Outcome::Panic)
    }
}

impl<T: Event, H: FnMut(&T) -> Result<(), HandlerError>> SyncRunner<T, H> {
    #[inline(always)]
    fn attempts(&mut self, call: &mut Call<T>) -> Outcome {
        match (self.handler)(call.event()) {
            Ok(()) => Outcome::Success,
            Err(error) => self.retry(call, Outcome::Error(error)),
        }
    }

    #[cold]
    fn retry(&mut self, call: &mut Call<T>, mut outcome: Outcome) -> Outcome {
        let mut retries = self.policy.retries();
        while retries.is_one_due(&outcome) {
            if let Some(last) = block_on(retries.back_off(outcome, Runs::OnThread)) {
                return last;
            }
            outcome = Outcome::of_call(Ok((self.handler)(call.event())));
        }
        outcome
    }
}

pub(super) struct AsyncRunner<T, H> {
    handler: H,
    policy: Arc<Policy<T>>,
    runs: Runs,
}

impl<T: Event, H: AsyncHandler<T>> AsyncRunner<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>, runs: Runs) -> Self {
        Self { handler, policy, runs }
    }

    #[inline(always)]
    #[allow(clippy::manual_async_fn, reason = "the body of an `async fn` cannot be marked inline")]
    fn run(&mut self, call: &mut Call<T>) -> impl Future<Output = Outcome> + Send {
        #[inline(always)]
        async move {
            let Self { handler, policy, runs } = self;
            if let Some(outcome) = policy.screen(call) {
                return outcome;
            }
            let span = match unwind::catch(|| policy.span(call)) {
                Ok(span) => TracedBy(span),
                Err(panic) => return Outcome::Panic(panic),
            };
            let mut retries = policy.retries();
            loop {
                let (handler, call, is_last) = (&mut *handler, &mut *call, retries.are_used_up());
                let outcome = match span.catch(move || handler.handle(call, is_last)) {
                    Err(panic) => Outcome::Panic(panic),
                    Ok(attempt) => {
                        let attempt = pin!(Some(attempt));
                        let mut attempt = Untrusted::new(attempt);
                        let attempt = poll_fn(|cx| span.poll(&mut attempt, cx));
                        match policy.timeout() {
                            None => Outcome::of_call(attempt.await),
                            Some(limit) => (runs.within(limit, attempt).await)
                                .map_or_else(|| Outcome::timed_out(limit), Outcome::of_call),
                        }
                    }
                };
                if !retries.is_one_due(&outcome) {
                    return outcome;
                }
                if let Some(last) = retries.back_off(outcome, *runs).await {
                    return last;
                }
            }
        }
    }
}

impl<T: Event, H: AsyncHandler<T>> Runner<T> for AsyncRunner<T, H> {
    const RUNS: Runs = Runs::AsTask;
    #[inline(always)]
    fn call(&mut self, call: &mut Call<T>) -> impl Future<Output = Outcome> + Send {
        self.run(call)
    }
}

/// The span of an async call, if it has one. Its subscriber is a user's code too, and so may panic.
struct TracedBy(Option<Span>);

impl TracedBy {
    #[inline(always)]
    fn catch<R>(&self, work: impl FnOnce() -> R) -> Result<R, HandlerError> {
        unwind::catch(
            #[inline(always)]
            || match &self.0 {
                None => work(),
                Some(span) => span.in_scope(work),
            },
        )
    }

    #[inline(always)]
    fn poll<F: Future>(
        &self,
        attempt: &mut Untrusted<'_, F>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<F::Output, HandlerError>> {
        self.catch(|| Pin::new(attempt).poll(cx)).unwrap_or_else(|panic| Poll::Ready(Err(panic)))
    }
}

impl Drop for TracedBy {
    #[inline(always)]
    fn drop(&mut self) {
        if self.0.is_some() {
            unwind::discard(self.0.take());
        }
    }
}

/// An async handler on a blocking lane: the lane's thread polls it, within reach of the runtime's
/// timers and sockets.
pub(super) struct OnLaneThread<T, H> {
    runner: AsyncRunner<T, H>,
    runtime: Handle,
}

impl<T: Event, H: AsyncHandler<T>> OnLaneThread<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>, runtime: Handle) -> Self {
        Self { runner: AsyncRunner::new(handler, policy, Runs::OnThread), runtime }
    }
}

impl<T: Event, H: AsyncHandler<T>> ThreadHandler<T> for OnLaneThread<T, H> {
    fn run(&mut self, call: &mut Call<T>) -> Outcome {
        let (_runtime, policy) = (self.runtime.enter(), Arc::clone(&self.runner.policy));
        let call = policy.consumer().aborted().interrupts(self.runner.run(call));
        block_on(call).unwrap_or(Outcome::Abandoned(None))
    }
}
