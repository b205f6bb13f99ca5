//! Checks a component, joins its topics and starts its task.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use super::inbox::{AnyMethod, Inbox, TopicMethod};
use super::job::{Job, Schedule};
use super::method::OnEvent;
use super::task::{ComponentTask, Inboxes, Jobs};
use crate::bus::caller::{Caller, per_task};
use crate::bus::component_control::ComponentControl;
use crate::bus::consumer::call_limits::CallLimits;
use crate::bus::consumer::filters::Filters;
use crate::bus::consumer::launch::{check_runtime, runtime_for};
use crate::bus::consumer::policy::{ExitGuard, Policy};
use crate::bus::consumer::registration::Registration;
use crate::bus::consumer::subscription::Subscription;
use crate::bus::consumer_info::{ConsumerInfo, ConsumerKind};
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::exposition::RESERVED_CONSUMER_NAMES;
use crate::bus::failure::Hook;
use crate::bus::id::QueueId;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::event_queue::{EventQueue, Serves};
use crate::bus::queue::header::Address;
use crate::bus::queue::limits::{GivenLimits, Limits};
use crate::bus::shutdown_report::ShutdownTally;
use crate::bus::topic::active::{ActiveTopic, Leaving};
use crate::bus::topic_info::TopicInfo;
use crate::channel::Wakeups;
use crate::error::{Error, ErrorKind, check_name};
use crate::{sync, unwind};

/// A topic and its method, before the component has a queue.
pub(super) struct Route<S> {
    topic: Arc<ActiveTopic>,
    join: fn(&Registration) -> Result<(), Error>,
    bind: Box<Bind<S>>,
}

type Bind<S> = dyn FnOnce(CallLimits, Arc<ExitGuard>) -> Box<dyn AnyMethod<S>> + Send;

impl<S: Send + 'static> Route<S> {
    pub(super) fn new<T: Event>(
        topic: &Arc<ActiveTopic>,
        method: impl for<'a> OnEvent<'a, S, T>,
    ) -> Self {
        let is_traced = topic.lane().is_traced();
        let bind = move |limits, exit| -> Box<dyn AnyMethod<S>> {
            Box::new(TopicMethod::new(
                method,
                Policy::<T>::new(Filters::none(), limits, is_traced, exit),
            ))
        };
        Self {
            topic: Arc::clone(topic),
            join: |it| it.join_quietly::<T>(None),
            bind: Box::new(bind),
        }
    }
}

/// All that a component's builder has been told.
pub(super) struct Plan<S> {
    pub(super) name: String,
    pub(super) urgent: Vec<Route<S>>,
    pub(super) ordinary: Vec<Route<S>>,
    /// The topics that it has said it publishes to.
    pub(super) outputs: Vec<Arc<ActiveTopic>>,
    pub(super) periodic: Vec<(Duration, Job<S>)>,
    pub(super) finish: Vec<Job<S>>,
    pub(super) limits: GivenLimits,
    pub(super) call_limits: CallLimits,
}

pub(super) fn start<S: Send + 'static>(
    core: &Arc<Core>,
    plan: Plan<S>,
    state: S,
) -> Result<Subscription, Error> {
    check(&plan)?;
    let Plan { name, urgent, ordinary, outputs, periodic, mut finish, limits, call_limits } = plan;
    let no_topic = TopicInfo::new(String::new(), String::new(), Arc::clone(core.context()));
    let info = Arc::new(ConsumerInfo::new(name, ConsumerKind::Async, Arc::new(no_topic)));
    let runtime = runtime_for(core, &info)?;

    let joins: Vec<_> = urgent.iter().chain(&ordinary).map(|route| route.join).collect();
    let mut wiring = Wiring {
        core,
        info: &info,
        id: QueueId::fresh(),
        limits,
        call_limits,
        registrations: Vec::new(),
    };
    let ((urgent, _), (ordinary, queue)) = (wiring.inbox(urgent), wiring.inbox(ordinary));
    let Wiring { id, call_limits, registrations, .. } = wiring;
    let exit = ExitGuard::new(&info, &queue, core);
    outputs.iter().for_each(|topic| topic.declare_publisher(info.id()));
    let policy = |limits| Arc::new(Policy::new(Filters::none(), limits, false, Arc::clone(&exit)));
    let jobs = Jobs {
        periodic: periodic
            .into_iter()
            .map(|(period, job)| (job, Schedule::starting_now(period)))
            .collect(),
        finish: finish.pop(),
        // The next period is a periodic job's retry.
        periodic_policy: policy(CallLimits { retry: None, ..call_limits.clone() }),
        finish_policy: policy(call_limits),
    };
    drop(exit);
    let topics =
        registrations.iter().map(|it| (Arc::clone(it.topic()), it.consumer().id())).collect();
    let control = Arc::new(ComponentControl::new(Arc::clone(&info), topics, jobs.finish.is_some()));

    // A shutdown that begins just after the join must wait for the task.
    let counted = core.lifecycle().count_worker();
    registrations.iter().try_for_each(|it| it.topic().check_may_join(it.consumer()))?;
    core.components().add(&control)?;
    let mut membership = Membership {
        core: Arc::clone(core),
        control: Arc::clone(&control),
        registrations: registrations.clone(),
        stage: Stage::Joining,
        _keeps_hook_alive: core.context().hook(),
    };
    // The last replay to be added is the first to be delivered.
    let mut joins = registrations.iter().zip(joins).rev();
    core.lifecycle()
        .without_change(|| joins.try_for_each(|(registration, join)| join(registration)))?;
    registrations.iter().for_each(Registration::log_join);
    membership.stage = Stage::Running;

    let task = ComponentTask::new(Arc::clone(&control), state, Inboxes { urgent, ordinary }, jobs);
    let (bus, aborted) = (core.context().id(), Arc::clone(&info));
    sync::spawn_task(&runtime, async move {
        let _counted = counted;
        let run = pin!(per_task(async move {
            let mut task = task;
            Caller::enter_queue(bus, id);
            aborted.aborted().interrupts(task.run()).await;
            unwind::discard(task);
        }));
        // Declared last, so that the component has left by the time its call is dropped.
        let mut membership = membership;
        run.await;
        membership.stage = Stage::Ended;
    });
    check_runtime(core, &info)?;
    Ok(Subscription::of_component(registrations, control))
}

