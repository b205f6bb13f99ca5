//! From a subject to a topic. An import is an outside publisher, on a task of its own.

mod backlog;
mod buffer;
mod context;
mod core;
mod durable;
mod jetstream;
mod pull;
mod requests;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::buffer::Buffer;
use self::context::ImportContext;
use self::durable::Durable;
use self::pull::Puller;
use super::codec::{Decoder, Encoder, Json};
use super::connection::Closed;
use super::error::Error;
use super::names;
use super::route::{Direction, Ends, Launch, Route, Setup, check_window, refuse_any};
use crate::{Bus, Event, Publisher, Request, Topic};

const DEFAULT_WINDOW: usize = 1024;
const DEFAULT_CAPACITY: usize = 65_536;
const DEFAULT_MAX_SIZE: usize = 8 << 20;
const DEFAULT_MAX_DELIVERIES: u32 = 5;
const ACK_WAITS: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(86_400);

/// A subject to publish to a topic, for [`BridgeBuilder::import`](super::BridgeBuilder::import).
///
/// By default it uses core NATS, which delivers at most once: it gets what is sent while it is
/// connected, and drops what neither the lane nor its own buffer has room for.
#[must_use]
pub struct Import<T> {
    topic: Topic<T>,
    subject: String,
    kind: Kind<T>,
    group: Option<String>,
    /// The names of the stream and of its consumer.
    durable: Option<(String, String)>,
    window: Option<usize>,
    capacity: Option<usize>,
    max_size: usize,
    ack_wait: Option<Duration>,
    max_deliveries: Option<u32>,
}

type Serve<T> = Box<dyn FnOnce(Buffer, Publisher<T>, usize) -> BoxFuture<'static, ()> + Send>;

enum Kind<T> {
    Events(Box<dyn Decoder<T>>),
    /// Only the constructor knows the types of question and answer.
    Requests(Serve<T>),
}

impl<T: Event> Import<T> {
    /// Reads each message as JSON. The subject may have the wildcards `*` and `>`.
    pub fn new(topic: &Topic<T>, subject: impl Into<String>) -> Self
    where
        T: DeserializeOwned,
    {
        Self::with_codec(topic, subject, Json)
    }

    /// As [`new`](Self::new), in another format.
    pub fn with_codec(
        topic: &Topic<T>,
        subject: impl Into<String>,
        codec: impl Decoder<T>,
    ) -> Self {
        Self::of_kind(topic, subject.into(), Kind::Events(Box::new(codec)))
    }

    fn of_kind(topic: &Topic<T>, subject: String, kind: Kind<T>) -> Self {
        Self {
            topic: topic.clone(),
            subject,
            kind,
            group: None,
            durable: None,
            window: None,
            capacity: None,
            max_size: DEFAULT_MAX_SIZE,
            ack_wait: None,
            max_deliveries: None,
        }
    }

    /// Shares the work on core NATS: each message goes to one of the imports in this group.
    pub fn queue_group(mut self, name: impl Into<String>) -> Self {
        self.group = Some(name.into());
        self
    }

    /// Delivers at least once, from this stream through this durable consumer. A message is
    /// acknowledged when every consumer of the topic is done with it.
    ///
    /// The stream must exist. The consumer is created if need be, and then begins at the stream's
    /// first message. Imports that name the same consumer share the work.
    pub fn jetstream(mut self, stream: impl Into<String>, consumer: impl Into<String>) -> Self {
        self.durable = Some((stream.into(), consumer.into()));
        self
    }

    /// How many of a stream's messages may be here unacknowledged, or how many requests may be on
    /// the bus unanswered: 1,024 by default.
    pub fn window(mut self, messages: usize) -> Self {
        self.window = Some(messages);
        self
    }

    /// How many core NATS messages may wait for room on the bus: 65,536 by default, and never more
    /// than 64 MiB of them, besides a batch of up to 256 that is being published. Further ones are
    /// dropped and counted.
    pub fn capacity(mut self, messages: usize) -> Self {
        self.capacity = Some(messages);
        self
    }

