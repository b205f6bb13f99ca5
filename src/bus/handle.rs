//! The public handles of a bus, and its builder.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;

use super::consumer::builder::ConsumerBuilder;
use super::consumer::component::ComponentBuilder;
use super::core::Core;
use super::event::Event;
use super::exposition;
use super::failure::{Failure, Hook};
use super::lane::config::Lane;
use super::publisher::Publisher;
use super::shutdown::{begin_drain, shutdown};
use super::shutdown_report::ShutdownReport;
use super::snapshot::Snapshot;
use super::topic::config::Topic;
use crate::channel::{ExecMode, block_on};
use crate::error::{Error, ErrorKind};
use crate::metrics;

/// An event bus. Clones are handles to the same one.
///
/// Dropping the last handle starts the drain of a [`shutdown`](Self::shutdown), with no deadline,
/// and never blocks. Publishers, streams and subscriptions do not keep a bus alive.
#[derive(Clone)]
pub struct Bus(Arc<Owner>);

struct Owner {
    core: Arc<Core>,
    _keeps_hook_alive: Option<Arc<Hook>>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        begin_drain(&self.core);
    }
}

impl Bus {
    /// Begins setting up a bus.
    pub fn builder() -> BusBuilder {
        BusBuilder::new()
    }

    /// A publisher for a declared topic. Keep it: this is where the topic is looked up.
    pub fn publisher<T: Event>(&self, topic: &Topic<T>) -> Result<Publisher<T>, Error> {
        let topic = self.0.core.topic(topic)?;
        Ok(Publisher::new(Arc::clone(&self.0.core), Arc::clone(topic)))
    }

    /// Begins setting up a consumer of a declared topic. Its name, which must be unique within the
    /// topic, appears in metrics, logs and reports.
    pub fn consumer<T: Event>(
        &self,
        topic: &Topic<T>,
        name: impl Into<String>,
    ) -> ConsumerBuilder<T> {
        ConsumerBuilder::new(Arc::clone(&self.0.core), topic.clone(), name.into())
    }

    /// Begins setting up a component: one state that takes the events of several topics, one call at a time.
    /// Its name must be unique among the bus's components, and among each of its topics' consumers.
    pub fn component<S: Send + 'static>(
        &self,
        name: impl Into<String>,
        state: S,
    ) -> ComponentBuilder<S> {
        ComponentBuilder::new(Arc::clone(&self.0.core), name.into(), state)
    }

    /// Waits until everything accepted before this call, and whatever its handlers published in
    /// turn, has been dealt with. Later traffic does not keep it waiting, and nor do streams. It cuts
    /// short the wait of a batch, and waits for a paused consumer to be resumed.
    ///
    /// Called from one of this bus's handlers, it fails at once rather than wait for itself.
    /// Cancelling it costs nothing.
    pub async fn flush(&self) -> Result<(), Error> {
        let context = self.0.core.context();
        if !context.caller().is_outside() {
            let message = "`flush` was called from a handler or hook of the same bus, and would \
                           wait for that call; flush from outside, or from a task that it spawns";
            return Err(Error::new(ErrorKind::WouldDeadlock, message));
        }
        context.epochs().flush().await;
        Ok(())
    }

    /// As [`flush`](Self::flush), but blocks this thread, which async consumers must not need.
    pub fn flush_blocking(&self) -> Result<(), Error> {
        block_on(self.flush())
    }

    /// Refuses outside publishers, still accepts what handlers publish, and drains.
    ///
    /// When `grace` runs out it cancels async calls, leaves stuck threads behind, reports each
    /// remaining delivery as abandoned, and returns. With several callers the earliest deadline
    /// wins. Called from a handler, it starts the drain and returns at once, not clean. Metrics can
    /// still be scraped afterwards.
    ///
    /// Once it has been polled, cancelling it stops neither the drain nor the deadline.
    pub async fn shutdown(&self, grace: Duration) -> ShutdownReport {
        shutdown(&self.0.core, grace, ExecMode::Task).await
    }

    /// As [`shutdown`](Self::shutdown), but blocks this thread, which async consumers must not need.
    pub fn shutdown_blocking(&self, grace: Duration) -> ShutdownReport {
        block_on(shutdown(&self.0.core, grace, ExecMode::Thread))
    }

    /// Resolves when shutdown begins. Cancelling it costs nothing.
    ///
    /// The future does not keep the bus alive, so a background task can wait on it to learn that
    /// the last handle has been dropped.
    pub fn closing(&self) -> impl Future<Output = ()> + Send + use<> {
        let lifecycle = Arc::clone(self.0.core.lifecycle());
        async move { lifecycle.closing().wait().await }
    }

    /// For handlers that need the bus: a captured `Bus` would keep it alive for ever.
    pub fn downgrade(&self) -> WeakBus {
        WeakBus(Arc::downgrade(&self.0))
    }

    /// A plain-data view of the lanes, topics and consumers, and of who publishes to whom.
    pub fn snapshot(&self) -> Snapshot {
        self.0.core.snapshot()
    }

    /// Has `registry` include this bus's metrics in each scrape. That does not keep the bus alive.
    ///
    /// Fails if the registry has another bus with the same
    /// [namespace](BusBuilder::metrics_namespace).
    pub fn register_metrics(&self, registry: &prometheus::Registry) -> Result<(), Error> {
        let core = Arc::clone(&self.0.core);
        metrics::register(
            registry,
            exposition::descs(core.metrics_prefix())?,
            move || exposition::families(core.metrics_prefix(), &core.snapshot()),
            "register a bus once, and give each bus its own `metrics_namespace`",
        )
    }

    /// The metrics in Prometheus's text format, for programs with no registry or with another
    /// metrics crate.
    pub fn metrics_text(&self) -> String {
        metrics::to_text(exposition::families(self.0.core.metrics_prefix(), &self.snapshot()))
    }
}

