//! One call of a handler, from the filters to the last attempt.

use std::hint::cold_path;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::runtime::Handle;
use tracing::Span;

use super::handler::AsyncHandler;
use super::policy::{Policy, Retries};
use crate::bus::queue::call::{CallContext, LaneHandler, ThreadHandler};

use crate::bus::event::Event;
use crate::bus::queue::outcome::Outcome;
use crate::bus::runner::Runner;
use crate::channel::{ExecMode, block_on};
use crate::error::HandlerError;
use crate::unwind::{self, Untrusted};

pub(super) struct SyncHandler<T, H> {
    handler: H,
    policy: Arc<Policy<T>>,
}

impl<T, H> SyncHandler<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>) -> Self {
        Self { handler, policy }
    }
}

impl<T: Event, H: FnMut(&T) -> Result<(), HandlerError> + Send + 'static> ThreadHandler<T>
    for SyncHandler<T, H>
{
    #[inline(always)]
    fn run(&mut self, call: &mut CallContext<T>) -> Outcome {
        if let Some(outcome) = self.policy.filter(call) {
            return outcome;
        }
        let traced = || match self.policy.is_traced() {
            false => self.attempts(call),
            true => self.policy.span(call).in_scope(|| self.attempts(call)),
        };
        unwind::catch(traced).unwrap_or_else(Outcome::panicked)
    }
}

impl<T: Event, H: FnMut(&T) -> Result<(), HandlerError>> SyncHandler<T, H> {
    #[inline(always)]
    fn attempts(&mut self, call: &mut CallContext<T>) -> Outcome {
        match (self.handler)(call.event()) {
            Ok(()) => Outcome::SUCCESS,
            Err(error) => self.retry(call, Outcome::returned(Err(error))),
        }
    }

    #[cold]
    fn retry(&mut self, call: &mut CallContext<T>, mut outcome: Outcome) -> Outcome {
        let retries = &mut Retries::default();
        while self.policy.is_retry_due(retries, &outcome) {
            if let Some(last) = block_on(self.policy.back_off(retries, outcome, ExecMode::Thread)) {
                return last;
            }
            outcome = Outcome::returned((self.handler)(call.event()));
        }
        outcome
    }
}

pub(super) struct AsyncRunner<T, H> {
    handler: H,
    policy: Arc<Policy<T>>,
    /// That of the running call, on a traced lane.
    span: Option<Span>,
    retries: Retries,
}

impl<T: Event, H: AsyncHandler<T>> AsyncRunner<T, H> {
    pub(super) fn new(handler: H, policy: Arc<Policy<T>>) -> Self {
        Self { handler, policy, span: None, retries: Retries::default() }
    }

    #[inline(always)]
    #[allow(clippy::manual_async_fn, reason = "the body of an `async fn` cannot be marked inline")]
    fn attempts(
        &mut self,
        call: &mut CallContext<T>,
        mode: ExecMode,
    ) -> impl Future<Output = Outcome> + Send {
        #[inline(always)]
        async move {
            if let Some(outcome) = self.policy.filter(call) {
                return outcome;
            }
            if self.policy.is_traced() {
                match unwind::catch(|| self.policy.span(call)) {
                    Ok(span) => self.span = Some(span),
                    Err(panic) => return Outcome::panicked(panic),
                }
            }
            let outcome = loop {
                let Self { handler, policy, span, retries } = self;
                let (call, is_last) = (&mut *call, !policy.allows_another(retries));
                // Made in place, since a handler's future may be large.
                let future = pin!(None);
                let mut attempt = Attempt { future: Untrusted::new(future), span };
                let outcome = match (
                    attempt.start(move || handler.handle(call, is_last)),
                    policy.timeout(),
                ) {
                    (Err(panic), _) => Outcome::panicked(panic),
                    (Ok(()), None) => attempt.await,
                    (Ok(()), Some(limit)) => (mode.within(limit, attempt).await)
                        .unwrap_or_else(|| Outcome::timed_out(limit)),
                };

                if !policy.is_retry_due(retries, &outcome) {
                    break outcome;
                }
                if let Some(last) = policy.back_off(retries, outcome, mode).await {
                    break last;
                }
            };
            self.retries.reset();
            if self.span.is_some() {
                unwind::discard(self.span.take());
            }
            outcome
        }
    }
}

impl<T: Event, H: AsyncHandler<T>> Runner<T> for AsyncRunner<T, H> {
    const MODE: ExecMode = ExecMode::Task;

    #[inline(always)]
    fn run(
        &mut self,
        call: &mut CallContext<T>,
        _: &mut Option<LaneHandler>,
    ) -> impl Future<Output = Outcome> + Send {
        self.attempts(call, ExecMode::Task)
    }
}

/// A handler's future, which is polled in its call's span.
struct Attempt<'a, F> {
    future: Untrusted<'a, F>,
    span: &'a Option<Span>,
}

impl<F: Future> Attempt<'_, F> {
    #[inline(always)]
    fn start(&mut self, handler: impl FnOnce() -> F) -> Result<(), HandlerError> {
        in_span(
            self.span,
            #[inline(always)]
            || self.future.make(handler),
        )
        .flatten()
    }
}

impl<F: Future<Output = Result<(), HandlerError>>> Future for Attempt<'_, F> {
    type Output = Outcome;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let polled = in_span(
            self.span,
            #[inline(always)]
            || Pin::new(&mut self.future).poll(cx),
        );
        let polled = polled.unwrap_or_else(|panic| Poll::Ready(Err(panic)));
        polled.map(|ended| ended.map_or_else(Outcome::panicked, Outcome::returned))
    }
}

/// Runs `work`, which catches its own panics. A span's subscriber is a user's code too, and may panic.
#[inline(always)]
fn in_span<R>(span: &Option<Span>, work: impl FnOnce() -> R) -> Result<R, HandlerError> {
    match span {
        None => Ok(work()),
        Some(span) => {
            cold_path();
            unwind::catch(|| span.in_scope(work))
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
        Self { runner: AsyncRunner::new(handler, policy), runtime }
    }
}

impl<T: Event, H: AsyncHandler<T> + 'static> ThreadHandler<T> for OnLaneThread<T, H> {
    fn run(&mut self, call: &mut CallContext<T>) -> Outcome {
        let (_runtime, policy) = (self.runtime.enter(), Arc::clone(&self.runner.policy));
        let call =
            policy.consumer().aborted().interrupts(self.runner.attempts(call, ExecMode::Thread));
        block_on(call).unwrap_or(Outcome::ABANDONED)
    }
}
