//! The state behind every handle of one bus.

use std::any::{TypeId, type_name};
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use tokio::runtime::Handle;

use super::components::Components;
use super::context::BusContext;
use super::event::Event;
use super::failure::Hook;
use super::id::{ConsumerId, QueueId};
use super::lane::active::ActiveLane;
use super::lane::config::{Lane, LaneSettings};
use super::lifecycle::Lifecycle;
use super::snapshot::Snapshot;
use super::topic::active::ActiveTopic;
use super::topic::config::{DeclaredTopic, Topic};
use crate::error::{Error, ErrorKind, check_name};
use crate::metrics::{TickerSnapshot, TickerState};
use crate::sync::Mutex;

/// Holding this does not keep the bus running: only a [`Bus`](crate::Bus) does.
pub(crate) struct Core {
    context: Arc<BusContext>,
    lanes: Vec<ActiveLane>,
    topics: HashMap<String, Arc<ActiveTopic>>,
    components: Components,
    lifecycle: Arc<Lifecycle>,
    runtime: Option<Handle>,
    metrics_prefix: String,
    tickers: Mutex<Vec<Weak<dyn CarriedTicker>>>,
}

/// A ticker whose metrics appear among a bus's.
pub(crate) trait CarriedTicker: Send + Sync {
    fn snapshot(&self) -> TickerSnapshot;
}

impl Core {
    /// Checks the lanes, and starts nothing.
    pub(crate) fn new(
        lanes: Vec<Lane>,
        metrics_namespace: &str,
        runtime: Option<Handle>,
        hook: Option<&Arc<Hook>>,
    ) -> Result<Self, Error> {
        let lanes: Vec<_> = lanes.into_iter().map(Lane::into_parts).collect();
        check_lanes(&lanes)?;
        let metrics_prefix = metrics_prefix(metrics_namespace)?;
        let context = Arc::new(BusContext::new(hook));
        let activate = |(settings, topics)| ActiveLane::new(&context, settings, topics);
        let lanes: Vec<_> = lanes.into_iter().map(activate).collect();
        let topics = (lanes.iter().flat_map(ActiveLane::topics))
            .map(|topic| (topic.info().name().to_owned(), Arc::clone(topic)))
            .collect();
        let (components, lifecycle, tickers) = Default::default();
        Ok(Self { context, lanes, topics, components, lifecycle, runtime, metrics_prefix, tickers })
    }

    pub(crate) fn context(&self) -> &Arc<BusContext> {
        &self.context
    }

    pub(crate) fn components(&self) -> &Components {
        &self.components
    }

    pub(crate) fn lifecycle(&self) -> &Arc<Lifecycle> {
        &self.lifecycle
    }

    /// The one that was given to the builder.
    pub(crate) fn runtime(&self) -> Option<&Handle> {
        self.runtime.as_ref()
    }

    /// The metrics namespace with its underscore, or nothing.
    pub(crate) fn metrics_prefix(&self) -> &str {
        &self.metrics_prefix
    }

    pub(crate) fn lanes(&self) -> &[ActiveLane] {
        &self.lanes
    }

    /// As declared.
    pub(crate) fn topics(&self) -> impl Iterator<Item = &Arc<ActiveTopic>> {
        self.lanes.iter().flat_map(ActiveLane::topics)
    }

    pub(crate) fn topic<T: Event>(&self, topic: &Topic<T>) -> Result<&Arc<ActiveTopic>, Error> {
        let name = topic.name();
        let Some(active) = self.topics.get(name) else {
            let message = format!(
                "topic {name:?} is on no lane of this bus; declare it with `Lane::topic` when \
                 building the bus"
            );
            return Err(Error::new(ErrorKind::UnknownTopic, message));
        };
        if active.declared().event_type() != TypeId::of::<T>() {
            let message = format!(
                "topic {name:?} carries `{}`, not `{}`; use the declared type, or another name",
                active.declared().event_type_name(),
                type_name::<T>(),
            );
            return Err(Error::new(ErrorKind::TypeMismatch, message));
        }
        Ok(active)
    }

