//! The declaration of a lane.

use std::any::{Any, TypeId, type_name};
use std::fmt;

use super::consumer::{ServeShelf, serve_shelf};
use super::queue::{AnyShelf, Shelf};
use super::topic::{Event, TopicConfig};

/// What a publish does when a queue is full.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub enum Overflow {
    /// The publisher waits for room. Nothing is lost.
    #[default]
    Wait,
    /// The new event is dropped and reported. The publish returns `Ok` at once.
    DropNewest,
    /// The oldest event whose call has not begun is dropped and reported. The publish returns `Ok`
    /// at once. At capacity 0, with no consumer free, that is the new event.
    DropOldest,
}

/// How a lane delivers.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LaneKind {
    /// See [`Lane::blocking`].
    Blocking,
    /// See [`Lane::concurrent`].
    Concurrent,
}

/// A set of topics that are delivered in one way. Lanes never hold each other up.
///
/// ```
/// use lanebus::{Bus, Lane, Overflow, Topic};
///
/// const ALERTS: Topic<String> = Topic::new("alerts");
/// const LOAD: Topic<f64> = Topic::new("load");
///
/// let bus = Bus::builder()
///     .lane(Lane::blocking("output").topic(&ALERTS))
///     .lane(Lane::concurrent("samples").capacity(64).overflow(Overflow::DropOldest).topic(&LOAD))
///     .build()?;
/// # Ok::<(), lanebus::Error>(())
/// ```
#[must_use]
#[derive(Debug)]
pub struct Lane {
    pub(super) settings: LaneSettings,
    pub(super) topics: Vec<DeclaredTopic>,
}

#[derive(Debug, Clone)]
pub(super) struct LaneSettings {
    pub(super) name: String,
    pub(super) kind: LaneKind,
    pub(super) capacity: usize,
    pub(super) overflow: Overflow,
    pub(super) traced: bool,
}

impl Lane {
    /// A lane with one queue and one thread. Its events have one order across its topics, and
    /// consumers are called one at a time, in order of registration: a slow one holds up the lane.
    pub fn blocking(name: impl Into<String>) -> Self {
        Self::new(name.into(), LaneKind::Blocking)
    }

    /// A lane with a queue for each consumer, and a thread or task to go with it. A slow consumer
    /// holds up nobody until its own queue is full; then its overflow policy decides.
    pub fn concurrent(name: impl Into<String>) -> Self {
        Self::new(name.into(), LaneKind::Concurrent)
    }

    fn new(name: String, kind: LaneKind) -> Self {
        let settings = LaneSettings {
            name,
            kind,
            capacity: 1024,
            overflow: Overflow::default(),
            traced: false,
        };
        let topics = Vec::new();
        Self { settings, topics }
    }

    /// How many events may wait in each queue; 1024 by default. At 0 an event is handed straight to
    /// a free consumer, and `usize::MAX` is unbounded. Memory follows use, not capacity.
    pub fn capacity(mut self, events: usize) -> Self {
        self.settings.capacity = events;
        self
    }

    /// What a publish does when a queue is full; [`Overflow::Wait`] by default.
    pub fn overflow(mut self, policy: Overflow) -> Self {
        self.settings.overflow = policy;
        self
    }

    /// Runs each handler in a `tracing` span, `handle`, that follows from the span in which the
    /// event was published. That span stays open until the event has been dealt with.
    pub fn traced(mut self) -> Self {
        self.settings.traced = true;
        self
    }

    /// Puts a topic on this lane. A topic lives on exactly one.
    pub fn topic<T: Event>(mut self, topic: impl Into<TopicConfig<T>>) -> Self {
        let topic = topic.into();
        self.topics.push(DeclaredTopic {
            name: topic.name,
            event_type: TypeId::of::<T>(),
            event_type_name: type_name::<T>(),
            retains: topic.retains,
            coalesce_by: topic.coalesce_by.map(|key| Box::new(key) as _),
            new_shelf: || Box::new(Shelf::<T>::new(1, None)),
            serve_shelf: serve_shelf::<T>,
        });
        self
    }
}

/// A topic whose type is put away, so that one lane can carry many.
pub(super) struct DeclaredTopic {
    pub(super) name: String,
    pub(super) event_type: TypeId,
    pub(super) event_type_name: &'static str,
    pub(super) retains: bool,
    /// A `KeyFn` of the event type.
    pub(super) coalesce_by: Option<Box<dyn Any + Send + Sync>>,
    pub(super) new_shelf: fn() -> Box<dyn AnyShelf>,
    pub(super) serve_shelf: ServeShelf,
}

impl fmt::Debug for DeclaredTopic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.name, self.event_type_name)
    }
}
