//! The two things that a ticker can run: a function, or a consumer on the bus.

use std::time::Duration;

use super::tick::Tick;
use crate::bus::{FailureKind, Publisher, Receipt};
use crate::channel::ExecMode;
use crate::error::HandlerError;
use crate::metrics::TickOutcome;
use crate::request::{Reason, Request};

/// The time until the next tick, or how this one failed.
pub(super) type TickResult = Result<Duration, (TickOutcome, HandlerError)>;

pub(super) trait Job: Send + 'static {
    /// None of the user's code runs until the future is polled. The caller enforces `limit`.
    fn run(&mut self, tick: Tick, limit: Duration) -> impl Future<Output = TickResult> + Send;
}

pub(super) struct Function<F>(pub(super) F);

impl<J, F> Job for Function<J>
where
    J: FnMut() -> F + Send + 'static,
    F: Future<Output = Result<Duration, HandlerError>> + Send,
{
    async fn run(&mut self, _: Tick, _: Duration) -> TickResult {
        (self.0)().await.map_err(|error| (TickOutcome::Error, error))
    }
}

pub(super) struct Consumer {
    ticks: Publisher<Request<Tick, Duration>>,
    /// The receipt of the last tick that was published.
    last: Option<Receipt>,
}

impl Consumer {
    pub(super) fn new(ticks: Publisher<Request<Tick, Duration>>) -> Self {
        Self { ticks, last: None }
    }
}

impl Job for Consumer {
    async fn run(&mut self, tick: Tick, limit: Duration) -> TickResult {
        // One tick at most is on the bus, so none overlap or pile up behind a stuck consumer.
        if let Some(last) = &mut self.last {
            let _ = last.await;
        }
        let mut published = Published { receipt: &mut self.last, answered: false };
        let error = match self.ticks.ask(tick, limit, ExecMode::Task, published.receipt).await {
            Ok(interval) => {
                published.answered = true;
                return Ok(interval);
            }
            Err(error) => error,
        };
        let outcome = match error.reason() {
            // The ticker is about to be stopped for this.
            Reason::Closed => std::future::pending().await,
            Reason::Failed(_) => TickOutcome::Error,
            Reason::NoReply(Some(FailureKind::Panic)) => TickOutcome::Panic,
            Reason::NoReply(Some(FailureKind::TimedOut)) | Reason::TimedOut(_) => {
                TickOutcome::Timeout
            }
            Reason::NoReply(_) => TickOutcome::NoReply,
        };
        Err((outcome, error.into_handler_error()))
    }
}

/// Keeps a tick that was given up on from starting, if it is still in a queue.
struct Published<'a> {
    receipt: &'a mut Option<Receipt>,
    answered: bool,
}

impl Drop for Published<'_> {
    fn drop(&mut self) {
        if !self.answered
            && let Some(receipt) = self.receipt
        {
            receipt.withdraw();
        }
    }
}
