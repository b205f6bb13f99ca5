//! From a topic to a subject. An export is a consumer, so the bus keeps its queue and its books.

mod context;
mod core;
mod jetstream;
mod reply;
mod requests;
mod window;
mod writer;

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::context::ExportContext;
use super::codec::{Decoder, Encoder, Json};
use super::error::Error;
use super::log::Log;
use super::names;
use super::route::{Direction, Ends, Launch, Route, Setup, check_window, refuse_any};
use super::streams::StreamConfig;
use crate::snapshot::LaneKind;
use crate::{Bus, ConsumerBuilder, Event, Overflow, Request, Subscription, Topic};

const DEFAULT_WINDOW: usize = 256;

/// A topic to send to a subject, for [`BridgeBuilder::export`](super::BridgeBuilder::export).
///
/// By default it uses core NATS, which delivers at most once. While the server is down its events
/// wait in its queue, and when that is full the overflow policy decides. [`Bus::flush`] waits
/// for them as for any consumer's.
#[must_use]
pub struct Export<T> {
    topic: Topic<T>,
    subject: String,
    kind: Kind<T>,
    stream: Option<String>,
    window: Option<usize>,
    capacity: Option<usize>,
    overflow: Option<Overflow>,
    filters: Vec<Filter<T>>,
}

type Filter<T> = Box<dyn Fn(&T) -> bool + Send + Sync>;
type Register<T> =
    Box<dyn FnOnce(ConsumerBuilder<T>, ExportContext) -> Result<Subscription, crate::Error> + Send>;

enum Kind<T> {
    Events(Arc<dyn Encoder<T>>),
    /// Only the constructor knows the types of question and answer.
    Requests(Register<T>),
}

impl<T: Event> Export<T> {
    /// Sends each event as JSON. The subject can have no wildcard.
    pub fn new(topic: &Topic<T>, subject: impl Into<String>) -> Self
    where
        T: Serialize,
    {
        Self::with_codec(topic, subject, Json)
    }

    /// As [`new`](Self::new), in another format.
    pub fn with_codec(
        topic: &Topic<T>,
        subject: impl Into<String>,
        codec: impl Encoder<T>,
    ) -> Self {
        Self::of_kind(topic, subject.into(), Kind::Events(Arc::new(codec)))
    }

    fn of_kind(topic: &Topic<T>, subject: String, kind: Kind<T>) -> Self {
        Self {
            topic: topic.clone(),
            subject,
            kind,
            stream: None,
            window: None,
            capacity: None,
            overflow: None,
            filters: Vec::new(),
        }
    }

    /// Delivers at least once to this stream, which must exist and take the subject. An event
    /// counts as handled when the stream acknowledges it, and is retried until then.
    ///
    /// Events are stored in order. If a fault lets some get ahead of an earlier one, they are stored
    /// again after it, so their last copies are in order. A [`window`](Self::window) of 1 lets none
    /// get ahead.
    pub fn jetstream(mut self, stream: impl Into<String>) -> Self {
        self.stream = Some(stream.into());
        self
    }

    /// How many events may await the stream's acknowledgement, or requests their answers: 256 by
    /// default. On a blocking lane it is 1. With 1, a stream gets strict order and no repeats, and
    /// each event takes a round trip.
    pub fn window(mut self, events: usize) -> Self {
        self.window = Some(events);
        self
    }

    /// The capacity of the export's queue, in place of its concurrent lane's.
    pub fn capacity(mut self, events: usize) -> Self {
        self.capacity = Some(events);
        self
    }

    /// The overflow policy of the export's queue, in place of its concurrent lane's.
    pub fn overflow(mut self, policy: Overflow) -> Self {
        self.overflow = Some(policy);
        self
    }

    /// Sends only the events that `keep`, and every other filter, accepts.
    pub fn filter(mut self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.filters.push(Box::new(keep));
        self
    }

    fn is_on_blocking_lane(&self, bus: &Bus) -> bool {
        let lanes = bus.snapshot().lanes;
        let blocking = lanes.iter().filter(|lane| lane.kind == LaneKind::Blocking);
        blocking.flat_map(|lane| &lane.topics).any(|topic| topic.name == self.topic.name())
    }

