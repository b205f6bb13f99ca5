//! Checks the declared lanes and topics, and starts the bus.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::consumer::start_thread;
use super::core::Core;
use super::failure::{Failure, Hook};
use super::lane::Lane;
use super::parts::Commons;
use super::queue::Worker;
use super::route::LaneRoutes;
use super::{Bus, Owner};
use crate::error::{Error, ErrorKind, check_name};
use crate::sync::Mutex;

/// A bus being set up, from [`Bus::builder`].
#[must_use]
pub struct BusBuilder {
    lanes: Vec<Lane>,
    metrics_namespace: String,
    runtime: Option<Handle>,
    hooks: Vec<Box<Hook>>,
}

impl BusBuilder {
    pub(super) fn new() -> Self {
        Self {
            lanes: Vec::new(),
            metrics_namespace: String::new(),
            runtime: None,
            hooks: Vec::new(),
        }
    }

    /// Adds a lane, with its topics.
    pub fn lane(mut self, lane: Lane) -> Self {
        self.lanes.push(lane);
        self
    }

    /// Prefixes the bus's metrics: `"rox_sensor"` gives `rox_sensor_pubsub_…`. There is no prefix
    /// by default.
    pub fn metrics_namespace(mut self, prefix: impl Into<String>) -> Self {
        self.metrics_namespace = prefix.into();
        self
    }

    /// Where async handlers run. By default that is the runtime in which each is registered.
    pub fn runtime(mut self, handle: Handle) -> Self {
        self.runtime = Some(handle);
        self
    }

    /// Calls `hook`, after any added earlier, for each final failure, drop and abandoned delivery.
    ///
    /// It runs where the failure is found, possibly on several threads at once, and the time that
    /// it takes is outside the bus's promises about waiting. Its publishes count as a handler's and
    /// never wait: they go over a full queue's capacity. Failures of those events are counted, but
    /// not passed back to it.
    pub fn on_failure(mut self, hook: impl Fn(&Failure<'_>) + Send + Sync + 'static) -> Self {
        self.hooks.push(Box::new(hook));
        self
    }

    /// Starts the bus, and a thread for each blocking lane. Fails if a name is repeated or unusable.
    pub fn build(self) -> Result<Bus, Error> {
        check_names(&self.lanes)?;
        let metrics_prefix = metrics_prefix(&self.metrics_namespace)?;
        let hook = combine(self.hooks);
        let commons = Arc::new(Commons::new(hook.as_ref()));
        let lanes: Vec<_> =
            self.lanes.into_iter().map(|lane| LaneRoutes::new(&commons, lane)).collect();
        let routes = (lanes.iter().flat_map(|lane| &lane.routes))
            .map(|route| (route.topic.name.clone(), Arc::clone(route)))
            .collect();
        let core = Arc::new(Core {
            commons,
            lanes,
            routes,
            lifecycle: Arc::default(),
            runtime: self.runtime,
            metrics_prefix,
            tickers: Mutex::default(),
        });

        // If a thread cannot start, dropping this stops those that have.
        let bus = Bus(Arc::new(Owner { core: Arc::clone(&core), _keeps_hook_alive: hook }));
        for lane in &core.lanes {
            if let Some(queue) = &lane.queue {
                let worker = Worker::new(Arc::clone(&lane.inlets[0]), Arc::clone(queue), None, 0);
                start_thread(&core.lifecycle, &lane.settings.name, worker, lane.shelf_servers())?;
            }
        }
        tracing::debug!(
            lanes = core.lanes.len(),
            topics = core.routes.len(),
            "the bus has started"
        );
        Ok(bus)
    }
}

fn combine(hooks: Vec<Box<Hook>>) -> Option<Arc<Hook>> {
    if hooks.is_empty() {
        return None;
    }
    Some(Arc::new(move |failure| {
        hooks.iter().for_each(|hook| crate::unwind::contain(|| hook(failure)));
    }))
}

fn check_names(lanes: &[Lane]) -> Result<(), Error> {
    let mut lane_names = HashSet::new();
    let mut topics = HashMap::new();
    for Lane { settings, topics: declared } in lanes {
        let lane = &settings.name;
        check_name("lane", lane)?;
        if !lane_names.insert(lane) {
            let message = format!("two lanes are named {lane:?}; rename one");
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        for topic in declared {
            let name = &topic.name;
            check_name("topic", name)?;
            let Some((first_lane, first)) = topics.insert(name, (lane, topic)) else {
                continue;
            };
            return Err(if first.event_type == topic.event_type {
                let message = format!(
                    "topic {name:?} is declared on lane {first_lane:?} and again on lane {lane:?}; \
                     declare it once"
                );
                Error::new(ErrorKind::DuplicateName, message)
            } else {
                let message = format!(
                    "topic {name:?} is declared with `{}` on lane {first_lane:?} and with `{}` on \
                     lane {lane:?}; rename one",
                    first.event_type_name, topic.event_type_name,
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

impl fmt::Debug for BusBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BusBuilder").field("lanes", &self.lanes).finish_non_exhaustive()
    }
}
