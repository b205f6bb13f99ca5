//! Gives a consumer its seat, its queue and its threads or tasks.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::handler::AsyncCall;
use super::options::{Form, Options};
use super::policy::{Policy, Presence};
use super::runner::{AsyncRunner, OnLaneThread, SyncRunner};
use super::serve::{serve_shelf, start_task, start_thread, watch_runtime};
use super::{EventStream, Subscription};
use crate::bus::core::Core;
use crate::bus::lane::LaneKind;
use crate::bus::parts::ConsumerInfo;
use crate::bus::queue::{AnyShelf, Leaving, Queue, Registration, Runner, Serves, Shelf, Worker};
use crate::bus::route::Route;
use crate::bus::topic::Event;
use crate::error::{Error, ErrorKind, HandlerError};

/// A consumer whose options have been checked, and which has not joined yet.
pub(super) struct Launch<T> {
    pub(super) workers: usize,
    pub(super) registration: Registration,
    core: Arc<Core>,
    route: Arc<Route>,
    policy: Policy<T>,
}

impl<T: Event> Launch<T> {
    pub(super) fn new(core: Arc<Core>, route: Arc<Route>, options: Options<T>, form: Form) -> Self {
        let workers = options.concurrency;
        let queue = route.lane_queue.clone().unwrap_or_else(|| {
            let serves = match form {
                Form::Stream => Serves::Stream,
                _ => Serves::Handler { workers },
            };
            // One worker keeps every order there is.
            let ordered_by = options.ordered_by.filter(|_| workers > 1);
            let mut shelf = Box::new(Shelf::new(workers, ordered_by));
            shelf.add_table(Arc::clone(&route.topic));
            Queue::new(
                &core.commons,
                serves,
                options.capacity.unwrap_or(route.lane.capacity),
                options.overflow.unwrap_or(route.lane.overflow),
                vec![shelf],
            )
        });
        let consumer =
            Arc::new(ConsumerInfo::new(options.name, form.kind(), !options.ignored.is_empty()));
        let registration = Registration {
            consumer: Arc::clone(&consumer),
            inlet: Arc::clone(&route.inlet),
            queue,
            topic: route.index,
        };
        let policy = Policy {
            plain: options.filters.is_empty()
                && options.ignored.is_empty()
                && options.retry.is_none()
                && options.timeout.is_none()
                && !route.lane.traced,
            filters: options.filters,
            ignored: options.ignored.iter().map(|publisher| publisher.id()).collect(),
            retry: options.retry,
            timeout: options.timeout,
            turnstile: (form == Form::HandleAsync && workers > 1).then(Arc::default),
            route: Arc::clone(&route),
            presence: Presence { consumer, core: Arc::clone(&core) },
        };
        Self { workers, registration, core, route, policy }
    }

    pub(super) fn sync_handlers<H>(
        self,
        handlers: impl IntoIterator<Item = H>,
    ) -> Result<Subscription, Error>
    where
        H: FnMut(&T) -> Result<(), HandlerError> + Send + 'static,
    {
        self.on_threads(|policy| {
            let runner = |handler| Box::new(SyncRunner::new(handler, Arc::clone(&policy))) as _;
            handlers.into_iter().map(runner).collect()
        })
    }

    pub(super) fn async_handlers(
        self,
        handlers: impl IntoIterator<Item = impl AsyncCall<T>>,
    ) -> Result<Subscription, Error> {
        let runtime = self.core.runtime.clone().or_else(|| Handle::try_current().ok());
        let no_runtime = self.no_runtime();
        let runtime = runtime.ok_or_else(|| no_runtime.clone())?;
        let core = Arc::clone(&self.core);
        let runners = |policy: Arc<Policy<T>>| {
            handlers
                .into_iter()
                .map(move |handler| AsyncRunner { handler, policy: Arc::clone(&policy) })
        };

        let subscription = if self.route.lane.kind == LaneKind::Blocking {
            let on_lane = |runner| Box::new(OnLaneThread { runner, runtime: runtime.clone() }) as _;
            let subscription = self.on_threads(|policy| runners(policy).map(on_lane).collect())?;
            watch_runtime(&core.lifecycle, &runtime, &subscription.0);
            subscription
        } else {
            let _shift = core.lifecycle.begin_shift();
            let Self { registration, policy, route, .. } = self;
            join::<T>(&registration, &route, Vec::new())?;
            for (index, runner) in runners(Arc::new(policy)).enumerate() {
                let worker = worker_of(&registration, index);
                start_task(&core.lifecycle, &runtime, &registration, worker, runner);
            }
            Subscription(registration)
        };
        // A runtime that has shut down drops a new task at once.
        if subscription.0.consumer.aborted.is_set() && !core.lifecycle.closing.is_set() {
            return Err(no_runtime);
        }
        Ok(subscription)
    }

    /// Has the lane's thread, or threads of the consumer's own, run what `runners` makes.
    pub(super) fn on_threads(
        self,
        runners: impl FnOnce(Arc<Policy<T>>) -> Vec<Box<dyn Runner<T>>>,
    ) -> Result<Subscription, Error> {
        let Self { workers, registration, core, route, policy } = self;
        // A shutdown that begins just after the join must wait for threads not yet started.
        let _shift = core.lifecycle.begin_shift();
        join(&registration, &route, runners(Arc::new(policy)))?;
        if route.lane.kind == LaneKind::Concurrent {
            for index in 0..workers {
                let (name, worker) = (&registration.consumer.name, worker_of(&registration, index));
                start_thread(&core.lifecycle, name, worker, vec![serve_shelf::<T>])
                    .inspect_err(|_| registration.leave(Leaving::Cancelled))?;
            }
        }
        Ok(Subscription(registration))
    }

    pub(super) fn stream(self) -> Result<EventStream<T>, Error> {
        let Self { registration, route, policy, .. } = self;
        let worker = worker_of(&registration, 0);
        join::<T>(&registration, &route, Vec::new())?;
        Ok(EventStream { registration, worker, policy })
    }

    fn no_runtime(&self) -> Error {
        let message = format!(
            "async consumer {:?} of topic {:?} has no running tokio runtime; register it inside \
             one, or give the bus one with `BusBuilder::runtime`",
            self.registration.consumer.name, self.route.topic.name,
        );
        Error::new(ErrorKind::NoRuntime, message)
    }
}

fn join<T: Event>(
    registration: &Registration,
    route: &Route,
    runners: Vec<Box<dyn Runner<T>>>,
) -> Result<(), Error> {
    registration.join(runners)?;
    tracing::debug!(
        lane = route.topic.lane,
        topic = route.topic.name,
        consumer = registration.consumer.name,
        "consumer registered",
    );
    Ok(())
}

fn worker_of(registration: &Registration, index: usize) -> Worker {
    let Registration { inlet, queue, consumer, .. } = registration;
    Worker::new(Arc::clone(inlet), Arc::clone(queue), Some(consumer.id), index)
}