    /// Skips payloads of more bytes than this without decoding them: 8 MiB by default.
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.max_size = bytes;
        self
    }

    /// How long after this process falls silent its messages are delivered again: from a second to
    /// a day. By default it is what an existing consumer has, or 30 seconds. Handlers may take
    /// longer, because the import tells the server that it is still at work.
    pub fn ack_wait(mut self, limit: Duration) -> Self {
        self.ack_wait = Some(limit);
        self
    }

    /// Gives up on a stream's message if a handler fails or times out on this delivery of it, or a
    /// later one: 5 by default. A message that was dropped or abandoned is never given up.
    pub fn max_deliveries(mut self, deliveries: u32) -> Self {
        self.max_deliveries = Some(deliveries);
        self
    }

    /// Subscribes, and gives the work of the import's task.
    async fn open(
        self,
        context: Arc<ImportContext>,
        publisher: Publisher<T>,
        bus: &Bus,
    ) -> Result<BoxFuture<'static, ()>, Error> {
        let window = self.window.unwrap_or(DEFAULT_WINDOW);
        let kind = match (self.kind, self.durable) {
            (Kind::Events(codec), Some((stream, name))) => {
                let durable =
                    Durable { stream, name, subject: self.subject, ack_wait: self.ack_wait };
                let puller = Puller::open(Arc::clone(&context), durable, window).await?;
                let max_deliveries = self.max_deliveries.unwrap_or(DEFAULT_MAX_DELIVERIES);
                let reader =
                    jetstream::StreamReader::new(context, puller, codec, max_deliveries, bus);
                return Ok(reader.run(publisher).boxed());
            }
            (kind, _) => kind,
        };
        let client = &context.connection.client;
        let subscriber = match self.group {
            Some(group) => client.queue_subscribe(self.subject, group).await,
            None => client.subscribe(self.subject).await,
        };
        let capacity = self.capacity.unwrap_or(DEFAULT_CAPACITY);
        let buffer = Buffer::new(context, subscriber.map_err(|_| Closed)?, capacity, bus);
        Ok(match kind {
            Kind::Events(codec) => core::run(buffer, publisher, codec).boxed(),
            Kind::Requests(serve) => serve(buffer, publisher, window),
        })
    }
}

impl<Q: Event, R: Event> Import<Request<Q, R>> {
    /// Reads each request as JSON, asks it on the bus, and sends back the response or the error.
    /// It waits as long as the caller does, but at most ten minutes.
    pub fn requests(topic: &Topic<Request<Q, R>>, subject: impl Into<String>) -> Self
    where
        Q: DeserializeOwned,
        R: Serialize,
    {
        Self::requests_with_codec(topic, subject, Json)
    }

    /// As [`requests`](Self::requests), in another format.
    pub fn requests_with_codec(
        topic: &Topic<Request<Q, R>>,
        subject: impl Into<String>,
        codec: impl Decoder<Q> + Encoder<R>,
    ) -> Self {
        let serve =
            |buffer, publisher, window| requests::run(buffer, publisher, codec, window).boxed();
        Self::of_kind(topic, subject.into(), Kind::Requests(Box::new(serve)))
    }
}

impl<T: Event> Route for Import<T> {
    fn ends(&self) -> Ends {
        Direction::Import.between(&self.topic, &self.subject)
    }

    fn check(&self, bus: &Bus) -> Result<(), Error> {
        names::check_pattern(&self.subject)?;
        if let Some(group) = &self.group {
            names::check_name("queue group", group)?;
        }
        if let Some((stream, consumer)) = &self.durable {
            names::check_token("stream", stream)?;
            names::check_token("consumer", consumer)?;
        }
        check_window(self.window)?;
        bus.publisher(&self.topic).map_err(Error::from_bus)?;
        let (requests, jetstream) =
            (matches!(self.kind, Kind::Requests(_)), self.durable.is_some());
        refuse_any([
            (requests && jetstream, "a stream keeps no way back to a caller; remove `jetstream`"),
            (
                jetstream && self.group.is_some(),
                "JetStream imports share work by naming the same consumer; remove `queue_group`",
            ),
            (
                jetstream && self.capacity.is_some(),
                "a JetStream import drops nothing; use `window` in place of `capacity`",
            ),
            (
                !jetstream && !requests && self.window.is_some(),
                "core NATS cannot be slowed; use `capacity` in place of `window`, or add `jetstream`",
            ),
            (
                !jetstream && (self.ack_wait.is_some() || self.max_deliveries.is_some()),
                "core NATS delivers nothing again; `ack_wait` and `max_deliveries` need `jetstream`",
            ),
            (self.capacity == Some(0), "`capacity` is 0; give at least 1"),
            (self.max_deliveries == Some(0), "`max_deliveries` counts the first; give at least 1"),
            (
                self.ack_wait.is_some_and(|limit| !ACK_WAITS.contains(&limit)),
                "`ack_wait` is out of range; make it from a second to a day",
            ),
        ])
    }

    fn prepare(self: Box<Self>, setup: &mut Setup) -> BoxFuture<'_, Result<Launch, Error>> {
        Box::pin(async move {
            let identity = setup.identity(&self.topic)?;
            let context =
                Arc::new(ImportContext::new(setup, &self.ends(), identity.origin, self.max_size));
            let work = self.open(context, identity.publisher, &setup.bus).await?;
            let lifecycle = Arc::clone(&setup.lifecycle);
            Ok(Box::new(move || {
                lifecycle.spawn(work);
                Ok(None)
            }) as Launch)
        })
    }
}

impl<T> fmt::Debug for Import<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import")
            .field("topic", &self.topic)
            .field("subject", &self.subject)
            .field("group", &self.group)
            .field("jetstream", &self.durable)
            .finish_non_exhaustive()
    }
}
