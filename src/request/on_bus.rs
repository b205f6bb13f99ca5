//! An event that carries its own way back to the caller.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::error::{Reason, RequestError};
use super::reply::{self, Responder};
use crate::bus::{Event, PublishErrorKind, Publisher, Receipt};
use crate::channel::{ExecMode, block_on};
use crate::error::HandlerError;

/// A question of type `Q` that wants an `R`. Make one with [`Publisher::request`].
///
/// Clones are the same request, so a handler can keep one and answer later. When the last is dropped
/// unanswered, the caller is told so at once.
///
/// ```
/// use lanebus::{Bus, Lane, Request, Topic};
/// use std::time::Duration;
///
/// const LENGTHS: Topic<Request<String, usize>> = Topic::new("lengths");
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let bus = Bus::builder().lane(Lane::concurrent("queries").topic(&LENGTHS)).build()?;
/// bus.consumer(&LENGTHS, "ruler").handle(|request| {
///     request.reply(request.body().len());
///     Ok(())
/// })?;
///
/// let length = bus.publisher(&LENGTHS)?.request("four".into(), Duration::from_secs(5)).await?;
/// assert_eq!(length, 4);
/// # Ok(()) }
/// ```
pub struct Request<Q, R>(Arc<Shared<Q, R>>);

struct Shared<Q, R> {
    body: Q,
    /// By the caller's clock.
    deadline: Option<Instant>,
    mode: ExecMode,
    responder: Responder<Result<R, HandlerError>>,
}

impl<Q: Event, R: Send + 'static> Request<Q, R> {
    /// What is asked.
    pub fn body(&self) -> &Q {
        &self.0.body
    }

    /// Answers the caller. The first answer wins: this is false if it came second or the caller has
    /// gone.
    pub fn reply(&self, response: R) -> bool {
        self.0.responder.send(Ok(response))
    }

    /// As [`reply`](Self::reply), but the answer is an error.
    pub fn fail(&self, error: impl Into<HandlerError>) -> bool {
        self.0.responder.send(Err(error.into()))
    }

    /// How much longer the caller means to wait; `Duration::MAX` if it has no limit.
    pub fn time_left(&self) -> Duration {
        let left = |deadline: Instant| deadline.saturating_duration_since(self.0.mode.now());
        self.0.deadline.map_or(Duration::MAX, left)
    }

    /// Whether the caller has stopped waiting: it was answered, timed out or was cancelled.
    pub fn is_caller_gone(&self) -> bool {
        self.0.responder.caller_gone().is_set()
    }

    /// Resolves when the caller stops waiting. Cancelling it costs nothing.
    pub async fn caller_gone(&self) {
        self.0.responder.caller_gone().wait().await;
    }
}

impl<Q, R> Clone for Request<Q, R> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<Q: fmt::Debug, R> fmt::Debug for Request<Q, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request").field("body", &self.0.body).finish_non_exhaustive()
    }
}

impl<Q: Event, R: Event> Publisher<Request<Q, R>> {
    /// Publishes a request and waits for the first answer. `limit` covers the wait for room too.
    ///
    /// If every copy is dropped unanswered, it fails as soon as the consumers are done: with the
    /// error that a handler returned from its last attempt, or else with `NoReply`. On a retained
    /// topic, which would keep a copy for ever, it fails at once. A handler that asks its own lane or
    /// consumer holds up the answer, and waits out the limit.
    ///
    /// If cancelled, a request that was accepted is still delivered, and its consumers can see that
    /// the caller has gone.
    pub async fn request(&self, body: Q, limit: Duration) -> Result<R, RequestError> {
        self.ask(body, limit, ExecMode::Task, &mut None).await
    }

    /// As [`request`](Self::request), but blocks this thread.
    pub fn request_blocking(&self, body: Q, limit: Duration) -> Result<R, RequestError> {
        block_on(self.ask(body, limit, ExecMode::Thread, &mut None))
    }

    /// Leaves the request's receipt in `receipt`, where it outlasts a cancelled call.
    pub(crate) async fn ask(
        &self,
        body: Q,
        limit: Duration,
        mode: ExecMode,
        receipt: &mut Option<Receipt>,
    ) -> Result<R, RequestError> {
        if self.retains() {
            let why = format!(
                "topic {:?} retains its last event, so it cannot carry requests; remove \
                 `retain_last`",
                self.topic()
            );
            return Err(Reason::Failed(HandlerError::permanent(why)).into_error());
        }
        let (responder, answer) = reply::channel();
        let request = Request(Arc::new(Shared {
            body,
            deadline: mode.now().checked_add(limit),
            mode,
            responder,
        }));

        let exchange = async {
            let published = match mode {
                ExecMode::Task => self.publish_tracked(request).await,
                ExecMode::Thread => self.publish_tracked_blocking(request, limit),
            };
            let accepted = published.map_err(|refusal| match refusal.kind() {
                PublishErrorKind::TimedOut => Reason::TimedOut(None),
                PublishErrorKind::Closed => Reason::Closed,
                _ => Reason::Failed(refusal.to_string().into()),
            })?;
            let receipt = receipt.insert(accepted);
            let _waiting = self.note_wait_for_consumers();
            if let Some(answer) = answer.wait().await {
                return answer.map_err(Reason::Failed);
            }
            // An async handler drops its request before the bus learns what it returned.
            let failure = (&mut *receipt).await.err();
            Err(receipt.error().map_or(Reason::NoReply(failure), Reason::Failed))
        };
        let result = mode.within(limit, exchange).await.unwrap_or_else(|| {
            // An answer for which `reply` was true must reach the caller, however late.
            answer
                .close()
                .map_or(Err(Reason::TimedOut(None)), |answer| answer.map_err(Reason::Failed))
        });
        result.map_err(Reason::into_error)
    }
}