fn check<S>(plan: &Plan<S>) -> Result<(), Error> {
    let name = plan.name.as_str();
    check_name("component", name)?;
    let refuse = |kind, why: &str| Err(Error::new(kind, format!("component {name:?}: {why}")));
    if RESERVED_CONSUMER_NAMES.contains(&name) {
        return refuse(ErrorKind::InvalidName, "the metrics use that name; choose another");
    }
    let topics = || plan.urgent.iter().chain(&plan.ordinary).map(|route| &route.topic);
    let mut seen = HashSet::new();
    let why = if let Some(topic) = topics().find(|topic| topic.lane_queue().is_some()) {
        format!(
            "a component needs a queue of its own, but topic {:?} is on blocking lane {:?}, whose consumers \
             share one; put the topic on a concurrent lane",
            topic.info().name(),
            topic.lane().name(),
        )
    } else if let Some(topic) = topics().find(|topic| !seen.insert(topic.info().name())) {
        format!("it takes topic {:?} twice; give each topic one method", topic.info().name())
    } else if plan.limits.max_weight.is_some() && !topics().any(|it| it.declared().is_weighed()) {
        "its events weigh nothing, so `max_weight` bounds nothing; declare a topic with `weigh_by`"
            .into()
    } else if plan.periodic.iter().any(|(period, _)| period.is_zero()) {
        "a period of zero leaves no time for events; give `every` a longer one".into()
    } else if plan.finish.len() > 1 {
        "it has more than one `on_finish`; give one method that does it all".into()
    } else if let Some(fault) = plan.call_limits.fault() {
        fault.into()
    } else {
        return Ok(());
    };
    refuse(ErrorKind::InvalidOption, &why)
}

/// Makes a component's queues, and its consumer for each topic.
struct Wiring<'a> {
    core: &'a Arc<Core>,
    info: &'a ConsumerInfo,
    id: QueueId,
    limits: GivenLimits,
    call_limits: CallLimits,
    registrations: Vec<Registration>,
}

impl Wiring<'_> {
    /// With no routes, nothing will come to the queue, and it has no inbox.
    fn inbox<S: Send + 'static>(
        &mut self,
        routes: Vec<Route<S>>,
    ) -> (Option<Inbox<S>>, Arc<EventQueue>) {
        let of_lanes = routes.iter().map(|it| it.topic.lane().limits()).reduce(Limits::combine);
        let queue = EventQueue::new(
            Arc::clone(self.core.context()),
            Serves::Component { topics: routes.len(), id: self.id },
            routes.iter().map(|route| route.topic.declared().new_column()).collect(),
            of_lanes.unwrap_or(Limits::DEFAULT).with(self.limits),
        );
        let mut methods = Vec::new();
        for (index, Route { topic, bind, .. }) in routes.into_iter().enumerate() {
            let name = self.info.name().to_owned();
            let consumer = ConsumerInfo::new(name, ConsumerKind::Async, Arc::clone(topic.info()));
            let destination = Destination::new(Arc::clone(&queue), Address::new(index, index));
            let registration = Registration::new(consumer, topic, destination);
            methods.push(bind(
                self.call_limits.clone(),
                ExitGuard::new(registration.consumer(), &queue, self.core),
            ));
            self.registrations.push(registration);
        }
        ((!methods.is_empty()).then(|| Inbox::new(Arc::clone(&queue), methods)), queue)
    }
}

/// Takes a component off the bus, however its task ends or fails to start.
struct Membership {
    core: Arc<Core>,
    control: Arc<ComponentControl>,
    registrations: Vec<Registration>,
    stage: Stage,
    _keeps_hook_alive: Option<Arc<Hook>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Joining,
    Running,
    Ended,
}

impl Drop for Membership {
    fn drop(&mut self) {
        let leave = |why| self.registrations.iter().for_each(|it| it.leave(why));
        match self.stage {
            Stage::Joining => {
                self.control.withdraw();
                leave(Leaving::Cancelled);
            }
            Stage::Running => {
                let mut wakeups = Wakeups::default();
                let unfinished = self.control.abandon(&mut ShutdownTally::default(), &mut wakeups);
                drop(wakeups);
                leave(Leaving::RuntimeGone);
                unfinished.report();
            }
            Stage::Ended => {}
        }
        self.core.components().remove(&self.control);
    }
}
