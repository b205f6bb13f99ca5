//! The public way to set up a component.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::job::Job;
use super::method::{OnEvent, OnState};
use super::start::{Plan, Route, start};
use crate::backoff::Backoff;
use crate::bus::consumer::subscription::Subscription;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::topic::active::ActiveTopic;
use crate::bus::topic::config::Topic;
use crate::channel::overflow::Overflow;
use crate::error::Error;

/// A component being set up, from [`Bus::component`](crate::Bus::component): one state, several topics, one
/// call at a time.
///
/// Its topics must be on concurrent lanes. Their events wait in one queue, so each publisher's order holds
/// across them. It runs as a task, and is a consumer of each topic under its own name.
///
/// ```
/// use lanebus::{Bus, HandlerError, Lane, Topic};
/// use std::time::Duration;
///
/// const EXECS: Topic<String> = Topic::new("execs");
/// const BANS: Topic<Vec<String>> = Topic::new("bans");
///
/// #[derive(Default)]
/// struct Detector {
///     banned: Vec<String>,
///     hits: usize,
/// }
///
/// impl Detector {
///     async fn on_exec(&mut self, program: &String) -> Result<(), HandlerError> {
///         self.hits += usize::from(self.banned.contains(program));
///         Ok(())
///     }
///
///     async fn on_bans(&mut self, banned: &Vec<String>) -> Result<(), HandlerError> {
///         self.banned.clone_from(banned);
///         Ok(())
///     }
///
///     async fn report(&mut self) -> Result<(), HandlerError> {
///         println!("{} banned programs have run", std::mem::take(&mut self.hits));
///         Ok(())
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), lanebus::Error> {
/// let bus = Bus::builder().lane(Lane::concurrent("detection").topic(&EXECS).topic(&BANS)).build()?;
/// bus.component("detector", Detector::default())
///     .on(&EXECS, Detector::on_exec)
///     .on_urgent(&BANS, Detector::on_bans)
///     .every(Duration::from_secs(60), Detector::report)
///     .on_finish(Detector::report)
///     .start()?;
/// # assert!(bus.shutdown(Duration::from_secs(60)).await.is_clean());
/// # Ok(()) }
/// ```
#[must_use = "a component is registered only by `start`"]
pub struct ComponentBuilder<S> {
    core: Arc<Core>,
    state: S,
    plan: Plan<S>,
    /// From the first topic that the bus does not have.
    error: Option<Error>,
}

impl<S: Send + 'static> ComponentBuilder<S> {
    pub(in crate::bus) fn new(core: Arc<Core>, name: String, state: S) -> Self {
        let (urgent, ordinary, outputs, periodic, finish, limits, call_limits) = Default::default();
        let plan = Plan { name, urgent, ordinary, outputs, periodic, finish, limits, call_limits };
        Self { core, state, plan, error: None }
    }

    /// Calls `method` for each of the topic's events.
    pub fn on<T: Event>(
        mut self,
        topic: &Topic<T>,
        method: impl for<'a> OnEvent<'a, S, T>,
    ) -> Self {
        let route = self.route(topic, method);
        self.plan.ordinary.extend(route);
        self
    }

    /// As [`on`](Self::on), for events that must not wait behind the others. Urgent topics share a second queue,
    /// with room of its own, and its events go first once the running call has ended.
    pub fn on_urgent<T: Event>(
        mut self,
        topic: &Topic<T>,
        method: impl for<'a> OnEvent<'a, S, T>,
    ) -> Self {
        let route = self.route(topic, method);
        self.plan.urgent.extend(route);
        self
    }

    /// Calls `method` between events, once in each `period`, beginning one period after the start.
    ///
    /// Runs never pile up: if one ends after the next is due, that comes a whole period later. None begins during
    /// a pause or a shutdown, and a flush does not wait for one. A failure goes to the failure hook, with no
    /// event, and is not retried before the next period.
    pub fn every(mut self, period: Duration, method: impl for<'a> OnState<'a, S>) -> Self {
        self.plan.periodic.push((period, Job::new(method)));
        self
    }

    /// Calls `method` once, after the last event: when the component is cancelled, or during shutdown. It may
    /// publish, and what it publishes is drained.
    ///
    /// Shutdown finishes components one at a time, when all else has drained, and each before those that it has
    /// been seen to feed. If it publishes to another only here, say so with [`publishes_to`](Self::publishes_to).
    /// Late in the grace, each finishes without waiting for the rest of the bus. An event that comes after that is
    /// reported as abandoned.
    pub fn on_finish(mut self, method: impl for<'a> OnState<'a, S>) -> Self {
        self.plan.finish.push(Job::new(method));
        self
    }

    /// Has shutdown finish it before the components that `topic` leads to. That happens anyway once it has
    /// published there, so this is for a topic that only its [`on_finish`](Self::on_finish) may publish to.
    pub fn publishes_to<T: Event>(mut self, topic: &Topic<T>) -> Self {
        let topic = self.look_up(topic);
        self.plan.outputs.extend(topic);
        self
    }

    /// The capacity of each of its queues. By default that is the largest among its topics' lanes.
    pub fn capacity(mut self, events: usize) -> Self {
        self.plan.limits.capacity = Some(events);
        self
    }

    /// The [bound on weight](crate::Lane::max_weight) of each of its queues. By default that is the largest that
    /// its topics' lanes have set.
    pub fn max_weight(mut self, weight: usize) -> Self {
        self.plan.limits.max_weight = Some(weight);
        self
    }

    /// The overflow policy of each of its queues. By default that is the policy of its topics' lanes, or
    /// [`Overflow::Wait`] if they differ.
    pub fn overflow(mut self, policy: Overflow) -> Self {
        self.plan.limits.overflow = Some(policy);
        self
    }

    /// As [on a consumer](crate::ConsumerBuilder::retry), for events and for [`on_finish`](Self::on_finish). No
    /// other call is made during a backoff.
    pub fn retry(mut self, attempts: u32, backoff: Backoff) -> Self {
        self.plan.call_limits.retry = Some((attempts, backoff));
        self
    }

    /// Drops the future of any of its methods if one attempt takes longer than `limit`. The state stays as that
    /// attempt left it, as it does after a panic.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.plan.call_limits.timeout = Some(limit);
        self
    }

    /// Registers it on all of its topics or on none, and starts its task.
    ///
    /// Fails if a topic is unknown or on a blocking lane, the name is taken, an option cannot work, there is no
    /// tokio runtime, or the bus is shutting down.
    pub fn start(self) -> Result<Subscription, Error> {
        self.error.map_or_else(|| start(&self.core, self.plan, self.state), Err)
    }

    fn route<T: Event>(
        &mut self,
        topic: &Topic<T>,
        method: impl for<'a> OnEvent<'a, S, T>,
    ) -> Option<Route<S>> {
        self.look_up(topic).map(|topic| Route::new(&topic, method))
    }

    fn look_up<T: Event>(&mut self, topic: &Topic<T>) -> Option<Arc<ActiveTopic>> {
        self.core.topic(topic).map_err(|error| _ = self.error.get_or_insert(error)).ok().cloned()
    }
}

impl<S> fmt::Debug for ComponentBuilder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ComponentBuilder").field("name", &self.plan.name).finish_non_exhaustive()
    }
}
