//! A thread, a task or a stream that takes one queue's events. Every event is delivered by
//! [`Worker::run`], or by a stream's reader through the same steps.

use std::sync::Arc;

use super::caller::Caller;
use super::epoch::Epoch;
use super::event::Event;
use super::failure::{FailureKind, Hook};
use super::leader::Leadership;
use super::queue::backlog::Take;
use super::queue::call::{Call, LentHandler, ThreadHandler};
use super::queue::dispatcher::Next;
use super::queue::event_queue::EventQueue;
use super::queue::outcome::Outcome;
use super::queue::undelivered::report;
use crate::channel::{Runs, block_on, yield_once};
use crate::metrics::{Operation, Stopwatch};
use crate::unwind;

/// How long a task keeps its thread while it has events, before it lets other tasks run.
const TIME_SLICE_NANOS: u64 = 100_000;

/// Makes a worker's calls. It never unwinds.
pub(crate) trait Runner<T>: Send {
    const RUNS: Runs;

    fn call(&mut self, call: &mut Call<T>) -> impl Future<Output = Outcome> + Send;
}

/// Each call blocks the worker's thread.
pub(crate) struct OnThread<H>(pub(crate) H);

impl<T: Event, H: ThreadHandler<T>> Runner<T> for OnThread<H> {
    const RUNS: Runs = Runs::OnThread;

    #[inline(always)]
    fn call(&mut self, call: &mut Call<T>) -> impl Future<Output = Outcome> + Send {
        call.leadership().step_down();
        std::future::ready(self.0.run(call))
    }
}

/// [`Worker::run_column`] for one column's type.
pub(crate) type RunColumn = fn(&mut Worker, usize) -> Option<usize>;

pub(crate) struct Worker {
    queue: Arc<EventQueue>,
    /// Which of the queue's workers it is.
    index: usize,
    /// The end of one call is the start of the next.
    stopwatch: Stopwatch,
    /// A call that ended well, with its nanoseconds. One lock records it and begins the next.
    ended: Option<(Operation, u64)>,
    /// The time of its calls since it last gave up its thread.
    slice_nanos: u64,
    _keeps_hook_alive: Option<Arc<Hook>>,
}

impl Worker {
    pub(crate) fn new(queue: Arc<EventQueue>, index: usize) -> Self {
        Self {
            index,
            stopwatch: Stopwatch::new(queue.bus().clock().clone()),
            ended: None,
            slice_nanos: 0,
            _keeps_hook_alive: queue.bus().hook(),
            queue,
        }
    }

    /// Serves a consumer's own queue until it is closed.
    pub(crate) async fn serve<T: Event>(&mut self, runner: &mut impl Runner<T>) {
        self.start();
        self.run(runner, 0).await;
    }

    /// Serves a blocking lane until its queue is closed, and then drops its handlers.
    pub(crate) fn serve_lane(mut self, columns: &[RunColumn]) {
        self.start();
        let mut next = Some(0);
        while let Some(column) = next {
            next = columns[column](&mut self, column);
        }
        let handlers = self.queue.channel().lock_head().take_handlers();
        handlers.into_iter().for_each(unwind::discard);
        unwind::discard(self);
    }

    pub(crate) fn run_column<T: Event>(&mut self, column: usize) -> Option<usize> {
        block_on(self.run::<T, _>(&mut OnThread(LentHandler), column))
    }

    /// Delivers the events of one column, and gives the next event's column when that is another.
    /// `None` once the queue is closed.
    async fn run<T: Event, R: Runner<T>>(
        &mut self,
        runner: &mut R,
        column: usize,
    ) -> Option<usize> {
        let (bus, queue) = (self.queue.bus().id(), self.queue.id());
        let call = &mut self.new_call(column);
        loop {
            let take = if call.leadership().try_lead() { Take::Any } else { Take::SameKey };
            match self.begin_call(call, take) {
                Next::Call(consumer, epoch) => {
                    Caller::Handler { queue, consumer: Some(consumer), epoch }.enter(bus);
                }
                Next::OtherColumn(column) => return Some(column),
                _ if self.wait_for_work(call.leadership(), R::RUNS).await => continue,
                _ => return None,
            }
            let outcome = match call.take_panic() {
                None => runner.call(call).await,
                Some(panic) => Outcome::Panic(panic),
            };
            self.end_call(call, outcome);

            if R::RUNS == Runs::AsTask && self.slice_nanos > TIME_SLICE_NANOS {
                self.finish_event(call);
                yield_once().await;
                self.begin_slice();
            }
        }
    }

