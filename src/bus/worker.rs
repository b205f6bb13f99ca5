//! A thread, a task or a stream that takes one queue's events. Every event is delivered by
//! [`Worker::deliver`], or by a stream's reader through the same steps:
//!
//! ```text
//! wait_for_event → advance → the call → take_outcome → advance → the next call …
//!        ↑────────────┘ when the head is empty
//! ```

use std::marker::PhantomData;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::caller::Caller;
use super::consumer_info::ConsumerInfo;
use super::epoch::Epoch;
use super::event::Event;
use super::failure::{FailureKind, Hook};
use super::id::ConsumerId;
use super::queue::backlog::Take;
use super::queue::call::{CallContext, LaneHandler};
use super::queue::dispatcher::NoCall;
use super::queue::event_queue::EventQueue;
use super::queue::outcome::Outcome;
use super::queue::reporting::report;
use super::runner::{LaneRunner, Runner};
use crate::channel::{ExecMode, Gather, WaiterKind, block_on, yield_once};
use crate::error::HandlerError;
use crate::metrics::{Operation, Stopwatch};
use crate::unwind;

/// How long a task keeps its thread while it has events, before it lets other tasks run.
const TIME_SLICE_NANOS: u64 = 100_000;

/// [`Worker::deliver_column`] for one column's type.
pub(crate) type DeliverColumn = fn(&mut Worker, usize) -> Option<usize>;

/// Why [`Worker::deliver`] has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stopped {
    /// The head has no event for it.
    Empty,
    /// The next event is of another type, and in this column.
    OtherColumn(usize),
    /// The next call is for a paused consumer. The worker may be in the middle of an event.
    Paused,
    /// See [`Runner::has_other_work`].
    OtherWork,
}

/// What a consumer's thread or task does with its worker, until the queue is closed.
pub(crate) trait Service: Send + 'static {
    fn serve(&mut self, worker: &mut Worker) -> impl Future<Output = ()> + Send;
}

/// Makes a call for each event.
pub(crate) struct EachEvent<T, R>(R, PhantomData<fn(T)>);

impl<T, R> EachEvent<T, R> {
    pub(crate) fn new(runner: R) -> Self {
        Self(runner, PhantomData)
    }
}

impl<T: Event, R: Runner<T> + 'static> Service for EachEvent<T, R> {
    fn serve(&mut self, worker: &mut Worker) -> impl Future<Output = ()> + Send {
        worker.serve(&mut self.0)
    }
}

