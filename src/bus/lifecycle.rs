//! How far a bus is through its shutdown, and which of its threads and tasks are left.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use super::shutdown_report::{ShutdownReport, ShutdownTally};
use super::snapshot::BusState;
use crate::channel::{ExecMode, Latch, Wakeups, block_within};
use crate::error::{Error, ErrorKind};
use crate::sync::{self, JoinHandle, Mutex};

#[derive(Default)]
pub(crate) struct Lifecycle {
    closing: Latch,
    abandoned_reported: Latch,
    finished: Latch,
    state: Mutex<State>,
    /// Locked while they are joined, so that a second caller of shutdown waits for that too.
    threads: Mutex<Vec<JoinHandle<()>>>,
    watchers: Mutex<Vec<tokio::task::JoinHandle<()>>>,
}

#[derive(Default)]
struct State {
    stage: Stage,
    workers: usize,
    has_had_threads: bool,
}

#[derive(Default)]
enum Stage {
    #[default]
    Running,
    Draining,
    /// The queues are closed, and what they held is being reported.
    Reporting(ShutdownTally),
    /// Only the workers' exits are left.
    AwaitingExits(ShutdownTally),
    Finished(ShutdownReport),
}

impl Lifecycle {
    /// Set when outside publishers are refused.
    pub(crate) fn closing(&self) -> &Latch {
        &self.closing
    }

    /// Set when the hook has been told of all that the stop abandoned.
    pub(crate) fn abandoned_reported(&self) -> &Latch {
        &self.abandoned_reported
    }

    /// Set when there is a report.
    pub(crate) fn finished(&self) -> &Latch {
        &self.finished
    }

    pub(crate) fn state(&self) -> BusState {
        match self.state.lock().stage {
            Stage::Running => BusState::Running,
            Stage::Draining => BusState::Draining,
            _ => BusState::Stopped,
        }
    }

    /// Runs `refuse_outsiders` and is true, for the first caller. Others wait until that is done.
    pub(crate) fn begin_drain(&self, refuse_outsiders: impl FnOnce(&mut Wakeups)) -> bool {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        if !matches!(state.stage, Stage::Running) {
            return false;
        }
        state.stage = Stage::Draining;
        refuse_outsiders(&mut wakeups);
        self.closing.set_with(&mut wakeups);
        true
    }

    /// Runs `work`, during which no drain can begin.
    pub(crate) fn without_change<R>(&self, work: impl FnOnce() -> R) -> R {
        let _state = self.state.lock();
        work()
    }

    /// Runs `close_queues` and is true, for the first caller, who must then call [`Self::await_exits`].
    pub(crate) fn end_drain(&self, close_queues: impl FnOnce() -> ShutdownTally) -> bool {
        let mut state = self.state.lock();
        let first = matches!(state.stage, Stage::Draining);
        if first {
            state.stage = Stage::Reporting(close_queues());
        }
        first
    }

    pub(crate) fn await_exits(&self) {
        self.change(|state| {
            if let Stage::Reporting(tally) = &mut state.stage {
                state.stage = Stage::AwaitingExits(mem::take(tally));
            }
        });
    }

    /// Makes the report now, whoever is left.
    pub(crate) fn give_up(&self) {
        self.change(|state| {
            if let Stage::Reporting(tally) | Stage::AwaitingExits(tally) = &mut state.stage {
                state.stage = Stage::Finished(ShutdownReport::new(mem::take(tally), false));
            }
        });
    }

    pub(crate) fn report(&self) -> Option<ShutdownReport> {
        match &self.state.lock().stage {
            Stage::Finished(report) => Some(report.clone()),
            _ => None,
        }
    }

    /// Finishes as soon as only stuck threads are left.
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut wakeups = Wakeups::default();
        let state = &mut *self.state.lock();
        change(state);
        if let Stage::AwaitingExits(tally) = &mut state.stage
            && state.workers <= tally.stuck_threads()
        {
            let report = ShutdownReport::new(mem::take(tally), state.workers == 0);
            state.stage = Stage::Finished(report);
        }
        if matches!(state.stage, Stage::Finished(_)) {
            self.finished.set_with(&mut wakeups);
        }
    }

    pub(crate) fn count_worker(self: &Arc<Self>) -> WorkerGuard {
        self.state.lock().workers += 1;
        WorkerGuard(Arc::clone(self))
    }

    pub(crate) fn has_had_threads(&self) -> bool {
        self.state.lock().has_had_threads
    }

    /// Starts a thread that shutdown waits for.
    pub(crate) fn spawn_worker_thread(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        let counted = self.count_worker();
        self.spawn_thread(name, move || {
            work();
            drop(counted);
        })
    }

    pub(crate) fn spawn_thread(
        &self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        let thread = sync::spawn(name, work).map_err(|error| {
            let message = format!("cannot start thread {name:?}: {error}; raise the thread limit");
            Error::new(ErrorKind::Spawn, message)
        })?;
        self.state.lock().has_had_threads = true;
        let mut threads = self.threads.lock();
        // Joined, not just forgotten: it may still be dropping its thread-locals.
        for ended in threads.extract_if(.., |thread| sync::has_ended(thread)) {
            let _ = ended.join();
        }
        threads.push(thread);
        Ok(())
    }

    /// For tasks that run none of a consumer's code. Unlike workers, they cannot hold up a shutdown
    /// by sitting on a runtime that nobody drives.
    pub(crate) fn spawn_watcher(
        &self,
        runtime: &Handle,
        watch: impl Future<Output = ()> + Send + 'static,
    ) {
        let watcher = runtime.spawn(watch);
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| !watcher.is_finished());
        watchers.push(watcher);
    }

    /// For after a clean finish, when each thread has only to return.
    pub(crate) fn join_threads(&self) {
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
    }

    /// Gives up after `limit`. Call it before [`Self::join_threads`].
    pub(crate) async fn join_watchers(&self, limit: Duration) {
        let mut watchers = mem::take(&mut *self.watchers.lock());
        watchers.retain(|watcher| !watcher.is_finished());
        let (is_any_left, over) = (!watchers.is_empty(), Arc::new(Latch::default()));
        let join = async {
            for watcher in watchers {
                let _ = watcher.await;
            }
        };
        // A runtime that is too blocked to run them fires no timer either.
        let for_thread = Arc::clone(&over);
        let keep_limit = move || {
            block_within(limit, for_thread.wait());
            for_thread.set();
        };
        if is_any_left
            && self.has_had_threads()
            && self.spawn_thread("lanebus-shutdown", keep_limit).is_ok()
        {
            over.interrupts(join).await;
            over.set();
        } else {
            ExecMode::Task.within(limit, join).await;
        }
    }
}

/// A worker that shutdown waits for. Drop it after the worker's handlers.
pub(crate) struct WorkerGuard(Arc<Lifecycle>);

impl Drop for WorkerGuard {
    fn drop(&mut self) {
        self.0.change(|state| state.workers -= 1);
    }
}
