//! What a component's task does: urgent events, then jobs that are due, then the other events.

use std::future::pending;
use std::sync::Arc;

use tokio::time::Instant;

use super::inbox::{Inbox, OtherWork};
use super::job::{Job, Schedule};
use crate::bus::caller::Caller;
use crate::bus::component_control::{ComponentControl, JobKind, Orders};
use crate::bus::consumer::policy::Policy;
use crate::bus::epoch::Epoch;
use crate::bus::lineage::Lineage;
use crate::bus::worker::Stopped;
use crate::channel::{sleep_until, yield_once};
use crate::common::race::race;
use crate::unwind;

pub(super) struct Inboxes<S> {
    pub(super) urgent: Option<Inbox<S>>,
    pub(super) ordinary: Option<Inbox<S>>,
}

pub(super) struct Jobs<S> {
    pub(super) periodic: Vec<(Job<S>, Schedule)>,
    pub(super) finish: Option<Job<S>>,
    /// Last, since dropping these announces that none of the component's code is left.
    pub(super) periodic_policy: Arc<Policy<()>>,
    pub(super) finish_policy: Arc<Policy<()>>,
}

pub(super) struct ComponentTask<S> {
    control: Arc<ComponentControl>,
    state: S,
    has_finished: bool,
    inboxes: Inboxes<S>,
    jobs: Jobs<S>,
}

impl<S: Send + 'static> ComponentTask<S> {
    pub(super) fn new(
        control: Arc<ComponentControl>,
        state: S,
        inboxes: Inboxes<S>,
        jobs: Jobs<S>,
    ) -> Self {
        Self { control, state, has_finished: false, inboxes, jobs }
    }

    /// Runs until it has been cancelled and has finished, or its queues are closed.
    pub(super) async fn run(&mut self) {
        loop {
            let orders = self.control.orders();
            if orders.is_cancelled {
                return self.finish().await;
            }
            self.run_due_jobs().await;
            let stopped = self.deliver(orders).await;
            if stopped == Stopped::OtherWork {
                continue;
            }
            if orders.must_finish && !self.has_finished && !self.has_events() {
                self.finish().await;
            }
            if !self.wait(orders, stopped == Stopped::Paused).await
                && !self.control.orders().is_cancelled
            {
                return;
            }
        }
    }

    /// Each runs at most once, and is put off only when all have run, so that slow ones cannot take turns to
    /// shut events out.
    async fn run_due_jobs(&mut self) {
        let Self { control, state, jobs, inboxes, .. } = self;
        let mut have_run = Vec::new();
        while let Some(at) = (0..jobs.periodic.len()).find(|at| {
            have_run.iter().all(|(other, _)| other != at)
                && jobs.periodic[*at].1.due().is_some_and(|due| due <= Instant::now())
        }) && control.orders().allow_periodic_jobs()
        {
            if let Some(urgent) = inboxes.urgent.as_mut().filter(|it| it.queue().refill()) {
                urgent.deliver(Some(state), OtherWork { urgent: None, next_job: None }).await;
            }
            if !control.begin_job(JobKind::Periodic) {
                break;
            }
            have_run.push((at, Instant::now()));
            run_job(control, &mut jobs.periodic[at].0, state, &jobs.periodic_policy).await;
            yield_once().await;
            // What came meanwhile goes before the next round of jobs.
            inboxes.ordinary.iter().for_each(|inbox| _ = inbox.queue().refill());
        }
        have_run.into_iter().for_each(|(at, began)| jobs.periodic[at].1.advance(began));
    }

    async fn deliver(&mut self, orders: Orders) -> Stopped {
        let next_job = self.next_job(orders);
        let Inboxes { urgent, ordinary } = &mut self.inboxes;
        let mut state = (!self.has_finished).then_some(&mut self.state);
        if let Some(urgent) = urgent {
            while urgent.queue().refill() {
                match urgent
                    .deliver(state.as_deref_mut(), OtherWork { urgent: None, next_job })
                    .await
                {
                    Stopped::Empty => {}
                    stopped => return stopped,
                }
            }
        }
        let Some(ordinary) = ordinary else { return Stopped::Empty };
        let urgent = urgent.as_ref().map(|inbox| &**inbox.queue());
        ordinary.deliver(state, OtherWork { urgent, next_job }).await
    }

    async fn finish(&mut self) {
        let Self { control, state, jobs, .. } = self;
        if let Some(job) = &mut jobs.finish
            && control.begin_job(JobKind::Finish)
        {
            // One that was cancelled has not been given a guard, and the drain may be between two stages.
            let _guard = control
                .orders()
                .is_draining
                .then(|| control.info().topic().bus().epochs().extend());
            run_job(control, job, state, &jobs.finish_policy).await;
        }
        self.has_finished = true;
    }

    /// Waits for an event, a job or new orders. It is false if a queue has been closed.
    async fn wait(&mut self, orders: Orders, is_paused: bool) -> bool {
        async fn event_in<S: Send + 'static>(inbox: Option<&mut Inbox<S>>) -> bool {
            match inbox {
                Some(inbox) => inbox.wait_for_event().await,
                None => pending().await,
            }
        }

        let next_job = self.next_job(orders);
        let Inboxes { urgent, ordinary } = &mut self.inboxes;
        let [urgent, ordinary] =
            [urgent, ordinary].map(|it| event_in(it.as_mut().filter(|_| !is_paused)));
        let other_work = async {
            race(self.control.orders_differ_from(orders), sleep_until(next_job)).await;
            true
        };
        race(race(ordinary, urgent), other_work).await
    }

    fn next_job(&self, orders: Orders) -> Option<Instant> {
        let due = self.jobs.periodic.iter().filter_map(|(_, schedule)| schedule.due());
        due.min().filter(|_| orders.allow_periodic_jobs())
    }

    fn has_events(&self) -> bool {
        let Inboxes { urgent, ordinary } = &self.inboxes;
        urgent.iter().chain(ordinary).any(|inbox| inbox.queue().inner().len() > 0)
    }
}

/// For a job that has [begun](ComponentControl::begin_job).
async fn run_job<S: Send + 'static>(
    control: &ComponentControl,
    job: &mut Job<S>,
    state: &mut S,
    policy: &Arc<Policy<()>>,
) {
    let consumer = control.consumers().next().expect("it has its own ID");
    Caller::enter_call(consumer, Epoch::LATEST, Lineage::ORDINARY);
    let (operation, error) = job.run(state, policy).await.into_parts();
    control.end_job(operation, error.as_ref());
    unwind::discard(error);
}
