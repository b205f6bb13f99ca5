//! Draining a bus, and giving up on it when the grace runs out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, RuntimeFlavor};

use super::component_control::UnfinishedJobs;
use super::components::Early;
use super::core::Core;
use super::epoch::DrainEnd;
use super::failure::Hook;
use super::shutdown_report::{ShutdownReport, ShutdownTally};
use crate::channel::{ExecMode, Wakeups, block_on};
use crate::error::Error;
use crate::unwind;

/// How long workers get to exit once the queues are closed. Those that are known to be stuck are not
/// waited for, so it is used up only by a blocked runtime, a slow hook or a slow `Drop`.
const EXIT_ALLOWANCE: Duration = Duration::from_millis(100);

pub(super) async fn shutdown(core: &Arc<Core>, grace: Duration, mode: ExecMode) -> ShutdownReport {
    let lifecycle = core.lifecycle();
    let from_outside = core.context().caller().is_outside();
    begin_drain(core);
    if !from_outside {
        enforce_in_background(core, grace, mode);
        return ShutdownReport::new(ShutdownTally::default(), false);
    }
    match mode {
        ExecMode::Thread => {
            core.context().deadline().bring_forward(mode, grace);
            enforce(core, grace, mode).await;
        }
        ExecMode::Task => {
            enforce_in_background(core, grace, mode);
            lifecycle.finished().wait().await;
        }
    }
    let report = lifecycle.report().expect("the shutdown has finished");
    if report.is_clean() {
        if mode == ExecMode::Task {
            lifecycle.join_watchers(EXIT_ALLOWANCE).await;
        }
        lifecycle.join_threads();
    }
    report
}

/// Refuses outside publishers, and has the bus stop once nothing is left to do. Never blocks.
pub(super) fn begin_drain(core: &Arc<Core>) {
    let is_first = core.lifecycle().begin_drain(|wakeups| {
        // The report is of the drain alone.
        core.context().take_abandoned_early();
        core.topics().for_each(|topic| topic.begin_drain(wakeups));
    });
    if is_first {
        tracing::info!("the bus is draining");
        let (epochs, hook) = (core.context().epochs(), core.context().hook());
        let guard = core.components().begin_drain(|| epochs.extend());
        let next = if guard.is_some() { Stage::FinishComponent } else { Stage::Stop };
        when_drained(Arc::clone(core), hook, next);
    }
}

/// What a drain does when nothing is left in it.
#[derive(Clone, Copy)]
enum Stage {
    FinishComponent,
    Stop,
}

/// Components finish one at a time, and what each publishes is drained before the next does. The
/// hook is kept alive until the stop has made its reports.
fn when_drained(core: Arc<Core>, hook: Option<Arc<Hook>>, stage: Stage) {
    let epochs = Arc::clone(core.context().epochs());
    epochs.drain(move |end| match (stage, end) {
        (Stage::FinishComponent, DrainEnd::Drained) => {
            let guard = core.context().epochs().extend();
            let has_begun =
                core.components().finish_next(&core.topics().collect::<Vec<_>>(), &guard);
            when_drained(core, hook, if has_begun { stage } else { Stage::Stop });
        }
        _ => {
            stop(&core);
            drop(hook);
        }
    });
}

/// Closes every queue, and abandons whatever is still in one.
fn stop(core: &Core) {
    let mut wakeups = Wakeups::default();
    let (mut tally, mut abandoned) = (ShutdownTally::default(), Vec::new());
    let (mut retained, mut queues, mut unfinished) = (Vec::new(), Vec::new(), Vec::new());
    let is_first = core.lifecycle().end_drain(|| {
        retained.extend(core.topics().map(|topic| topic.stop(&mut tally, &mut wakeups)));
        queues.extend(core.lanes().iter().flat_map(|lane| lane.queues()));
        abandoned.extend(queues.iter().filter_map(|queue| queue.stop(&mut tally, &mut wakeups)));
        unfinished = core.components().stop(&mut tally, &mut wakeups);
        tally.add_abandoned(core.context().take_abandoned_early());
        if core.context().deadline().overdue_by() > Some(EXIT_ALLOWANCE) {
            tally.set_late();
        }
        tally.clone()
    });
    if !is_first {
        return;
    }
    drop(wakeups);
    abandoned.into_iter().for_each(|abandoned| abandoned.report(core.context()));
    unfinished.into_iter().for_each(UnfinishedJobs::report);
    core.lifecycle().abandoned_reported().set();
    retained.into_iter().for_each(unwind::discard);
    queues.into_iter().for_each(unwind::discard);
    core.context().epochs().abandon();
    tally.log();
    core.lifecycle().await_exits();
}

