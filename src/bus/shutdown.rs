//! Draining a bus, and giving up on it when the grace runs out.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::core::Core;
use super::queue::{Deferred, Remains};
use crate::channel::{Runs, block_on};
use crate::sync;

/// How long workers get to exit once the queues are closed. Those that are known to be stuck are not
/// waited for, so it is used up only by a blocked runtime, a slow hook or a slow `Drop`.
const EXIT_ALLOWANCE: Duration = Duration::from_millis(100);

/// How a shutdown went. Every caller gets the same report.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ShutdownReport {
    clean: bool,
    abandoned: u64,
    unread: u64,
    stuck_consumers: Vec<String>,
}

impl ShutdownReport {
    pub(super) fn new(remains: Remains, all_exited: bool) -> Self {
        Self {
            clean: all_exited && remains.abandoned == 0,
            abandoned: remains.abandoned,
            unread: remains.unread,
            stuck_consumers: remains.stuck_consumers,
        }
    }

    /// The drain ended in time, every handler has been dropped, and no thread or task is left.
    /// Unread events in streams do not count against that: they can still be read.
    pub fn is_clean(&self) -> bool {
        self.clean
    }

    /// Deliveries (events times consumers) given up when the grace ran out, running calls included.
    pub fn abandoned(&self) -> u64 {
        self.abandoned
    }

    /// Events that streams still held.
    pub fn unread(&self) -> u64 {
        self.unread
    }

    /// The names of the consumers that had a call running when the grace ran out.
    pub fn stuck_consumers(&self) -> &[String] {
        &self.stuck_consumers
    }
}

impl fmt::Display for ShutdownReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.clean { "clean" } else { "not clean" })?;
        write!(f, ", {} abandoned, {} unread", self.abandoned, self.unread)?;
        if !self.stuck_consumers.is_empty() {
            write!(f, ", stuck: {:?}", self.stuck_consumers)?;
        }
        Ok(())
    }
}

impl Core {
    /// Refuses outside publishers, and has the bus stop once nothing is left to do. Never blocks.
    pub(super) fn begin_drain(self: &Arc<Self>) {
        let first = self.lifecycle.begin_drain(|wakeups| {
            self.inlets().for_each(|inlet| inlet.begin_drain(wakeups));
        });
        if first {
            tracing::info!("the bus is draining");
            self.inlets().for_each(|inlet| inlet.close_finished_epochs());
            let (core, hook) = (Arc::clone(self), self.commons.hook());
            self.commons.epochs.when_idle(move || {
                core.stop();
                drop(hook);
            });
        }
    }

    /// Closes every queue, and abandons whatever is still in one.
    fn stop(&self) {
        let mut deferred = Deferred::default();
        let mut summary = Remains::default();
        let first = self.lifecycle.end_drain(|| {
            self.inlets().for_each(|inlet| inlet.stop(&mut summary, &mut deferred));
            summary.clone()
        });
        if !first {
            return;
        }
        drop(deferred);
        let Remains { abandoned, unread, stuck_consumers, .. } = summary;
        match abandoned {
            0 => tracing::info!(unread, "the bus has drained"),
            _ => tracing::warn!(abandoned, unread, ?stuck_consumers, "shutdown's grace ran out"),
        }
        self.lifecycle.reported();
    }

    /// Makes sure that there is a report by the end of `grace`, or just after.
    async fn enforce(&self, grace: Duration, runs: Runs) {
        let finished = &self.lifecycle.finished;
        if runs.within(grace, finished.wait()).await.is_some() {
            return;
        }
        self.stop();
        if runs.within(EXIT_ALLOWANCE, finished.wait()).await.is_none() {
            self.lifecycle.give_up();
        }
    }

    /// Enforces the grace whatever becomes of the caller.
    ///
    /// A bus with threads gets a thread for this: paused time would leap to the deadline while they
    /// were still at work.
    fn enforce_in_background(self: &Arc<Self>, grace: Duration) {
        if self.lifecycle.finished.is_set() {
            return;
        }
        match Handle::try_current() {
            Ok(runtime) if !self.lifecycle.has_had_threads() => {
                self.enforce_as_a_task(&runtime, grace);
            }
            _ => self.enforce_on_a_thread(grace),
        }
    }

    fn enforce_as_a_task(self: &Arc<Self>, runtime: &Handle, grace: Duration) {
        let deadline = tokio::time::Instant::now().into_std().checked_add(grace);
        if !self.lifecycle.bring_forward(Runs::AsTask, deadline) {
            return;
        }
        let deputy = Deputy { core: Arc::clone(self), grace, since: Instant::now() };
        self.lifecycle.spawn_watcher(runtime, async move {
            let deputy = deputy;
            deputy.core.enforce(grace, Runs::AsTask).await;
        });
    }

    fn enforce_on_a_thread(self: &Arc<Self>, grace: Duration) {
        if !self.lifecycle.bring_forward(Runs::OnThread, sync::now().checked_add(grace)) {
            return;
        }
        let core = Arc::clone(self);
        let enforce = move || block_on(core.enforce(grace, Runs::OnThread));
        if let Err(error) = self.lifecycle.spawn_thread("lanebus-shutdown", enforce) {
            tracing::error!(%error, "shutdown cannot wait for its grace");
            self.stop();
            self.lifecycle.give_up();
        }
    }

    pub(super) async fn shutdown(self: &Arc<Self>, grace: Duration, runs: Runs) -> ShutdownReport {
        let lifecycle = &self.lifecycle;
        let from_outside = self.commons.caller().is_outside();
        self.begin_drain();
        if !from_outside {
            self.enforce_in_background(grace);
            return ShutdownReport::new(Remains::default(), false);
        }
        match runs {
            Runs::OnThread => self.enforce(grace, runs).await,
            Runs::AsTask => {
                self.enforce_in_background(grace);
                lifecycle.finished.wait().await;
            }
        }
        let report = lifecycle.report().expect("the shutdown has finished");
        if report.is_clean() {
            lifecycle.join_threads();
            if runs == Runs::AsTask {
                runs.within(EXIT_ALLOWANCE, lifecycle.join_watchers()).await;
            }
        }
        report
    }
}

/// Hands the rest of the grace to a thread if the task that was keeping it loses its runtime.
struct Deputy {
    core: Arc<Core>,
    grace: Duration,
    since: Instant,
}

impl Drop for Deputy {
    fn drop(&mut self) {
        if !self.core.lifecycle.finished.is_set() {
            self.core.enforce_on_a_thread(self.grace.saturating_sub(self.since.elapsed()));
        }
    }
}