    /// Forgets where a consumer that has left used to publish. After shutdown all is kept.
    pub(crate) fn forget(&self, consumer: ConsumerId, queue: QueueId) {
        if !self.lifecycle.closing().is_set() {
            self.topics().for_each(|topic| topic.forget(consumer, queue));
        }
    }

    /// Carries the ticker's metrics for as long as it exists, or until it has stopped and another
    /// takes its name.
    pub(crate) fn carry(&self, ticker: &Arc<dyn CarriedTicker>) -> Result<(), Error> {
        let name = ticker.snapshot().name;
        let mut tickers = self.tickers.lock();
        let mut taken = false;
        tickers.retain(|other| match other.upgrade().map(|other| other.snapshot()) {
            Some(other) if other.name == name => {
                taken = other.state != TickerState::Stopped;
                taken
            }
            other => other.is_some(),
        });
        if taken {
            let message = format!(
                "a ticker named {name:?} already drives this bus; choose another name, or stop \
                 that ticker first"
            );
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        tickers.push(Arc::downgrade(ticker));
        Ok(())
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let mut edges = HashMap::<_, Vec<_>>::new();
        for topic in self.topics() {
            for consumer in topic.publishing_consumers() {
                edges.entry(consumer).or_default().push(topic.info().name().to_owned());
            }
        }
        let publishes_to = |consumer| edges.get(&consumer).cloned().unwrap_or_default();
        let lanes = self.lanes.iter().map(|lane| lane.snapshot(publishes_to)).collect();
        let tickers = self.tickers.lock();
        let ticker_snapshots =
            tickers.iter().filter_map(Weak::upgrade).map(|it| it.snapshot()).collect();
        drop(tickers);
        let components = self.components.snapshot();
        Snapshot { state: self.lifecycle.state(), lanes, tickers: ticker_snapshots, components }
    }
}

fn check_lanes(lanes: &[(LaneSettings, Vec<DeclaredTopic>)]) -> Result<(), Error> {
    let mut lane_names = HashSet::new();
    let mut topics = HashMap::new();
    for (settings, declared) in lanes {
        let lane = settings.name();
        check_name("lane", lane)?;
        if !lane_names.insert(lane) {
            let message = format!("two lanes are named {lane:?}; rename one");
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        if settings.limits().max_weight() != usize::MAX
            && !declared.iter().any(DeclaredTopic::is_weighed)
        {
            let message = format!(
                "lane {lane:?} has a `max_weight`, but its events weigh nothing; declare a topic with `weigh_by`"
            );
            return Err(Error::new(ErrorKind::InvalidOption, message));
        }
        for topic in declared {
            let name = topic.name();
            check_name("topic", name)?;
            let Some((first_lane, first)) = topics.insert(name, (lane, topic)) else {
                continue;
            };
            return Err(if first.event_type() == topic.event_type() {
                let message = format!(
                    "topic {name:?} is declared on lane {first_lane:?} and again on lane {lane:?}; \
                     declare it once"
                );
                Error::new(ErrorKind::DuplicateName, message)
            } else {
                let message = format!(
                    "topic {name:?} is declared with `{}` on lane {first_lane:?} and with `{}` on \
                     lane {lane:?}; rename one",
                    first.event_type_name(),
                    topic.event_type_name(),
                );
                Error::new(ErrorKind::TypeMismatch, message)
            });
        }
    }
    Ok(())
}

fn metrics_prefix(namespace: &str) -> Result<String, Error> {
    if namespace.is_empty() {
        return Ok(String::new());
    }
    let well_formed = namespace.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !namespace.starts_with(|c: char| c.is_ascii_digit());
    if !well_formed {
        let message = format!(
            "metrics namespace {namespace:?} cannot begin a Prometheus name; use ASCII letters, \
             digits and underscores, and no digit first"
        );
        return Err(Error::new(ErrorKind::InvalidName, message));
    }
    Ok(format!("{namespace}_"))
}
