//! The bus: topics, lanes, publishers, consumers and shutdown.

mod builder;
mod caller;
mod consumer;
mod core;
mod cycles;
mod epoch;
mod exposition;
mod failure;
mod id;
mod key;
mod lane;
mod lifecycle;
mod mermaid;
#[cfg(all(test, lanebus_loom))]
mod models;
mod parts;
mod publish_error;
mod publisher;
mod queue;
mod receipt;
mod route;
mod shutdown;
pub mod snapshot;
mod submit;
mod topic;

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use builder::BusBuilder;
pub use consumer::{ConsumerBuilder, EventStream, Handler, Subscription};
pub use failure::{Failure, FailureKind};
pub use lane::{Lane, Overflow};
pub use publish_error::{PublishError, PublishErrorKind};
pub use publisher::Publisher;
pub use receipt::Receipt;
pub use shutdown::ShutdownReport;
pub use topic::{Event, Topic, TopicConfig};

pub(crate) use self::core::CarriedTicker;
use self::core::Core;
use crate::channel::{Runs, block_on};
use crate::common::log_limit;
use crate::error::{Error, ErrorKind};
use crate::metrics;
use snapshot::Snapshot;

/// An event bus. Clones are handles to the same one.
///
/// Dropping the last handle starts the drain of a [`shutdown`](Self::shutdown), with no deadline,
/// and never blocks. Publishers, streams and subscriptions do not keep a bus alive.
#[derive(Clone)]
pub struct Bus(Arc<Owner>);

struct Owner {
    core: Arc<Core>,
    _keeps_hook_alive: Option<Arc<failure::Hook>>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.core.begin_drain();
    }
}

impl Bus {
    /// Begins setting up a bus.
    pub fn builder() -> BusBuilder {
        BusBuilder::new()
    }

    /// A publisher for a declared topic. Keep it: this is where the topic is looked up.
    pub fn publisher<T: Event>(&self, topic: &Topic<T>) -> Result<Publisher<T>, Error> {
        let route = self.0.core.route(topic)?;
        Ok(Publisher::new(Arc::clone(&self.0.core), Arc::clone(route)))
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

    /// Waits until everything accepted before this call, and whatever its handlers published in
    /// turn, has been dealt with. Later traffic does not keep it waiting, and nor do streams.
    ///
    /// Called from one of this bus's handlers, it fails at once rather than wait for itself.
    /// It looks at each of the bus's queues once. Cancelling it costs nothing.
    pub async fn flush(&self) -> Result<(), Error> {
        let core = &self.0.core;
        if !core.commons.caller().is_outside() {
            let message = "`flush` was called from a handler or hook of the same bus, and would \
                           wait for that call; flush from outside, or from a task that it spawns";
            return Err(Error::new(ErrorKind::WouldDeadlock, message));
        }
        core.flush().await;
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
        self.0.core.shutdown(grace, Runs::AsTask).await
    }

    /// As [`shutdown`](Self::shutdown), but blocks this thread, which async consumers must not need.
    pub fn shutdown_blocking(&self, grace: Duration) -> ShutdownReport {
        block_on(self.0.core.shutdown(grace, Runs::OnThread))
    }

    /// Resolves when shutdown begins. Cancelling it costs nothing.
    ///
    /// The future does not keep the bus alive, so a background task can wait on it to learn that
    /// the last handle has been dropped.
    pub fn closing(&self) -> impl Future<Output = ()> + Send + use<> {
        let lifecycle = Arc::clone(&self.0.core.lifecycle);
        async move { lifecycle.closing.wait().await }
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
            exposition::descs(&core.metrics_prefix)?,
            move || exposition::families(&core.metrics_prefix, &core.snapshot()),
            "register a bus once, and give each bus its own `metrics_namespace`",
        )
    }

    /// The metrics in Prometheus's text format, for programs with no registry or with another
    /// metrics crate.
    pub fn metrics_text(&self) -> String {
        metrics::to_text(exposition::families(&self.0.core.metrics_prefix, &self.snapshot()))
    }
}

impl fmt::Debug for Bus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lanes: Vec<_> = self.0.core.lanes.iter().map(|lane| &lane.settings.name).collect();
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
