//! A thread, a task or a stream that takes one queue's events. Every event is delivered by
//! [`Worker::run`], or by a stream's reader through the same steps.

use std::sync::Arc;

use super::caller::Caller;
use super::epoch::Epoch;
use super::failure::{FailureKind, Hook};
use super::id::ConsumerId;
use super::lifecycle::Lifecycle;
use super::queue::backlog::Take;
use super::queue::call::Call;
use super::queue::dispatcher::Next;
use super::queue::event_queue::EventQueue;
use super::queue::job::Job;
use super::queue::outcome::Outcome;
use super::queue::undelivered::report;
use crate::channel::{Runs, block_on, yield_once};
use crate::error::Error;
use crate::metrics::{Operation, Stopwatch};
use crate::unwind;

/// How long a task keeps its thread while it has events, before it lets other tasks run.
const TIME_SLICE_NANOS: u64 = 100_000;

/// Makes a worker's calls. It never unwinds.
pub(crate) trait Dispatch: Send {
    fn call(&mut self, job: &mut Job) -> impl Future<Output = Outcome> + Send;
}

/// A thread calls the handler that its queue lends it with each call.
struct LentHandler;

impl Dispatch for LentHandler {
    #[inline(always)]
    fn call(&mut self, job: &mut Job) -> impl Future<Output = Outcome> + Send {
        job.call().leadership().step_down();
        std::future::ready(job.run_handler())
    }
}

pub(crate) struct Worker {
    queue: Arc<EventQueue>,
    job: Job,
    /// The end of one call is the start of the next.
    stopwatch: Stopwatch,
    /// A call that ended well, with its nanoseconds. One lock records it and begins the next.
    ended: Option<(Operation, u64)>,
    /// The time of its calls since it last gave up its thread.
    slice_nanos: u64,
    _keeps_hook_alive: Option<Arc<Hook>>,
}

impl Worker {
    /// `index` says which of the queue's workers it is.
    pub(crate) fn new(queue: Arc<EventQueue>, index: usize) -> Self {
        let stopwatch = Stopwatch::new(queue.bus().clock().clone());
        Self {
            job: queue.new_job(index),
            slice_nanos: 0,
            stopwatch,
            ended: None,
            _keeps_hook_alive: queue.bus().hook(),
            queue,
        }
    }

    /// Starts a thread that runs it, and then drops the handlers that the queue keeps.
    pub(crate) fn spawn_thread(
        mut self,
        lifecycle: &Arc<Lifecycle>,
        name: &str,
    ) -> Result<(), Error> {
        let counted = lifecycle.count_worker();
        lifecycle.spawn_thread(name, move || {
            block_on(self.run(&mut LentHandler, Runs::OnThread));
            let handlers = self.queue.channel().lock_head().take_handlers(None);
            handlers.into_iter().for_each(unwind::discard);
            unwind::discard(self);
            drop(counted);
        })
    }

    /// Delivers events until the queue is closed.
    pub(crate) async fn run(&mut self, dispatch: &mut impl Dispatch, runs: Runs) {
        let (bus, queue) = (self.queue.bus().id(), self.queue.id());
        Caller::Handler { queue, consumer: None, epoch: Epoch::default() }.enter(bus);
        self.begin_slice();
        loop {
            let take =
                if self.job.call().leadership().try_lead() { Take::Any } else { Take::SameKey };
            let Some((consumer, epoch)) = self.begin_call(take) else {
                if self.wait_for_work(runs).await {
                    continue;
                }
                return;
            };
            Caller::Handler { queue, consumer: Some(consumer), epoch }.enter(bus);
            let outcome = match self.job.take_panic() {
                None => dispatch.call(&mut self.job).await,
                Some(panic) => Outcome::Panic(panic),
            };
            self.end_call(outcome);

            if runs == Runs::AsTask && self.slice_nanos > TIME_SLICE_NANOS {
                self.finish_event();
                yield_once().await;
                self.begin_slice();
            }
        }
    }

    /// Records the call that has ended, and begins the next if the head has one.
    #[inline(always)]
    pub(crate) fn begin_call(&mut self, take: Take) -> Option<(ConsumerId, Epoch)> {
        loop {
            let queue = self.queue.channel();
            let mut head = queue.try_lock_head().unwrap_or_else(|| {
                // No call is charged for the wait.
                let head = queue.lock_head();
                self.stopwatch.restart();
                head
            });
            if let Some((operation, nanos)) = self.ended.take()
                && !head.end_call(&mut self.job, operation, nanos)
            {
                drop(head);
                self.job.drop_handler();
                self.stopwatch.restart();
                continue;
            }
            let next = head.next_call(&mut self.job, take, self.stopwatch.started());
            drop(head);

            self.job.release_spent_guard();
            match next {
                Next::Call(consumer, epoch) => return Some((consumer, epoch)),
                Next::Wait => return None,
                Next::DropEvent => self.job.call().slot().clear(),
                Next::CleanUp => self.job.clean_up(),
            }
            self.stopwatch.restart();
        }
    }

    #[inline(always)]
    pub(crate) fn end_call(&mut self, outcome: Outcome) {
        self.job.call().leadership().step_down();
        if !matches!(outcome, Outcome::Success | Outcome::Filtered) {
            return self.fail(outcome);
        }
        let operation = outcome.operation();
        drop(outcome);
        self.job.drop_event_if_done();
        self.ended = Some((operation, self.lap()));
    }

    /// Records the call that has ended, and lets its event go, without taking another. The queue has
    /// one consumer.
    pub(crate) fn finish_event(&mut self) {
        self.begin_call(Take::Nothing);
        self.job.release_guard();
    }

    #[inline]
    pub(crate) fn call(&mut self) -> &mut Call {
        self.job.call()
    }

    /// Keeps the time since the last call from being charged to the next.
    pub(crate) fn begin_slice(&mut self) {
        self.stopwatch.restart();
        self.slice_nanos = 0;
    }

    #[inline(always)]
    fn lap(&mut self) -> u64 {
        let nanos = self.stopwatch.lap();
        self.slice_nanos += nanos;
        nanos
    }

    /// Waits to lead, or else for the head to be refilled. False once the queue is closed.
    async fn wait_for_work(&mut self, runs: Runs) -> bool {
        self.job.release_guard();
        let leadership = self.job.call().leadership();
        let is_open = match leadership.leads() {
            true => self.queue.channel().wait_for_item(runs).await.is_some(),
            false => {
                leadership.wait_to_lead().await;
                true
            }
        };
        // It may not have had to wait, so its slice goes on.
        self.stopwatch.restart();
        is_open
    }

    /// Records a failure before reporting it, so that a shutdown cannot report it too.
    #[cold]
    fn fail(&mut self, outcome: Outcome) {
        let kind = FailureKind::of(outcome.operation()).expect("it is a failure");
        let nanos = self.lap();
        let mut head = self.queue.channel().lock_head();
        let call = head.describe_call(&mut self.job);
        let returned_handler = head.end_call(&mut self.job, outcome.operation(), nanos);
        drop(head);

        let error = outcome.into_error();
        if let Some((consumer, header)) = &call {
            let event = (header, self.job.call().any_event());
            report(kind, consumer.topic(), Some(consumer), event, error.as_ref());
        }
        unwind::discard(call);
        unwind::discard(error);
        if !returned_handler {
            self.job.drop_handler();
        }
        self.stopwatch.restart();
    }
}
