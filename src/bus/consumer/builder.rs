//! The public way to set up a consumer.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::batch::BatchBuilder;
use super::forward::Forwarder;
use super::gather::BatchLimits;
use super::handler::{Handler, borrowing, owning, share};
use super::launch::Launch;
use super::options::{Form, Options, Setting};
use super::stream::EventStream;
use super::subscription::Subscription;
use crate::backoff::Backoff;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::publisher::Publisher;
use crate::bus::queue::key_order::KeyOrder;
use crate::bus::topic::config::Topic;
use crate::channel::overflow::Overflow;
use crate::error::{Error, HandlerError};

/// A consumer being set up, from [`Bus::consumer`](crate::Bus::consumer).
///
/// Set its options, then register it with one of the `handle` methods, [`stream`](Self::stream) or
/// [`forward_to`](Self::forward_to). Those fail if the topic is unknown, the name is taken, the bus
/// is shutting down, or an option cannot work with that method or on that lane.
///
/// ```
/// # use lanebus::{Backoff, Bus, Lane, Topic};
/// # use std::time::Duration;
/// # #[derive(Clone)] struct Scan { image: String }
/// # async fn scan(_: Scan) -> std::io::Result<()> { Ok(()) }
/// # const SCANS: Topic<Scan> = Topic::new("scans");
/// # #[tokio::main] async fn main() -> Result<(), lanebus::Error> {
/// # let bus = Bus::builder().lane(Lane::concurrent("work").topic(&SCANS)).build()?;
/// bus.consumer(&SCANS, "scanner")
///     .concurrency(8)
///     .ordered_by(|request| request.image.clone())
///     .timeout(Duration::from_secs(30))
///     .retry(3, Backoff::exponential(Duration::from_secs(1)))
///     .handle_async(|request| async move { Ok(scan(request).await?) })?;
/// # Ok(()) }
/// ```
#[must_use = "a consumer is registered only by one of the `handle` methods, `stream` or `forward_to`"]
pub struct ConsumerBuilder<T> {
    core: Arc<Core>,
    topic: Topic<T>,
    options: Options<T>,
}

impl<T: Event> ConsumerBuilder<T> {
    pub(in crate::bus) fn new(core: Arc<Core>, topic: Topic<T>, name: String) -> Self {
        let options = Options::new(name);
        Self { core, topic, options }
    }

    /// Delivers only the events that `keep`, and every other filter, accepts. Filters run at
    /// delivery, so the other events still take room in the queue.
    pub fn filter(self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.with(Setting::Filter(Box::new(keep)))
    }

    /// Filters out the events of this publisher and its clones, so that a bridge does not hear
    /// itself.
    pub fn ignore_from(self, publisher: &Publisher<T>) -> Self {
        self.with(Setting::IgnoreFrom(publisher.clone()))
    }

    /// The capacity of this consumer's own queue, in place of its concurrent lane's.
    pub fn capacity(self, events: usize) -> Self {
        self.with(Setting::Capacity(events))
    }

    /// The [bound on weight](crate::Lane::max_weight) of this consumer's own queue, in place of its concurrent
    /// lane's. The topic must be declared with [`weigh_by`](crate::TopicConfig::weigh_by).
    pub fn max_weight(self, weight: usize) -> Self {
        self.with(Setting::MaxWeight(weight))
    }

    /// The overflow policy of this consumer's own queue, in place of its concurrent lane's.
    pub fn overflow(self, policy: Overflow) -> Self {
        self.with(Setting::Overflow(policy))
    }

    /// Runs up to this many calls at once, on a concurrent lane: on as many tasks (at most 65,536)
    /// with [`handle_async`](Self::handle_async), or threads (at most 1,024) with
    /// [`handle_parallel`](Self::handle_parallel).
    ///
    /// An async handler is still called in the queue's order, but its futures run side by side.
    /// Beyond that, only [`ordered_by`](Self::ordered_by) promises an order.
    pub fn concurrency(self, calls: usize) -> Self {
        self.with(Setting::Concurrency(calls))
    }

    /// Runs the events of one key one at a time and in order, through retries too. A slow key
    /// delays no other while a call is free and the queue has room.
    ///
    /// `key` runs under the queue's lock, so it must be quick and must not use the bus.
    pub fn ordered_by<K: Hash + Eq + Send + 'static>(
        self,
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> Self {
        self.with(Setting::OrderedBy(KeyOrder::new(key)))
    }

    /// Tries again in place after an error or a timeout, which keeps the order. `attempts` counts
    /// the first call. Permanent errors and panics are not retried.
    pub fn retry(self, attempts: u32, backoff: Backoff) -> Self {
        self.with(Setting::Retry(attempts, backoff))
    }

    /// Drops an async handler's future if one attempt takes longer than `limit`.
    pub fn timeout(self, limit: Duration) -> Self {
        self.with(Setting::Timeout(limit))
    }

