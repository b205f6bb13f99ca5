//! What a component's task shares with its subscription and with shutdown.
//!
//! A *job* is a call that has no event: one made by `every`, or by `on_finish`.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::consumer_info::ConsumerInfo;
use super::epoch::{Epoch, EpochGuard};
use super::failure::FailureKind;
use super::id::ConsumerId;
use super::queue::header::{Header, Metadata};
use super::queue::reporting::report;
use super::shutdown_report::ShutdownTally;
use super::snapshot::ComponentSnapshot;
use super::topic::active::ActiveTopic;
use crate::channel::Wakeups;
use crate::error::HandlerError;
use crate::metrics::{Counts, Moment, Operation};
use crate::sync::Mutex;

pub(crate) struct ComponentControl {
    /// Stands for its jobs, as a consumer of no topic.
    info: Arc<ConsumerInfo>,
    /// Each with the consumer that the component is there.
    topics: Vec<(Arc<ActiveTopic>, ConsumerId)>,
    state: Mutex<State>,
}

/// What the task is to do.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Orders {
    pub(crate) is_paused: bool,
    pub(crate) is_draining: bool,
    pub(crate) is_cancelled: bool,
    /// It is to run `on_finish` as soon as it has no event.
    pub(crate) must_finish: bool,
    /// So that a pause and a resume together are still a change.
    changes: u64,
}

impl Orders {
    pub(crate) fn allow_periodic_jobs(self) -> bool {
        !(self.is_paused || self.is_draining || self.is_cancelled)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum JobKind {
    Periodic,
    Finish,
}

#[derive(Default)]
struct State {
    orders: Orders,
    task: Option<Waker>,
    /// It has an `on_finish`, which has not ended.
    owes_finish: bool,
    running: Option<(JobKind, Moment)>,
    /// They hold up the drain, for the job that was running when that began and for `on_finish`.
    job_guard: Option<EpochGuard>,
    finish_guard: Option<EpochGuard>,
    /// A job has been abandoned since the drain began.
    is_unfinished: bool,
    jobs: Counts,
}

/// For its task.
impl ComponentControl {
    pub(crate) fn orders(&self) -> Orders {
        self.state.lock().orders
    }

    pub(crate) async fn orders_differ_from(&self, known: Orders) {
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let mut state = self.state.lock();
            if state.orders != known {
                return Poll::Ready(());
            }
            state.task.replace(cx.waker().clone()).into_iter().for_each(|it| wakeups.discard(it));
            Poll::Pending
        })
        .await;
    }

    /// It is false if the job is not to run.
    pub(crate) fn begin_job(&self, kind: JobKind) -> bool {
        let mut state = self.state.lock();
        let may_run = match kind {
            JobKind::Periodic => state.orders.allow_periodic_jobs(),
            JobKind::Finish => state.owes_finish,
        };
        state.running = may_run.then(|| (kind, self.info.topic().bus().clock().now()));
        may_run
    }

    /// Records and reports how the job ended, unless a shutdown has done that.
    pub(crate) fn end_job(&self, operation: Operation, error: Option<&HandlerError>) {
        let mut state = self.state.lock();
        let Some((kind, _)) = state.running.take() else { return };
        state.jobs.add(operation, 1);
        state.is_unfinished |= operation == Operation::Abandoned;
        state.owes_finish &= kind != JobKind::Finish;
        let finish_guard = state.finish_guard.take_if(|_| kind == JobKind::Finish);
        // A drain that begins now must wait for the report too.
        let epochs = self.info.topic().bus().epochs();
        let failure = FailureKind::of(operation);
        let _guards =
            (state.job_guard.take(), finish_guard, failure.map(|_| epochs.guard(epochs.current())));
        drop(state);
        failure.inspect(|&kind| report_job(&self.info, kind, error));
    }
}

/// For its subscription, and for shutdown.
impl ComponentControl {
    pub(crate) fn new(
        info: Arc<ConsumerInfo>,
        topics: Vec<(Arc<ActiveTopic>, ConsumerId)>,
        has_finish: bool,
    ) -> Self {
        Self {
            info,
            topics,
            state: Mutex::new(State { owes_finish: has_finish, ..State::default() }),
        }
    }

    pub(crate) fn info(&self) -> &Arc<ConsumerInfo> {
        &self.info
    }

    /// The IDs under which its calls publish. Its jobs use the first.
    pub(crate) fn consumers(&self) -> impl Iterator<Item = ConsumerId> {
        self.topics.iter().map(|&(_, consumer)| consumer).chain([self.info.id()])
    }