    fn launch(
        self,
        mut consumer: ConsumerBuilder<T>,
        context: ExportContext,
        stream: Option<StreamConfig>,
    ) -> Result<Subscription, crate::Error> {
        if let Some(events) = self.capacity {
            consumer = consumer.capacity(events);
        }
        if let Some(policy) = self.overflow {
            consumer = consumer.overflow(policy);
        }
        let consumer = self.filters.into_iter().fold(consumer, ConsumerBuilder::filter);
        match (self.kind, stream) {
            (Kind::Requests(register), _) => register(consumer, context),
            (Kind::Events(codec), None) => core::register(consumer, context, codec),
            (Kind::Events(codec), Some(stream)) => {
                jetstream::register(consumer, context, codec, stream)
            }
        }
    }
}

impl<Q: Event, R: Event> Export<Request<Q, R>> {
    /// Sends each request as JSON, and answers it with the first reply. The time limit goes with
    /// it, and an error comes back as permanent if it was.
    pub fn requests(topic: &Topic<Request<Q, R>>, subject: impl Into<String>) -> Self
    where
        Q: Serialize,
        R: DeserializeOwned,
    {
        Self::requests_with_codec(topic, subject, Json)
    }

    /// As [`requests`](Self::requests), in another format.
    pub fn requests_with_codec(
        topic: &Topic<Request<Q, R>>,
        subject: impl Into<String>,
        codec: impl Encoder<Q> + Decoder<R>,
    ) -> Self {
        let register = |consumer, context| requests::register(consumer, context, codec);
        Self::of_kind(topic, subject.into(), Kind::Requests(Box::new(register)))
    }
}

impl<T: Event> Route for Export<T> {
    fn ends(&self) -> Ends {
        Direction::Export.between(&self.topic, &self.subject)
    }

    fn check(&self, bus: &Bus) -> Result<(), Error> {
        names::check_subject(&self.subject)?;
        if let Some(stream) = &self.stream {
            names::check_token("stream", stream)?;
        }
        check_window(self.window)?;
        bus.publisher(&self.topic).map_err(Error::from_bus)?;
        let (requests, jetstream) = (matches!(self.kind, Kind::Requests(_)), self.stream.is_some());
        refuse_any([
            (requests && jetstream, "a stream cannot answer requests; remove `jetstream`"),
            (
                self.window.is_some() && !requests && !jetstream,
                "core NATS has no acknowledgements to wait for; remove `window`, or add `jetstream`",
            ),
            (
                self.window > Some(1) && self.is_on_blocking_lane(bus),
                "a blocking lane handles one event at a time; for `window`, put the topic on a \
                 concurrent lane",
            ),
        ])
    }

    fn prepare(self: Box<Self>, setup: &mut Setup) -> BoxFuture<'_, Result<Launch, Error>> {
        Box::pin(async move {
            let (ends, identity) = (self.ends(), setup.identity(&self.topic)?);
            let mut stream = None;
            if let Some(name) = &self.stream {
                let config = StreamConfig::fetch(&setup.connection, name).await?;
                stream.insert(config).check_export(&self.subject)?;
            }
            let is_sent_once = stream.is_none() && matches!(self.kind, Kind::Events(_));
            let index = setup.routes.iter().take_while(|other| **other != ends).count();
            let context = ExportContext {
                connection: Arc::clone(&setup.connection),
                lifecycle: Arc::clone(&setup.lifecycle),
                subject: self.subject.as_str().into(),
                window: match self.is_on_blocking_lane(&setup.bus) {
                    true => 1,
                    false => self.window.unwrap_or(DEFAULT_WINDOW),
                },
                id_prefix: identity.origin.id_prefix(index),
                origin: (setup.may_echo(&ends) && stream.is_none()).then_some(identity.origin),
                metrics: setup.metrics.add_export(&ends.topic, &ends.subject, is_sent_once),
                log: Log::new(&ends.topic, &ends.subject),
            };
            let name = format!("{}:{}", setup.name, self.subject);
            let mut consumer = setup.bus.consumer(&self.topic, name).waits_on_remote();
            // The bus has a shorter way for a consumer that filters nothing.
            if setup.imports_to(&ends.topic) {
                consumer = consumer.ignore_from(&identity.publisher);
            }
            let launch =
                move || self.launch(consumer, context, stream).map(Some).map_err(Error::from_bus);
            Ok(Box::new(launch) as Launch)
        })
    }
}

impl<T> fmt::Debug for Export<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export")
            .field("topic", &self.topic)
            .field("subject", &self.subject)
            .field("stream", &self.stream)
            .finish_non_exhaustive()
    }
}
