//! The handle to some running watches.

use std::pin::Pin;
use std::sync::Arc;

use prometheus::Registry;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::error::{Error, ErrorKind};
use super::metrics;
use super::progress::{Progress, WatchState, WatchStatus};
use crate::common::collector::Registrations;

pub(super) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Feeds Kubernetes watches into a bus's topics.
///
/// Each watch lists its objects and then follows their changes. After any failure it backs off, lists
/// again, and removes what is gone. It runs until it is stopped, the last clone of this is dropped, or
/// the bus begins to shut down.
///
/// ```no_run
/// use lanebus::kubernetes::k8s_openapi::api::core::v1::Pod;
/// use lanebus::kubernetes::kube::{Api, Client};
/// use lanebus::kubernetes::{Watch, WatchEvent, Watcher};
/// use lanebus::{Bus, Lane, Topic};
///
/// const PODS: Topic<WatchEvent<Pod>> = Topic::new("pods");
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let bus = Bus::builder().lane(Lane::concurrent("cluster").topic(&PODS)).build()?;
/// bus.consumer(&PODS, "printer").handle(|event| Ok(println!("{event:?}")))?;
///
/// let pods = Watch::new("pods", Api::all(Client::try_default().await?));
/// let watcher = Watcher::builder(&bus).watch(pods, &PODS).start()?;
/// watcher.synced().await?;
/// # Ok(()) }
/// ```
#[must_use = "the watches stop when the watcher's last clone is dropped"]
#[derive(Debug, Clone)]
pub struct Watcher(Arc<Running>);

#[derive(Debug)]
struct Running {
    watches: Vec<Progress>,
    tasks: Vec<AbortHandle>,
    registrations: Registrations,
}

impl Watcher {
    pub(super) fn spawn(runtime: &Handle, watches: Vec<(Progress, Task)>) -> Self {
        let spawn = |(progress, task): (Progress, Task)| {
            let stopping = StopOnDrop(progress.clone());
            let task = runtime.spawn(async move {
                let _stopping = stopping;
                task.await;
            });
            (progress, task.abort_handle())
        };
        let (watches, tasks) = watches.into_iter().map(spawn).unzip();
        Self(Arc::new(Running { watches, tasks, registrations: Registrations::default() }))
    }

    /// Waits until each watch has published its first whole list. [`Bus::flush`](crate::Bus::flush)
    /// then waits for that to take effect.
    ///
    /// It waits through failures, so give it a timeout if you need one. Cancelling it costs nothing.
    ///
    /// # Errors
    ///
    /// If a watch stops first.
    pub async fn synced(&self) -> Result<(), Error> {
        for watch in &self.0.watches {
            watch.synced().await?;
        }
        Ok(())
    }

    /// As [`synced`](Self::synced), for the watch of this name alone. It is an error if there is none.
    pub async fn watch_synced(&self, name: &str) -> Result<(), Error> {
        let watch = self.0.watches.iter().find(|watch| watch.name() == name);
        watch
            .ok_or_else(|| Error::invalid_option(format!("no watch is named {name:?}")))?
            .synced()
            .await
    }

    /// How each watch stands, in the order that they were added.
    pub fn statuses(&self) -> Vec<WatchStatus> {
        self.0.watches.iter().map(Progress::status).collect()
    }

    /// Stops every watch, and waits until none can publish again. What they published stays.
    ///
    /// Once it has been polled, cancelling it gives up only the wait.
    pub async fn stop(&self) {
        self.0.tasks.iter().for_each(AbortHandle::abort);
        for watch in &self.0.watches {
            watch.stopped().await;
        }
    }

    /// Adds the `kubernetes_watch_…` metrics to a registry, until the watcher's last clone is dropped.
    ///
    /// # Errors
    ///
    /// If the registry already has a watch of the same name.
    pub fn register_metrics(&self, registry: &Registry) -> Result<(), Error> {
        let descs = metrics::register(registry, self.0.watches.clone()).map_err(|error| {
            Error::new(ErrorKind::Metrics, format!("cannot register the watches' metrics: {error}"))
        })?;
        self.0.registrations.add(registry, descs);
        Ok(())
    }

    /// These do not keep the watches running.
    #[cfg(feature = "http")]
    pub(crate) fn progress(&self) -> &[Progress] {
        &self.0.watches
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.iter().for_each(AbortHandle::abort);
    }
}

/// A watch must not look current after its task is gone, whether by a panic or with its runtime.
struct StopOnDrop(Progress);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.set_state(WatchState::Stopped);
    }
}
