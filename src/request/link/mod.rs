//! Calls over a one-way link, whose peer may forget a request, answer late or answer twice.
//!
//! You supply "send this with this ID", and feed replies in by ID. The [`Link`] does the rest.
//!
//! ```
//! use lanebus::link::Link;
//! use std::time::Duration;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (wire, peer) = lanebus::channel::unbounded();
//! let link: Link<u32, u32> = Link::builder("doubler").build(move |id, question| {
//!     let wire = wire.clone();
//!     async move { Ok(wire.send((id, question)).await?) }
//! })?;
//!
//! let replies = link.clone();
//! tokio::spawn(async move {
//!     while let Some((id, question)) = peer.recv().await {
//!         replies.reply(id, question * 2);
//!     }
//! });
//!
//! assert_eq!(link.request(21, Duration::from_secs(60)).await?, 42);
//! # Ok(()) }
//! ```

mod attempts;
mod id;
mod stats;

use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

pub use id::AttemptId;
pub use stats::LinkStats;

use super::error::{Reason, RequestError};
use crate::backoff::Backoff;
use crate::channel::ExecMode;
use crate::error::{Error, ErrorKind, HandlerError, check_name};
use crate::metrics;
use attempts::Attempts;

type Sending = Pin<Box<dyn Future<Output = Result<(), HandlerError>> + Send>>;

/// Makes calls over a one-way link. Clones share it, and calls run side by side.
///
/// The peer may get one request several times, under different IDs, so it should be safe to repeat.
pub struct Link<Q, R> {
    settings: Arc<Settings>,
    send: Arc<dyn Fn(AttemptId, Q) -> Sending + Send + Sync>,
    attempts: Arc<Attempts<R>>,
}

#[derive(Debug)]
struct Settings {
    name: String,
    timeout: Duration,
    backoff: Backoff,
}

/// A link being set up, from [`Link::builder`].
#[must_use]
pub struct LinkBuilder<Q, R> {
    settings: Settings,
    calls: PhantomData<fn(Q) -> R>,
}

impl<Q: Clone, R: Send + 'static> LinkBuilder<Q, R> {
    /// How long each attempt waits for its reply, from when it has been sent; 30 s by default.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.settings.timeout = limit;
        self
    }

    /// The delays between attempts. By default they double from one second, with 10% jitter.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.settings.backoff = backoff;
        self
    }

    /// Finishes the link. `send` puts one attempt on the wire; if it fails, so does that attempt.
    pub fn build<F>(
        self,
        send: impl Fn(AttemptId, Q) -> F + Send + Sync + 'static,
    ) -> Result<Link<Q, R>, Error>
    where
        F: Future<Output = Result<(), HandlerError>> + Send + 'static,
    {
        let Settings { name, timeout, .. } = &self.settings;
        check_name("link", name)?;
        if timeout.is_zero() {
            let message = format!(
                "link {name:?}: a `timeout` of zero leaves no time for a reply; give a longer one"
            );
            return Err(Error::new(ErrorKind::InvalidOption, message));
        }
        Ok(Link {
            settings: Arc::new(self.settings),
            send: Arc::new(move |id, body| Box::pin(send(id, body))),
            attempts: Arc::new(Attempts::new()),
        })
    }
}

impl<Q: Clone, R: Send + 'static> Link<Q, R> {
    /// Begins setting up a link. Its name labels its metrics.
    pub fn builder(name: impl Into<String>) -> LinkBuilder<Q, R> {
        let settings = Settings {
            name: name.into(),
            timeout: Duration::from_secs(30),
            backoff: Backoff::exponential(Duration::from_secs(1)).jitter(0.1),
        };
        LinkBuilder { settings, calls: PhantomData }
    }

    /// Sends `body` and waits for its reply. After an error or a timeout it backs off and tries
    /// again under a new ID, until `limit` has passed or an error is permanent.
    ///
    /// If cancelled, it leaves nothing behind, and a later reply is ignored as stale.
    pub async fn request(&self, body: Q, limit: Duration) -> Result<R, RequestError> {
        let mut last_error = None;
        let last_error_so_far = &mut last_error;
        let attempts = async move {
            let mut schedule = self.settings.backoff.schedule();
            loop {
                let body = body.clone();
                match self.attempt(body).await {
                    Some(Ok(response)) => return Ok(response),
                    Some(Err(error)) if error.is_permanent() => return Err(Reason::Failed(error)),
                    Some(Err(error)) => *last_error_so_far = Some(error),
                    None => {}
                }
                ExecMode::Task.within(schedule.next_delay(), std::future::pending::<()>()).await;
            }
        };
        let result = ExecMode::Task.within(limit, attempts).await;
        result.unwrap_or(Err(Reason::TimedOut(last_error))).map_err(Reason::into_error)
    }

    /// `None` if it timed out.
    async fn attempt(&self, body: Q) -> Option<Result<R, HandlerError>> {
        let mut attempt = self.attempts.begin();
        let mut sending = (self.send)(attempt.id, body);
        {
            // A reply proves that the request was sent, whatever `send` goes on to do.
            let mut reply = pin!(attempt.reply());
            let early = poll_fn(|cx| match (sending.as_mut().poll(cx), reply.as_mut().poll(cx)) {
                (_, Poll::Ready(reply)) => Poll::Ready(Some(reply)),
                (sent, Poll::Pending) => sent.map(|sent| sent.err().map(Err)),
            });
            if let Some(result) = early.await {
                return Some(result);
            }
        }
        drop(sending);
        let reply = ExecMode::Task.within(self.settings.timeout, attempt.reply()).await;
        reply.or_else(|| attempt.time_out())
    }

    /// Feeds in the peer's reply. False if it was stale, unknown or a duplicate, and so ignored.
    pub fn reply(&self, id: AttemptId, response: R) -> bool {
        self.attempts.answer(id, Ok(response))
    }

    /// As [`reply`](Self::reply), for an error. Unless it is permanent, the call tries again.
    pub fn fail(&self, id: AttemptId, error: impl Into<HandlerError>) -> bool {
        self.attempts.answer(id, Err(error.into()))
    }

    /// The link's counts.
    pub fn stats(&self) -> LinkStats {
        self.attempts.stats()
    }

    /// Has `registry` include this link's counts in each scrape.
    pub fn register_metrics(&self, registry: &prometheus::Registry) -> Result<(), Error> {
        let (name, attempts) = (self.settings.name.clone(), Arc::clone(&self.attempts));
        metrics::register(
            registry,
            LinkStats::descs(&name)?,
            move || attempts.stats().families(&name),
            "register a link once, and give each its own name",
        )
    }
}

impl<Q, R> Clone for Link<Q, R> {
    fn clone(&self) -> Self {
        Self {
            settings: Arc::clone(&self.settings),
            send: Arc::clone(&self.send),
            attempts: Arc::clone(&self.attempts),
        }
    }
}

impl<Q, R> fmt::Debug for Link<Q, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Link").field(&self.settings).finish()
    }
}

impl<Q, R> fmt::Debug for LinkBuilder<Q, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LinkBuilder").field(&self.settings).finish()
    }
}
