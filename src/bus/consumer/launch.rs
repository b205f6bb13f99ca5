//! Registers a consumer, and starts its threads or tasks.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::attempts::{AsyncRunner, OnLaneThread, SyncHandler};
use super::handler::AsyncHandler;
use super::options::{Form, Options};
use super::policy::Policy;
use super::registration::Registration;
use super::spawn::{spawn_task, spawn_thread, watch_runtime};
use super::stream::EventStream;
use super::subscription::Subscription;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::queue::call::{LaneHandler, ThreadHandler};
use crate::bus::topic::active::{ActiveTopic, Leaving};

use crate::error::{Error, ErrorKind, HandlerError};

/// A consumer whose options have been checked, and which has not joined yet.
pub(super) struct Launch<T> {
    workers: usize,
    registration: Registration,
    core: Arc<Core>,
    policy: Policy<T>,
}

impl<T: Event> Launch<T> {
    pub(super) fn new(
        core: Arc<Core>,
        topic: Arc<ActiveTopic>,
        options: Options<T>,
        form: Form,
    ) -> Result<Self, Error> {
        options.check(&topic, form)?;
        let workers = options.concurrency();
        let (registration, policy) = options.apply(&core, topic, form);
        Ok(Self { workers, registration, core, policy })
    }

    pub(super) fn workers(&self) -> usize {
        self.workers
    }

    pub(super) fn sync_handlers<H>(
        self,
        handlers: impl IntoIterator<Item = H>,
    ) -> Result<Subscription, Error>
    where
        H: FnMut(&T) -> Result<(), HandlerError> + Send + 'static,
    {
        self.on_threads(handlers, |handler, policy, _| SyncHandler::new(handler, policy))
    }

    pub(super) fn async_handlers(
        self,
        handlers: impl IntoIterator<Item = impl AsyncHandler<T>>,
    ) -> Result<Subscription, Error> {
        let (core, registration) = (Arc::clone(&self.core), self.registration.clone());
        let runtime = core.runtime().cloned().or_else(|| Handle::try_current().ok());
        let runtime = runtime.ok_or_else(|| no_runtime(&registration))?;
        let lifecycle = core.lifecycle();

        if registration.queue().is_shared_by_lane() {
            let on_lane =
                |handler, policy, _: &_| OnLaneThread::new(handler, policy, runtime.clone());
            self.on_threads(handlers, on_lane)?;
            watch_runtime(lifecycle, &runtime, &registration);
        } else {
            let _counted = lifecycle.count_worker();
            registration.join::<T>(None)?;
            let policy = Arc::new(self.policy);
            for (index, handler) in handlers.into_iter().enumerate() {
                let runner = AsyncRunner::new(handler, Arc::clone(&policy));
                spawn_task(lifecycle, &runtime, &registration, index, runner);
            }
        }
        // A runtime that has shut down drops a new task at once.
        if registration.consumer().aborted().is_set() && !lifecycle.closing().is_set() {
            return Err(no_runtime(&registration));
        }
        Ok(Subscription::new(registration))
    }

    /// Has the lane's thread, or threads of the consumer's own, call what `wrap` makes of `handlers`.
    pub(super) fn on_threads<H, W: ThreadHandler<T>>(
        self,
        handlers: impl IntoIterator<Item = H>,
        wrap: impl Fn(H, Arc<Policy<T>>, &Registration) -> W,
    ) -> Result<Subscription, Error> {
        let Self { registration, core, policy, .. } = self;
        // A shutdown that begins just after the join must wait for threads not yet started.
        let _counted = core.lifecycle().count_worker();
        let (policy, of) = (Arc::new(policy), &registration);
        let mut handlers = handlers.into_iter().map(move |it| wrap(it, Arc::clone(&policy), of));
        let is_on_lane = of.queue().is_shared_by_lane();
        of.join::<T>(is_on_lane.then(|| handlers.next()).flatten().map(LaneHandler::new))?;
        for (index, handler) in handlers.enumerate() {
            spawn_thread(core.lifecycle(), of, index, handler)
                .inspect_err(|_| of.leave(Leaving::Cancelled))?;
        }
        Ok(Subscription::new(registration))
    }

    pub(super) fn stream(self) -> Result<EventStream<T>, Error> {
        self.registration.join::<T>(None)?;
        Ok(EventStream::new(self.registration, self.policy))
    }
}

fn no_runtime(registration: &Registration) -> Error {
    let consumer = registration.consumer();
    let message = format!(
        "async consumer {:?} of topic {:?} has no running tokio runtime; register it inside one, \
         or give the bus one with `BusBuilder::runtime`",
        consumer.name(),
        consumer.topic().name(),
    );
    Error::new(ErrorKind::NoRuntime, message)
}
