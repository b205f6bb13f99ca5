//! Registers a consumer, and starts its threads or tasks.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::attempts::{AsyncRunner, OnLaneThread, SyncHandler};
use super::gather::{BatchLimits, Batches, Gathering};
use super::handler::AsyncHandler;
use super::options::{Form, Options};
use super::policy::Policy;
use super::registration::Registration;
use super::spawn::{spawn_task, spawn_thread, watch_runtime};
use super::stream::EventStream;
use super::subscription::Subscription;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::queue::call::{LaneHandler, ThreadHandler};
use crate::bus::runner::ThreadRunner;
use crate::bus::topic::active::Leaving;
use crate::bus::topic::config::Topic;
use crate::bus::worker::{EachEvent, Service};
use crate::channel::ExecMode;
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
        topic: &Topic<T>,
        options: Options<T>,
        form: Form,
    ) -> Result<Self, Error> {
        let topic = Arc::clone(core.topic(topic)?);
        options.check(&topic, form)?;
        let workers = options.concurrency();
        let (registration, policy) = options.apply(&core, topic, form)?;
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
        handlers: impl IntoIterator<Item = impl AsyncHandler<T> + 'static>,
    ) -> Result<Subscription, Error> {
        let (core, registration) = (Arc::clone(&self.core), self.registration.clone());
        if !registration.queue().is_shared_by_lane() {
            let policy = Arc::new(self.policy);
            let service = move |it| EachEvent::new(AsyncRunner::new(it, Arc::clone(&policy)));
            return start_tasks::<T>(&core, registration, handlers.into_iter().map(service));
        }
        let runtime = runtime_for(&core, registration.consumer())?;
        let on_lane = |handler, policy, _: &_| OnLaneThread::new(handler, policy, runtime.clone());
        let subscription = self.on_threads(handlers, on_lane)?;
        watch_runtime(core.lifecycle(), &runtime, &registration);
        check_runtime(&core, registration.consumer()).map(|()| subscription)
    }

    /// Has the lane's thread, or threads of the consumer's own, call what `wrap` makes of `handlers`.
    pub(super) fn on_threads<H, W: ThreadHandler<T>>(
        self,
        handlers: impl IntoIterator<Item = H>,
        wrap: impl Fn(H, Arc<Policy<T>>, &Registration) -> W,
    ) -> Result<Subscription, Error> {
        let Self { registration, core, policy, .. } = self;
        let (policy, of) = (Arc::new(policy), registration.clone());
        let mut handlers = handlers.into_iter().map(move |it| wrap(it, Arc::clone(&policy), &of));
        let is_on_lane = registration.queue().is_shared_by_lane();
        let on_lane = is_on_lane.then(|| handlers.next()).flatten().map(LaneHandler::new);
        let services = handlers.map(|handler| EachEvent::new(ThreadRunner::new(handler)));
        start_threads::<T>(&core, registration, on_lane, services)
    }

    pub(super) fn sync_batches(
        self,
        limits: BatchLimits,
        handler: impl FnMut(&Vec<T>) -> Result<(), HandlerError> + Send + 'static,
    ) -> Result<Subscription, Error> {
        let (filters, policy) = self.policy.split_for_batches();
        let gathering =
            Gathering::new(self.registration.consumer(), filters, limits, ExecMode::Thread);
        let service =
            Batches::new(gathering, ThreadRunner::new(SyncHandler::new(handler, Arc::new(policy))));
        start_threads::<T>(&self.core, self.registration, None, [service].into_iter())
    }

    pub(super) fn async_batches(
        self,
        limits: BatchLimits,
        handlers: impl IntoIterator<Item = impl AsyncHandler<Vec<T>> + 'static>,
    ) -> Result<Subscription, Error> {
        let (filters, policy) = self.policy.split_for_batches();
        let shared = (
            Gathering::new(self.registration.consumer(), filters, limits, ExecMode::Task),
            Arc::new(policy),
        );
        let service = move |handler| {
            let (gathering, policy) = Clone::clone(&shared);
            Batches::new(gathering, AsyncRunner::new(handler, policy))
        };
        start_tasks::<T>(&self.core, self.registration, handlers.into_iter().map(service))
    }

    pub(super) fn stream(self) -> Result<EventStream<T>, Error> {
        self.registration.join::<T>(None)?;
        Ok(EventStream::new(self.registration, self.policy))
    }
}

fn start_threads<T: Event>(
    core: &Core,
    registration: Registration,
    on_lane: Option<LaneHandler>,
    services: impl Iterator<Item = impl Service>,
) -> Result<Subscription, Error> {
    // A shutdown that begins just after the join must wait for threads not yet started.
    let _counted = core.lifecycle().count_worker();
    registration.join::<T>(on_lane)?;
    for (index, service) in services.enumerate() {
        spawn_thread(core.lifecycle(), &registration, index, service)
            .inspect_err(|_| registration.leave(Leaving::Cancelled))?;
    }
    Ok(Subscription::new(registration))
}

fn start_tasks<T: Event>(
    core: &Core,
    registration: Registration,
    services: impl Iterator<Item = impl Service>,
) -> Result<Subscription, Error> {
    let runtime = runtime_for(core, registration.consumer())?;
    let _counted = core.lifecycle().count_worker();
    registration.join::<T>(None)?;
    for (index, service) in services.enumerate() {
        spawn_task(core.lifecycle(), &runtime, &registration, index, service);
    }
    check_runtime(core, registration.consumer())?;
    Ok(Subscription::new(registration))
}

pub(super) fn runtime_for(core: &Core, consumer: &ConsumerInfo) -> Result<Handle, Error> {
    core.runtime()
        .cloned()
        .or_else(|| Handle::try_current().ok())
        .ok_or_else(|| no_runtime(consumer))
}

/// For after a spawn: a runtime that has shut down drops a new task at once.
pub(super) fn check_runtime(core: &Core, consumer: &ConsumerInfo) -> Result<(), Error> {
    let is_gone = consumer.aborted().is_set() && !core.lifecycle().closing().is_set();
    if is_gone { Err(no_runtime(consumer)) } else { Ok(()) }
}

fn no_runtime(consumer: &ConsumerInfo) -> Error {
    let who = match (consumer.name(), consumer.topic().name()) {
        (name, "") => format!("component {name:?}"),
        (name, topic) => format!("async consumer {name:?} of topic {topic:?}"),
    };
    let message = format!(
        "{who} has no running tokio runtime; register it inside one, or give the bus one with \
         `BusBuilder::runtime`",
    );
    Error::new(ErrorKind::NoRuntime, message)
}