pub(crate) struct Worker {
    queue: Arc<EventQueue>,
    /// Which of the queue's workers it is.
    index: usize,
    /// The end of one call is the start of the next.
    stopwatch: Stopwatch,
    /// A call that ended well, with its nanoseconds. One lock records it and begins the next.
    ended: Option<(Operation, u64)>,
    /// A blocking lane's handler, for the length of its call.
    lent: Option<LaneHandler>,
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
            lent: None,
            slice_nanos: 0,
            _keeps_hook_alive: queue.bus().hook(),
            queue,
        }
    }

    /// Serves a consumer's own queue until it is closed.
    async fn serve<T: Event, R: Runner<T>>(&mut self, runner: &mut R) {
        // Boxed, since a task is moved several times as it is spawned, and events may be large.
        let call = &mut *Box::new(self.new_call(0));
        self.start();
        loop {
            if self.deliver(runner, call).await == Stopped::Paused {
                self.wait_out_pause().await;
            } else if !call.leadership().leads() {
                call.leadership().wait_to_lead().await;
                self.stopwatch.restart();
            } else if !self.wait_for_event(R::MODE).await {
                return;
            }
        }
    }

    /// Serves a blocking lane until its queue is closed, and then drops its handlers.
    pub(crate) fn serve_lane(mut self, columns: &[DeliverColumn]) {
        self.start();
        let mut column = 0;
        while block_on(self.wait_for_event(ExecMode::Thread)) {
            while let Some(next) = columns[column](&mut self, column) {
                column = next;
            }
        }
        let handlers = self.queue.inner().lock_head().take_handlers();
        handlers.into_iter().for_each(unwind::discard);
        unwind::discard(self);
    }

    /// [`Self::deliver`] for a blocking lane.
    pub(crate) fn deliver_column<T: Event>(&mut self, column: usize) -> Option<usize> {
        let (runner, call) = (&mut LaneRunner, &mut self.new_call::<T>(column));
        loop {
            let stopped =
                pin!(self.deliver(runner, call)).poll(&mut Context::from_waker(Waker::noop()));
            match stopped {
                Poll::Ready(Stopped::OtherColumn(next)) => return Some(next),
                Poll::Ready(Stopped::Paused) => block_on(self.wait_out_pause()),
                Poll::Ready(_) => return None,
                Poll::Pending => unreachable!("a lane's calls block, and it never yields"),
            }
        }
    }

    /// Makes calls for as long as the head has events of type `T` for it.
    #[inline(always)]
    #[allow(clippy::manual_async_fn, reason = "the body of an `async fn` cannot be marked inline")]
    pub(crate) fn deliver<T: Event, R: Runner<T>>(
        &mut self,
        runner: &mut R,
        call: &mut CallContext<T>,
    ) -> impl Future<Output = Stopped> {
        #[inline(always)]
        async move {
            loop {
                let (consumer, epoch) = match self.advance(call, Take::Any) {
                    Ok(begun) => begun,
                    Err(NoCall::OtherColumn(column)) => return Stopped::OtherColumn(column),
                    Err(NoCall::Paused) => return Stopped::Paused,
                    Err(_) => return Stopped::Empty,
                };
                Caller::enter_call(consumer, epoch, call.lineage());
                let outcome = match call.take_preset() {
                    None => runner.run(call, &mut self.lent).await,
                    Some(outcome) => outcome,
                };
                self.take_outcome(call, outcome);

                if self.has_used_its_slice(R::MODE) {
                    self.enforce_deadline();
                    self.finish_event(call);
                    yield_once().await;
                    self.begin_slice();
                }
                if runner.has_other_work() {
                    self.finish_event(call);
                    return Stopped::OtherWork;
                }
            }
        }
    }

    #[inline(always)]
    pub(crate) fn new_call<T: Event>(&self, column: usize) -> CallContext<T> {
        CallContext::new(self.index, column, self.queue.leadership())
    }

    /// Records the call that has ended, and begins the next if the head has one.
    #[inline(always)]
    pub(crate) fn advance<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        take: Take,
    ) -> Result<(ConsumerId, Epoch), NoCall> {
        loop {
            let follows = take == Take::Any && !call.leadership().try_lead();
            match self.visit_head(call, if follows { Take::SameKey } else { take }) {
                Err(NoCall::CleanUp) => self.clean_up(call),
                Err(NoCall::DropHandler) => {
                    unwind::discard(self.lent.take());
                    self.stopwatch.restart();
                }
                settled => return settled,
            }
        }
    }

    /// A failure is recorded and reported now. A success is left for [`Self::advance`].
    #[inline(always)]
    pub(crate) fn take_outcome<T: Event>(&mut self, call: &mut CallContext<T>, outcome: Outcome) {
        call.leadership().step_down();
        match outcome.into_parts() {
            (operation @ (Operation::Success | Operation::Filtered), None) => {
                call.drop_event_if_done();
                self.ended = Some((operation, self.lap()));
            }
            (operation, error) => self.fail(call, operation, error),
        }
    }

    /// Records the call that has ended, and lets its event go, without taking another. The event has
    /// one recipient.
    #[inline(never)]
    pub(crate) fn finish_event<T: Event>(&mut self, call: &mut CallContext<T>) {
        let _ = self.advance(call, Take::Nothing);
    }

    pub(crate) fn queue(&self) -> &Arc<EventQueue> {
        &self.queue
    }

    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// Whether a task must now let others run.
    #[inline(always)]
    pub(crate) fn has_used_its_slice(&self, mode: ExecMode) -> bool {
        mode == ExecMode::Task && self.slice_nanos > TIME_SLICE_NANOS
    }

    /// Keeps the time since the last call from being charged to the next.
    #[inline]
    pub(crate) fn restart_stopwatch(&mut self) {
        self.stopwatch.restart();
    }

    /// Waits until its next call is not for a paused consumer.
    pub(crate) async fn wait_out_pause(&mut self) {
        let index = self.index;
        self.queue.watch_pauses(|head| (!head.is_paused_for(index)).then_some(())).await;
        self.stopwatch.restart();
    }

    /// For when it has given up its thread.
    pub(crate) fn begin_slice(&mut self) {
        self.stopwatch.restart();
        self.slice_nanos = 0;
    }

    #[inline(always)]
    fn visit_head<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        take: Take,
    ) -> Result<(ConsumerId, Epoch), NoCall> {
        let next = {
            let mut head = self.queue.inner().lock_head_and(|| self.stopwatch.restart());
            if let Some((operation, nanos)) = self.ended.take() {
                let Some(member) = head.record_call(call.worker(), operation, nanos) else {
                    return Err(NoCall::DropHandler);
                };
                mem::swap(&mut self.lent, member.handler());
            }
            head.next_call(call, take, self.stopwatch.started()).map(|(member, epoch)| {
                mem::swap(&mut self.lent, member.handler());
                (member.id(), epoch)
            })
        };
        call.drop_spent_guard();
        next
    }

    /// An event's `Drop` may be slow, so the other workers go on meanwhile.
    fn clean_up<T: Event>(&mut self, call: &mut CallContext<T>) {
        call.leadership().step_down();
        call.clean_up();
        self.stopwatch.restart();
    }

    /// Calls that block their thread also hold up the task that keeps shutdown's deadline.
    pub(crate) fn enforce_deadline(&self) {
        if self.queue.bus().deadline().overdue_by().is_some() {
            self.queue.bus().epochs().end_drain_now();
        }
    }

    pub(crate) fn start(&mut self) {
        Caller::enter_queue(self.queue.bus().id(), self.queue.id());
        self.begin_slice();
    }

    #[inline(always)]
    pub(crate) fn lap(&mut self) -> u64 {
        let nanos = self.stopwatch.lap();
        self.slice_nanos += nanos;
        nanos
    }

    /// Waits for the head to be refilled. False once the queue is closed.
    pub(crate) async fn wait_for_event(&mut self, mode: ExecMode) -> bool {
        let is_open = self
            .queue
            .inner()
            .wait_for_item(mode, Gather::Yes, WaiterKind::Dedicated)
            .await
            .is_some();
        // It may not have had to wait, so its slice goes on.
        self.stopwatch.restart();
        is_open
    }

    /// Has shutdown's report count deliveries that were abandoned for any reason but a cancel. Call it under
    /// the lock that records them.
    pub(crate) fn note_failure(
        &self,
        operation: Operation,
        deliveries: Option<(&ConsumerInfo, usize)>,
    ) {
        if let (Operation::Abandoned, Some((consumer, events))) = (operation, deliveries)
            && !consumer.is_cancelled()
        {
            self.queue.bus().count_abandoned_early(events as u64);
        }
    }

    /// Records a failure before reporting it, so that a shutdown cannot report it too.
    #[cold]
    fn fail<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        operation: Operation,
        error: Option<HandlerError>,
    ) {
        let kind = FailureKind::of(operation).expect("it is a failure");
        let nanos = self.lap();
        let mut head = self.queue.inner().lock_head();
        let described = head.describe_call(call);
        self.note_failure(operation, described.as_ref().map(|(consumer, _)| (&**consumer, 1)));
        if let Some(member) = head.record_call(call.worker(), operation, nanos) {
            mem::swap(&mut self.lent, member.handler());
        }
        drop(head);

        if let Some((consumer, header)) = &described {
            let event = (header, call.any_event());
            report(kind, consumer.topic(), Some(consumer), event, error.as_ref());
        }
        unwind::discard(described);
        unwind::discard(error);
        unwind::discard(self.lent.take());
        self.stopwatch.restart();
    }
}

impl Drop for Worker {
    /// A task may be dropped in the middle of a call.
    fn drop(&mut self) {
        let _dropped_after_the_unlock = self.queue.inner().lock_head().take_guard(self.index);
    }
}