    /// The higher, the likelier it is to have had its last event: a topic that has had none may be one that
    /// another component publishes to only as it finishes.
    pub(crate) fn likelihood_of_being_done(&self) -> impl Ord + use<> {
        let mut used = self.topics.iter().map(|(topic, _)| topic.has_had_events());
        (self.topics.is_empty(), used.clone().all(|it| it), used.any(|it| it))
    }

    pub(crate) fn is_running_job(&self) -> bool {
        self.state.lock().running.is_some()
    }

    /// Whether it is running a job, or has been told to finish and has yet to.
    pub(crate) fn is_busy(&self) -> bool {
        let state = self.state.lock();
        state.running.is_some() || state.finish_guard.is_some()
    }

    pub(crate) fn set_paused(&self, is_paused: bool, wakeups: &mut Wakeups) {
        self.order(wakeups, |state| state.orders.is_paused = is_paused);
    }

    pub(crate) fn cancel(&self) {
        self.order(&mut Wakeups::default(), |state| state.orders.is_cancelled = true);
    }

    /// For one that has failed to start, and so has nothing to finish.
    pub(crate) fn withdraw(&self) {
        let mut state = self.state.lock();
        (state.owes_finish, state.orders.is_cancelled) = (false, true);
        let _guard = state.finish_guard.take();
        drop(state);
    }

    /// No periodic job begins after this, and one that is running gets a copy of `guard`.
    pub(crate) fn begin_drain(&self, guard: &EpochGuard, wakeups: &mut Wakeups) {
        self.order(wakeups, |state| {
            state.orders.is_draining = true;
            state.job_guard = state.running.map(|_| guard.clone());
        });
    }

    /// Whether it has an `on_finish` that shutdown has not asked for yet.
    pub(crate) fn awaits_turn(&self) -> bool {
        let state = self.state.lock();
        state.owes_finish && !state.orders.must_finish
    }

    /// If it [awaits its turn](Self::awaits_turn), it gets a copy of `guard` until it has finished.
    pub(crate) fn finish(&self, guard: &EpochGuard) {
        self.order(&mut Wakeups::default(), |state| {
            if state.owes_finish && !mem::replace(&mut state.orders.must_finish, true) {
                state.finish_guard = Some(guard.clone());
            }
        });
    }

    /// Counts its running job and its `on_finish` as abandoned, and ends its task.
    pub(crate) fn abandon(
        &self,
        tally: &mut ShutdownTally,
        wakeups: &mut Wakeups,
    ) -> UnfinishedJobs {
        let mut state = self.state.lock();
        let is_periodic_running = state.running.take().is_some_and(|it| it.0 == JobKind::Periodic);
        let jobs = u64::from(is_periodic_running) + u64::from(mem::take(&mut state.owes_finish));
        state.jobs.add(Operation::Abandoned, jobs);
        state.is_unfinished |= jobs > 0;
        if state.is_unfinished {
            tally.add_stuck(&self.info);
        }
        state.task.take().into_iter().for_each(|it| wakeups.discard(it));
        self.info.abort(wakeups);
        let _guards = [state.job_guard.take(), state.finish_guard.take()];
        UnfinishedJobs { component: Arc::clone(&self.info), jobs, _guards }
    }

    pub(crate) fn is_unfinished(&self) -> bool {
        self.state.lock().is_unfinished
    }

    pub(crate) fn snapshot(&self) -> ComponentSnapshot {
        let (state, clock) = (self.state.lock(), self.info.topic().bus().clock());
        ComponentSnapshot {
            name: self.info.name().to_owned(),
            topics: self.topics.iter().map(|(topic, _)| topic.info().name().to_owned()).collect(),
            is_paused: state.orders.is_paused,
            jobs: state.jobs.clone(),
            job_running_for: state.running.map(|(_, began)| clock.since(began)),
        }
    }

    fn order(&self, wakeups: &mut Wakeups, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.orders.changes += 1;
        state.task.take().into_iter().for_each(|task| wakeups.wake(task));
    }
}

/// Jobs that have been counted as abandoned, and are to be reported after the unlock.
pub(crate) struct UnfinishedJobs {
    component: Arc<ConsumerInfo>,
    jobs: u64,
    _guards: [Option<EpochGuard>; 2],
}

impl UnfinishedJobs {
    pub(crate) fn report(self) {
        (0..self.jobs).for_each(|_| report_job(&self.component, FailureKind::Abandoned, None));
    }
}

fn report_job(component: &ConsumerInfo, kind: FailureKind, error: Option<&HandlerError>) {
    let header = Header::new(Metadata::default().accepted(0, Epoch::LATEST), None);
    report(kind, component.topic(), Some(component), (&header, None), error);
}