/// Makes sure that there is a report by the end of `grace`, or just after.
async fn enforce(core: &Core, grace: Duration, mode: ExecMode) {
    let finished = core.lifecycle().finished();
    let began = mode.now();
    let has_finished_by = async |time: Duration| {
        let left = time.saturating_sub(mode.now().saturating_duration_since(began));
        mode.within(left, finished.wait()).await.is_some()
    };
    // A consumer that is stuck must not cost every component its `on_finish`. It looks again and again, since
    // each that finishes may free the next.
    let steps = (75..90).map(|percent| (percent, Early::Unfed)).chain([(90, Early::All)]);
    for (percent, which) in steps {
        if !core.components().any_awaits_turn() || has_finished_by(grace / 100 * percent).await {
            break;
        }
        let topics: Vec<_> = core.topics().collect();
        core.components().finish_early(which, &topics, || core.context().epochs().extend());
    }
    if has_finished_by(grace).await {
        return;
    }
    stop(core);
    // Another caller may have got there first, and the process may exit when this one returns.
    core.lifecycle().abandoned_reported().wait().await;
    if mode.within(EXIT_ALLOWANCE, finished.wait()).await.is_none() {
        core.lifecycle().give_up();
    }
}

/// Enforces the grace whatever becomes of the caller.
///
/// That takes a thread, since one blocked worker can stop all of a runtime's timers. But only a task can
/// follow paused time, which a current-thread runtime may have. If the bus has threads, that would leap
/// to the deadline while they were still at work.
fn enforce_in_background(core: &Arc<Core>, grace: Duration, mode: ExecMode) {
    if core.lifecycle().finished().is_set() {
        return;
    }
    let runtime = Handle::try_current().ok();
    if let Some(runtime) = &runtime
        && mode == ExecMode::Task
        && runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
        && !core.lifecycle().has_had_threads()
    {
        enforce_as_task(core, runtime, grace);
    } else if core.context().deadline().bring_forward(ExecMode::Thread, grace)
        && let Err(error) = enforce_on_thread(core, grace)
    {
        match runtime {
            Some(runtime) => enforce_as_task(core, &runtime, grace),
            None => stop_at_once(core, &error),
        }
    }
}

fn enforce_as_task(core: &Arc<Core>, runtime: &Handle, grace: Duration) {
    if !core.context().deadline().bring_forward(ExecMode::Task, grace) {
        return;
    }
    let fallback = ThreadFallback { core: Arc::clone(core), grace, since: Instant::now() };
    let began = ExecMode::Task.now();
    core.lifecycle().spawn_watcher(runtime, async move {
        let (fallback, passed) = (fallback, ExecMode::Task.now().saturating_duration_since(began));
        enforce(&fallback.core, grace.saturating_sub(passed), ExecMode::Task).await;
    });
}

fn enforce_on_thread(core: &Arc<Core>, grace: Duration) -> Result<(), Error> {
    let for_thread = Arc::clone(core);
    let keep_deadline = move || block_on(enforce(&for_thread, grace, ExecMode::Thread));
    core.lifecycle().spawn_thread("lanebus-shutdown", keep_deadline)
}

fn stop_at_once(core: &Core, error: &Error) {
    tracing::error!(%error, "shutdown cannot wait for its grace");
    stop(core);
    core.lifecycle().give_up();
}

/// Hands the rest of the grace to a thread if the task that was keeping it loses its runtime.
struct ThreadFallback {
    core: Arc<Core>,
    grace: Duration,
    since: Instant,
}

impl Drop for ThreadFallback {
    fn drop(&mut self) {
        if !self.core.lifecycle().finished().is_set()
            && let Err(error) =
                enforce_on_thread(&self.core, self.grace.saturating_sub(self.since.elapsed()))
        {
            stop_at_once(&self.core, &error);
        }
    }
}
