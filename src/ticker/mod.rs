//! The retry ticker.

mod builder;
mod control;
mod job;
#[cfg(all(test, lanebus_loom))]
mod models;
mod run;
mod tick;

use std::fmt;
use std::sync::{Arc, Weak};

pub use builder::RetryTickerBuilder;
pub use tick::{StopReason, Tick, TickReason};

use crate::bus::CarriedTicker;
use crate::channel::block_on;
use crate::common::collector::Registrations;
use crate::error::Error;
use crate::metrics::{self, TickerSnapshot};
use control::Control;

/// Runs a job again and again, and backs off while it fails. Dropping the last clone stops it.
///
/// The first tick is immediate, and ticks never overlap. Success resets the backoff and waits the
/// time that the tick returned. An error, a timeout or a panic waits the next backoff step, and a
/// permanent error stops the ticker. Its methods are safe in any order, from any thread, and from
/// inside the tick.
///
/// ```
/// use lanebus::{Backoff, RetryTicker};
/// use std::time::Duration;
///
/// # async fn report_health() -> std::io::Result<()> { Ok(()) }
/// # #[tokio::main] async fn main() -> Result<(), lanebus::Error> {
/// let ticker = RetryTicker::builder("health")
///     .timeout(Duration::from_secs(10))
///     .backoff(Backoff::exponential(Duration::from_secs(1)).jitter(0.1))
///     .start(|| async {
///         report_health().await?;
///         Ok(Duration::from_secs(60))
///     })?;
///
/// ticker.trigger();
/// ticker.stop().await;
/// # Ok(()) }
/// ```
#[must_use = "a ticker stops when its last clone is dropped"]
#[derive(Clone)]
pub struct RetryTicker(Arc<Owner>);

struct Owner {
    control: Arc<Control>,
    task: tokio::task::Id,
    registrations: Registrations,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.control.stop(&StopReason::Requested);
    }
}

impl RetryTicker {
    /// Begins setting up a ticker. Its name labels its metrics and logs.
    pub fn builder(name: impl Into<String>) -> RetryTickerBuilder {
        RetryTickerBuilder::new(name.into())
    }

    /// Asks for a tick now, and never waits. Any number of triggers during a tick give exactly one
    /// more. A trigger cuts neither a failure's backoff nor a pause short.
    pub fn trigger(&self) {
        self.0.control.trigger();
    }

    /// Cancels a running tick, and starts none until [`resume`](Self::resume). It is for an agent
    /// that has gone offline.
    pub fn pause(&self) {
        self.0.control.pause();
    }

    /// If paused, ticks at once with the backoff reset.
    pub fn resume(&self) {
        self.0.control.resume();
    }

    /// Cancels a running tick; when this returns, none is running and none will start. Called from
    /// inside the tick, it returns at once, and the tick is cancelled when it next waits.
    ///
    /// Once it has been polled, cancelling it gives up only the wait.
    pub async fn stop(&self) {
        self.0.control.stop(&StopReason::Requested);
        if tokio::task::try_id() != Some(self.0.task) {
            self.0.control.finished.wait().await;
        }
    }

    /// As [`stop`](Self::stop), but blocks this thread, which the ticker's task must not need.
    pub fn stop_blocking(&self) {
        block_on(self.stop());
    }

    /// Whether it has been stopped, for any reason.
    pub fn is_stopped(&self) -> bool {
        self.0.control.stop_reason().is_some()
    }

    /// Waits until it has stopped, and says why. Cancelling it costs nothing.
    pub async fn stopped(&self) -> StopReason {
        self.0.control.finished.wait().await;
        self.0.control.stop_reason().expect("given before the task finishes")
    }

    /// For code that watches or steers the ticker but must not keep it running, such as its own job.
    pub fn downgrade(&self) -> WeakRetryTicker {
        WeakRetryTicker(Arc::downgrade(&self.0))
    }

    /// Its state, its counts and the time of its next tick.
    pub fn snapshot(&self) -> TickerSnapshot {
        self.0.control.snapshot()
    }

    /// Has `registry` include this ticker's metrics in each scrape, until its last clone is dropped. A
    /// ticker that drives a consumer needs no such call where its bus is registered.
    pub fn register_metrics(&self, registry: &prometheus::Registry) -> Result<(), Error> {
        let control = Arc::clone(&self.0.control);
        let descs = metrics::ticker_descs(&control.name)?;
        metrics::register(
            registry,
            descs.clone(),
            move || metrics::ticker_families("", &[control.snapshot()]),
            "give each ticker its own name, and register it once, alone or through its bus",
        )?;
        self.0.registrations.add(registry, descs);
        Ok(())
    }
}

impl fmt::Debug for RetryTicker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RetryTicker").field(&self.0.control.name).finish()
    }
}

/// A handle that does not keep a ticker running, from [`RetryTicker::downgrade`].
#[derive(Debug, Clone)]
pub struct WeakRetryTicker(Weak<Owner>);

impl WeakRetryTicker {
    /// The ticker, unless its last clone has been dropped.
    pub fn upgrade(&self) -> Option<RetryTicker> {
        self.0.upgrade().map(RetryTicker)
    }
}