    /// Publishes a copy of each event that finally fails, is dropped or is abandoned to `topic`, and then tells the
    /// failure hook as usual.
    ///
    /// That publish never waits: like the hook's, it goes over a full queue's capacity. It cannot loop, because
    /// a dead letter, and whatever handlers publish for it in turn, never becomes a dead letter again. What is
    /// abandoned when shutdown's grace runs out is too late to be published.
    pub fn dead_letters(self, topic: &Topic<T>) -> Self {
        self.with(Setting::DeadLetters(topic.clone()))
    }

    /// Says that its calls wait for a server outside this process, so that a long one is an outage, which a
    /// restart would not cure. `/healthz` then passes over its calls, and those of handlers that wait for room
    /// in its queue. Delivery is the same, and the calls' age is still in the snapshot and the metrics.
    pub fn waits_on_remote(self) -> Self {
        self.with(Setting::WaitsOnRemote)
    }

    /// Has each call take up to `max_events`, at most `max_wait` after the first of them arrived, or as soon
    /// after that as a call is free. It needs a concurrent lane.
    ///
    /// Options set before this apply: a filter to each event; retries, a timeout and concurrency to each batch.
    /// Each event gets its batch's outcome. A batch may be larger than the queue, and a flush or shutdown cuts
    /// its wait short.
    ///
    /// ```
    /// # use lanebus::{Backoff, Bus, Lane, Topic};
    /// # use std::time::Duration;
    /// # async fn upload(_: Vec<String>) -> std::io::Result<()> { Ok(()) }
    /// # const ALERTS: Topic<String> = Topic::new("alerts");
    /// # #[tokio::main] async fn main() -> Result<(), lanebus::Error> {
    /// # let bus = Bus::builder().lane(Lane::concurrent("output").topic(&ALERTS)).build()?;
    /// bus.consumer(&ALERTS, "uploader")
    ///     .retry(5, Backoff::exponential(Duration::from_secs(1)))
    ///     .batch(100, Duration::from_secs(2))
    ///     .handle_async(|alerts| async move { Ok(upload(alerts).await?) })?;
    /// # Ok(()) }
    /// ```
    pub fn batch(self, max_events: usize, max_wait: Duration) -> BatchBuilder<T> {
        let Self { core, topic, options } = self.with(Setting::Batch(max_events));
        BatchBuilder::new(core, topic, options, BatchLimits { max_events, max_wait })
    }

    /// Registers a sync handler. It runs on the blocking lane's thread, or on one of its own.
    pub fn handle(
        self,
        handler: impl FnMut(&T) -> Result<(), HandlerError> + Send + 'static,
    ) -> Result<Subscription, Error> {
        self.launch(Form::Handle)?.sync_handlers([handler])
    }

    /// Registers a sync handler that runs on [`concurrency`](Self::concurrency) threads.
    pub fn handle_parallel(
        self,
        handler: impl Fn(&T) -> Result<(), HandlerError> + Send + Sync + 'static,
    ) -> Result<Subscription, Error> {
        let launch = self.launch(Form::HandleParallel)?;
        let handler = Arc::new(handler);
        let handlers = std::iter::repeat_n(move |event: &T| handler(event), launch.workers());
        launch.sync_handlers(handlers)
    }

    /// Registers an async handler, which needs a tokio runtime. It runs on the blocking lane's
    /// thread, or as a task.
    pub fn handle_async<F>(
        self,
        handler: impl FnMut(T) -> F + Send + 'static,
    ) -> Result<Subscription, Error>
    where
        F: Future<Output = Result<(), HandlerError>> + Send + 'static,
    {
        let launch = self.launch(Form::HandleAsync)?;
        match launch.workers() {
            1 => launch.async_handlers([owning(handler)]),
            tasks => launch.async_handlers(std::iter::repeat_n(share(handler), tasks).map(owning)),
        }
    }

    /// Registers an async handler that owns state and borrows each event.
    pub fn handle_with(self, handler: impl Handler<T>) -> Result<Subscription, Error> {
        self.launch(Form::HandleWith)?.async_handlers([borrowing(handler)])
    }

    /// Registers a stream, which needs a concurrent lane.
    pub fn stream(self) -> Result<EventStream<T>, Error> {
        self.launch(Form::Stream)?.stream()
    }

    /// Registers a sync consumer that sends each event on, for threads that `select!` over the bus
    /// and their own channels.
    ///
    /// It unregisters at the first event after the receiver has gone. A cancel, or the end of
    /// shutdown's grace, interrupts a send that is stuck.
    pub fn forward_to(self, sender: crossbeam_channel::Sender<T>) -> Result<Subscription, Error> {
        self.launch(Form::ForwardTo)?.on_threads([sender], Forwarder::new)
    }

    fn with(mut self, setting: Setting<T>) -> Self {
        self.options.set(setting);
        self
    }

    fn launch(self, form: Form) -> Result<Launch<T>, Error> {
        Launch::new(self.core, &self.topic, self.options, form)
    }
}

impl<T> fmt::Debug for ConsumerBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConsumerBuilder")
            .field("topic", &self.topic)
            .field("name", &self.options.name())
            .finish_non_exhaustive()
    }
}
