//! One of a component's queues, with the method for each of its topics.

use std::future::ready;
use std::sync::Arc;

use tokio::time::Instant;

use super::method::{BoxFuture, OnEvent};
use crate::bus::consumer::attempts::AsyncRunner;
use crate::bus::consumer::handler::AsyncHandler;
use crate::bus::consumer::policy::Policy;
use crate::bus::event::Event;
use crate::bus::queue::call::{CallContext, LaneHandler};
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::queue::outcome::Outcome;
use crate::bus::runner::Runner;
use crate::bus::worker::{Stopped, Worker};
use crate::channel::ExecMode;
use crate::error::HandlerError;

/// What comes before a queue's next event.
#[derive(Clone, Copy)]
pub(super) struct OtherWork<'a> {
    pub(super) urgent: Option<&'a EventQueue>,
    pub(super) next_job: Option<Instant>,
}

pub(super) struct Inbox<S> {
    worker: Worker,
    /// By column. Each topic has its own.
    methods: Vec<Box<dyn AnyMethod<S>>>,
    /// That of the last event.
    column: usize,
}

impl<S: Send + 'static> Inbox<S> {
    /// There is at least one method.
    pub(super) fn new(queue: Arc<EventQueue>, methods: Vec<Box<dyn AnyMethod<S>>>) -> Self {
        Self { worker: Worker::new(queue, 0), methods, column: 0 }
    }

    pub(super) fn queue(&self) -> &Arc<EventQueue> {
        self.worker.queue()
    }

    /// See [`Worker::wait_for_event`].
    pub(super) async fn wait_for_event(&mut self) -> bool {
        self.worker.wait_for_event(ExecMode::Task).await
    }

    /// Makes calls for the events at the head. With no state, which is after `on_finish`, it abandons them.
    pub(super) async fn deliver(
        &mut self,
        mut state: Option<&mut S>,
        other_work: OtherWork<'_>,
    ) -> Stopped {
        self.worker.restart_stopwatch();
        loop {
            let method = &mut self.methods[self.column];
            match method
                .deliver(&mut self.worker, self.column, state.as_deref_mut(), other_work)
                .await
            {
                Stopped::OtherColumn(next) => self.column = next,
                stopped => return stopped,
            }
        }
    }
}

/// A topic's method, behind a type that is the same for all.
pub(super) trait AnyMethod<S>: Send {
    /// [`Worker::deliver`] for the topic's type.
    fn deliver<'a>(
        &'a mut self,
        worker: &'a mut Worker,
        column: usize,
        state: Option<&'a mut S>,
        other_work: OtherWork<'a>,
    ) -> BoxFuture<'a, Stopped>;
}

pub(super) struct TopicMethod<T, M> {
    method: M,
    policy: Arc<Policy<T>>,
}

impl<T, M> TopicMethod<T, M> {
    pub(super) fn new(method: M, policy: Policy<T>) -> Self {
        Self { method, policy: Arc::new(policy) }
    }
}

impl<S: Send + 'static, T: Event, M: for<'a> OnEvent<'a, S, T>> AnyMethod<S> for TopicMethod<T, M> {
    fn deliver<'a>(
        &'a mut self,
        worker: &'a mut Worker,
        column: usize,
        state: Option<&'a mut S>,
        other_work: OtherWork<'a>,
    ) -> BoxFuture<'a, Stopped> {
        let Some(state) = state else {
            return Box::pin(deliver::<T>(worker, column, Abandon, other_work));
        };
        let handler = MethodCall { method: &mut self.method, state };
        Box::pin(deliver(
            worker,
            column,
            AsyncRunner::new(handler, Arc::clone(&self.policy)),
            other_work,
        ))
    }
}

#[allow(
    clippy::manual_async_fn,
    reason = "the compiler cannot tell that an `async fn` here is `Send`"
)]
fn deliver<'a, T: Event>(
    worker: &'a mut Worker,
    column: usize,
    runner: impl Runner<T> + 'a,
    other_work: OtherWork<'a>,
) -> impl Future<Output = Stopped> + Send + 'a {
    async move {
        let call = &mut worker.new_call(column);
        worker.deliver(&mut Shared { runner, other_work }, call).await
    }
}

struct MethodCall<'a, S, M> {
    method: &'a mut M,
    state: &'a mut S,
}

impl<S: Send + 'static, T: Event, M: for<'a> OnEvent<'a, S, T>> AsyncHandler<T>
    for MethodCall<'_, S, M>
{
    #[inline(always)]
    async fn handle(&mut self, call: &mut CallContext<T>, _: bool) -> Result<(), HandlerError> {
        (self.method)(self.state, call.event()).await
    }
}

/// A runner whose task has other work too.
struct Shared<'a, R> {
    runner: R,
    other_work: OtherWork<'a>,
}

impl<T, R: Runner<T>> Runner<T> for Shared<'_, R> {
    const MODE: ExecMode = R::MODE;

    #[inline(always)]
    fn has_other_work(&self) -> bool {
        let OtherWork { urgent, next_job } = self.other_work;
        urgent.is_some_and(|queue| queue.inner().len() > 0)
            || next_job.is_some_and(|due| due <= Instant::now())
    }

    #[inline(always)]
    fn run(
        &mut self,
        call: &mut CallContext<T>,
        lent: &mut Option<LaneHandler>,
    ) -> impl Future<Output = Outcome> + Send {
        self.runner.run(call, lent)
    }
}

struct Abandon;

impl<T> Runner<T> for Abandon {
    const MODE: ExecMode = ExecMode::Task;

    fn run(
        &mut self,
        _: &mut CallContext<T>,
        _: &mut Option<LaneHandler>,
    ) -> impl Future<Output = Outcome> + Send {
        ready(Outcome::ABANDONED)
    }
}
