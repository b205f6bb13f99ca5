//! What exports and imports have in common while a bridge is set up.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::connection::Connection;
use super::error::Error;
use super::lifecycle::Lifecycle;
use super::metrics::Metrics;
use super::names;
use super::skipped::SkipHook;
use super::wire::Origin;
use crate::{Bus, Event, Publisher, Subscription, Topic};

/// The most calls that the bus runs for one consumer.
const WIDEST_WINDOW: usize = 65_536;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Direction {
    Export,
    Import,
}

impl Direction {
    pub(super) fn between<T: Event>(self, topic: &Topic<T>, subject: &str) -> Ends {
        Ends { direction: self, topic: topic.name().to_owned(), subject: subject.to_owned() }
    }
}

/// What tells one route of a bridge from another.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Ends {
    pub(super) direction: Direction,
    pub(super) topic: String,
    pub(super) subject: String,
}

impl Ends {
    /// Whether both routes could carry one message to or from the same topic.
    pub(super) fn meet(&self, other: &Self) -> bool {
        self.topic == other.topic && names::overlap(&self.subject, &other.subject)
    }
}

impl fmt::Display for Ends {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (topic, subject) = (&self.topic, format!("{:.80}", self.subject));
        match self.direction {
            Direction::Export => write!(f, "export of topic {topic:?} to subject {subject:?}"),
            Direction::Import => write!(f, "import of subject {subject:?} to topic {topic:?}"),
        }
    }
}

/// An export or an import with its event type erased.
pub(super) trait Route: Send {
    fn ends(&self) -> Ends;

    /// Finds the mistakes that need no server to see.
    fn check(&self, bus: &Bus) -> Result<(), Error>;

    /// Does what is needed on the server. No event moves yet.
    fn prepare(self: Box<Self>, setup: &mut Setup) -> BoxFuture<'_, Result<Launch, Error>>;
}

/// Sets a prepared route going, and gives its consumer if it has one.
pub(super) type Launch = Box<dyn FnOnce() -> Result<Option<Subscription>, Error> + Send>;

/// A bridge under construction.
pub(super) struct Setup {
    pub(super) name: String,
    pub(super) bus: Bus,
    pub(super) connection: Arc<Connection>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) metrics: Metrics,
    pub(super) hooks: Arc<[Box<SkipHook>]>,
    pub(super) routes: Vec<Ends>,
    /// An [`Identity`] for each topic's name.
    pub(super) identities: HashMap<String, Box<dyn Any + Send>>,
}

/// Who the bridge is on one topic. Exports ignore this publisher, so there is no loop, and imports
/// ignore this origin, so there is no echo.
#[derive(Clone)]
pub(super) struct Identity<T> {
    pub(super) publisher: Publisher<T>,
    pub(super) origin: Origin,
}

impl Setup {
    pub(super) fn identity<T: Event>(&mut self, topic: &Topic<T>) -> Result<Identity<T>, Error> {
        let known = self.identities.get(topic.name());
        if let Some(identity) = known.and_then(|known| known.downcast_ref::<Identity<T>>()) {
            return Ok(identity.clone());
        }
        let identity = Identity {
            publisher: self.bus.publisher(topic).map_err(Error::from_bus)?,
            origin: Origin::from_inbox(&self.connection.client.new_inbox()),
        };
        self.identities.insert(topic.name().to_owned(), Box::new(identity.clone()));
        Ok(identity)
    }

    pub(super) fn imports_to(&self, topic: &str) -> bool {
        let does = |route: &Ends| route.direction == Direction::Import && route.topic == topic;
        self.routes.iter().any(does)
    }

    /// Whether the bridge has a route the other way that could carry this one's messages.
    pub(super) fn may_echo(&self, ends: &Ends) -> bool {
        self.routes.iter().any(|other| other.direction != ends.direction && other.meet(ends))
    }
}

pub(super) fn check_window(window: Option<usize>) -> Result<(), Error> {
    match window {
        None | Some(1..=WIDEST_WINDOW) => Ok(()),
        Some(window) => {
            Err(Error::option(format!("`window` is {window}; make it from 1 to {WIDEST_WINDOW}")))
        }
    }
}

/// Refuses with the reason beside the first condition that holds.
pub(super) fn refuse_any<const N: usize>(mismatches: [(bool, &str); N]) -> Result<(), Error> {
    let mismatch = mismatches.into_iter().find(|&(holds, _)| holds);
    mismatch.map_or(Ok(()), |(_, why)| Err(Error::option(why)))
}
