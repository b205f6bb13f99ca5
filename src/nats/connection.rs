//! What a bridge needs to know of its client's connection.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, Context};
use async_nats::{Client, Message, Statistics, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use serde::de::DeserializeOwned;
use tokio::task::coop::unconstrained;
use tokio::time::{Interval, MissedTickBehavior};

use super::error::{Error, ErrorKind};
use crate::Backoff;

/// How long a connected server may take to answer before the question is taken for lost.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

/// How often to look for a reconnection, which the client announces only to its owner's callback.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// Ticks once in each [`WATCH_INTERVAL`].
pub(super) fn watch() -> Interval {
    let mut watch = tokio::time::interval(WATCH_INTERVAL);
    watch.set_missed_tick_behavior(MissedTickBehavior::Delay);
    watch
}

/// The messages that the client has for a subscription now.
pub(super) fn arrived(subscriber: &mut Subscriber) -> impl Iterator<Item = Message> {
    std::iter::from_fn(|| unconstrained(subscriber.next()).now_or_never()?)
}

/// The growing pauses between attempts at something that the server refuses.
#[derive(Default)]
pub(super) struct Pauses(Option<Box<dyn Iterator<Item = Duration> + Send>>);

impl Pauses {
    pub(super) fn next(&mut self) -> Duration {
        let (first, longest) = (Duration::from_millis(50), Duration::from_secs(2));
        let backoff =
            || Box::new(Backoff::exponential(first).cap(longest).jitter(0.2).delays()) as _;
        self.0.get_or_insert_with(backoff).next().unwrap_or(longest)
    }

    pub(super) fn reset(&mut self) {
        self.0 = None;
    }
}

/// The client has been drained, or has given up reconnecting.
#[derive(Debug)]
pub(super) struct Closed;

impl std::fmt::Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the NATS client is closed")
    }
}

impl std::error::Error for Closed {}

impl From<Closed> for Error {
    fn from(closed: Closed) -> Self {
        Self::new(ErrorKind::Unavailable, closed.to_string())
    }
}

/// One of the client's connections. Messages on their way when it ends may be lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Session(u64);

pub(super) struct Connection {
    pub(super) client: Client,
    pub(super) jetstream: Context,
    statistics: Arc<Statistics>,
}

impl Connection {
    pub(super) fn new(client: Client, domain: Option<&str>) -> Self {
        Self {
            jetstream: match domain {
                Some(domain) => jetstream::with_domain(client.clone(), domain),
                None => jetstream::new(client.clone()),
            },
            statistics: client.statistics(),
            client,
        }
    }

    /// The present session; `None` between two.
    pub(super) fn session(&self) -> Option<Session> {
        let connected = self.client.connection_state() == State::Connected;
        connected.then(|| Session(self.statistics.connects.load(Relaxed)))
    }

    /// A drained client still calls itself connected, and only refuses what it is asked to do.
    pub(super) fn is_open(&self) -> bool {
        self.session().is_some()
            && !matches!(unconstrained(self.client.flush()).now_or_never(), Some(Err(_)))
    }

    /// Resolves once the client has had no connection for `patience`.
    pub(super) async fn down_for(&self, patience: Duration) {
        while let Ok(Ok(session)) = tokio::time::timeout(patience, self.connected()).await {
            self.end_of(session).await;
        }
    }

    pub(super) async fn connected(&self) -> Result<Session, Closed> {
        loop {
            if let Some(session) = self.session() {
                return Ok(session);
            }
            // The client attends to a flush only once it has a connection again.
            self.client.flush().await.map_err(|_| Closed)?;
        }
    }

    pub(super) async fn subscribe(&self, pattern: String) -> Result<Subscriber, Closed> {
        self.client.subscribe(pattern).await.map_err(|_| Closed)
    }

    /// Ends a subscription, and gives the messages that the client had for it.
    pub(super) async fn unsubscribe(&self, subscriber: &mut Subscriber) -> Vec<Message> {
        // With no connection the client's queue may be full, and stay so.
        tokio::select! {
            biased;
            _ = subscriber.unsubscribe() => {}
            () = self.down_for(Duration::ZERO) => {}
        }
        arrived(subscriber).collect()
    }

    /// Whether the server has read all that this session sent before. The client's `flush` only
    /// empties its own buffer.
    pub(super) async fn round_trip(&self) -> bool {
        let Some(session) = self.session() else {
            return false;
        };
        let inbox = self.client.new_inbox();
        // A client with `no_echo` gets "no responders" in place of its message, which does as well.
        let trip = async {
            let mut back = self.subscribe(inbox.clone()).await.ok()?;
            let sent = self.client.publish_with_reply(inbox.clone(), inbox, Bytes::new());
            sent.await.ok()?;
            back.next().await
        };
        let returned = tokio::select! {
            back = tokio::time::timeout(PATIENCE, trip) => matches!(back, Ok(Some(_))),
            () = self.end_of(session) => false,
        };
        returned && self.session() == Some(session)
    }

    /// Calls JetStream's API. The inner error is the server's refusal.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        operation: String,
        body: &serde_json::Value,
    ) -> Result<Result<T, jetstream::Error>, Error> {
        let why =
            match tokio::time::timeout(PATIENCE, self.jetstream.request(operation, body)).await {
                Ok(Ok(Response::Ok(answer))) => return Ok(Ok(answer)),
                Ok(Ok(Response::Err { error })) if error.code() != 503 => return Ok(Err(error)),
                Ok(Ok(Response::Err { error })) => error.to_string(),
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer in {PATIENCE:?}"),
            };
        let message = format!(
            "cannot reach JetStream: {why}; check that the server is up, and has it enabled"
        );
        Err(Error::new(ErrorKind::Unavailable, message))
    }

    async fn end_of(&self, session: Session) {
        while self.session() == Some(session) {
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }
}