impl fmt::Debug for Bus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lanes: Vec<_> = self.0.core.lanes().iter().map(|lane| lane.name()).collect();
        f.debug_struct("Bus").field("lanes", &lanes).finish_non_exhaustive()
    }
}

/// A handle that does not keep a bus alive, from [`Bus::downgrade`].
#[derive(Debug, Clone)]
pub struct WeakBus(Weak<Owner>);

impl WeakBus {
    /// The bus, unless its last handle has been dropped.
    pub fn upgrade(&self) -> Option<Bus> {
        self.0.upgrade().map(Bus)
    }
}

/// A bus being set up, from [`Bus::builder`].
#[must_use]
pub struct BusBuilder {
    lanes: Vec<Lane>,
    metrics_namespace: String,
    runtime: Option<Handle>,
    hooks: Vec<Box<Hook>>,
}

impl BusBuilder {
    fn new() -> Self {
        Self {
            lanes: Vec::new(),
            metrics_namespace: String::new(),
            runtime: None,
            hooks: Vec::new(),
        }
    }

    /// Adds a lane, with its topics.
    pub fn lane(mut self, lane: Lane) -> Self {
        self.lanes.push(lane);
        self
    }

    /// Prefixes the bus's metrics: `"rox_sensor"` gives `rox_sensor_pubsub_…`. There is no prefix
    /// by default.
    pub fn metrics_namespace(mut self, prefix: impl Into<String>) -> Self {
        self.metrics_namespace = prefix.into();
        self
    }

    /// Where async handlers run. By default that is the runtime in which each is registered.
    pub fn runtime(mut self, handle: Handle) -> Self {
        self.runtime = Some(handle);
        self
    }

    /// Calls `hook`, after any added earlier, for each final failure, drop and abandoned delivery.
    ///
    /// It runs where the failure is found, possibly on several threads at once, and the time that
    /// it takes is outside the bus's promises about waiting. Its publishes count as a handler's and
    /// never wait: they go over a full queue's capacity. Failures of those events, and of what handlers
    /// publish for them in turn, are counted, but not passed back to it.
    pub fn on_failure(mut self, hook: impl Fn(&Failure<'_>) + Send + Sync + 'static) -> Self {
        self.hooks.push(Box::new(hook));
        self
    }

    /// Starts the bus, and a thread for each blocking lane. Fails if a name is repeated or unusable.
    pub fn build(self) -> Result<Bus, Error> {
        let hook = combine(self.hooks);
        let core = Core::new(self.lanes, &self.metrics_namespace, self.runtime, hook.as_ref())?;
        // If a thread cannot start, dropping this stops those that have.
        let bus = Bus(Arc::new(Owner { core: Arc::new(core), _keeps_hook_alive: hook }));
        let core = &bus.0.core;
        core.lanes().iter().try_for_each(|lane| lane.start(core.lifecycle()))?;
        let (lanes, topics) = (core.lanes().len(), core.topics().count());
        tracing::debug!(lanes, topics, "the bus has started");
        Ok(bus)
    }
}

fn combine(hooks: Vec<Box<Hook>>) -> Option<Arc<Hook>> {
    if hooks.is_empty() {
        return None;
    }
    Some(Arc::new(move |failure| {
        hooks.iter().for_each(|hook| crate::unwind::contain(|| hook(failure)));
    }))
}

impl fmt::Debug for BusBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BusBuilder").field("lanes", &self.lanes).finish_non_exhaustive()
    }
}