    #[inline(always)]
    pub(crate) fn new_call<T: Event>(&self, column: usize) -> Call<T> {
        Call::new(self.index, column, self.queue.leadership())
    }

    /// Records the call that has ended, and begins the next if the head has one. It does any cleaning
    /// up itself.
    #[inline(always)]
    pub(crate) fn begin_call<T: Event>(&mut self, call: &mut Call<T>, take: Take) -> Next {
        loop {
            let next = {
                let queue = self.queue.channel();
                let mut head = queue.lock_head_and(|| self.stopwatch.restart());
                match self.ended.take() {
                    Some((operation, nanos)) if !head.end_call(call, operation, nanos) => {
                        Next::DropHandler
                    }
                    _ => head.next_call(call, take, self.stopwatch.started()),
                }
            };
            call.drop_spent_guard();
            match next {
                Next::CleanUp => call.clean_up(),
                Next::DropHandler => call.drop_handler(),
                next => return next,
            }
            self.stopwatch.restart();
        }
    }

    #[inline(always)]
    pub(crate) fn end_call<T: Event>(&mut self, call: &mut Call<T>, outcome: Outcome) {
        call.leadership().step_down();
        let operation = match outcome {
            Outcome::Success => Operation::Success,
            Outcome::Filtered => Operation::Filtered,
            failure => return self.fail(call, failure),
        };
        call.drop_event_if_done();
        self.ended = Some((operation, self.lap()));
    }

    /// Records the call that has ended, and lets its event go, without taking another. The queue has
    /// one consumer.
    #[inline(never)]
    pub(crate) fn finish_event<T: Event>(&mut self, call: &mut Call<T>) {
        self.begin_call(call, Take::Nothing);
    }

    /// Keeps the time since the last call from being charged to the next.
    pub(crate) fn begin_slice(&mut self) {
        self.stopwatch.restart();
        self.slice_nanos = 0;
    }

    fn start(&mut self) {
        let (bus, queue) = (self.queue.bus().id(), self.queue.id());
        Caller::Handler { queue, consumer: None, epoch: Epoch::default() }.enter(bus);
        self.begin_slice();
    }

    #[inline(always)]
    fn lap(&mut self) -> u64 {
        let nanos = self.stopwatch.lap();
        self.slice_nanos += nanos;
        nanos
    }

    /// Waits to lead, or else for the head to be refilled. False once the queue is closed.
    async fn wait_for_work(&mut self, leadership: &mut Leadership, runs: Runs) -> bool {
        let is_open = if leadership.leads() {
            self.queue.channel().wait_for_item(runs).await.is_some()
        } else {
            leadership.wait_to_lead().await;
            true
        };
        // It may not have had to wait, so its slice goes on.
        self.stopwatch.restart();
        is_open
    }

    /// Records a failure before reporting it, so that a shutdown cannot report it too.
    #[cold]
    fn fail<T: Event>(&mut self, call: &mut Call<T>, outcome: Outcome) {
        let kind = FailureKind::of(outcome.operation()).expect("it is a failure");
        let nanos = self.lap();
        let mut head = self.queue.channel().lock_head();
        let described = head.describe_call(call);
        let is_member = head.end_call(call, outcome.operation(), nanos);
        drop(head);

        let error = outcome.into_error();
        if let Some((consumer, header)) = &described {
            let event = (header, call.any_event());
            report(kind, consumer.topic(), Some(consumer), event, error.as_ref());
        }
        unwind::discard(described);
        unwind::discard(error);
        if !is_member {
            call.drop_handler();
        }
        self.stopwatch.restart();
    }
}

impl Drop for Worker {
    /// A task may be dropped in the middle of a call.
    fn drop(&mut self) {
        let _dropped_after_the_unlock = self.queue.channel().lock_head().take_guard(self.index);
    }
}
