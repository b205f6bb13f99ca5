//! The declaration of a lane.

use crate::bus::event::Event;
use crate::bus::queue::limits::{GivenLimits, Limits};
use crate::bus::snapshot::LaneKind;
use crate::bus::topic::config::{DeclaredTopic, TopicConfig};
use crate::channel::overflow::Overflow;

/// A set of topics that are delivered in one way. Each lane has queues and workers of its own.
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
    settings: LaneSettings,
    topics: Vec<DeclaredTopic>,
}

#[derive(Debug, Clone)]
pub(crate) struct LaneSettings {
    name: String,
    kind: LaneKind,
    limits: GivenLimits,
    traced: bool,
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
        let settings = LaneSettings { name, kind, limits: GivenLimits::default(), traced: false };
        let topics = Vec::new();
        Self { settings, topics }
    }

    /// How many events may wait in each queue; 1024 by default. At 0 an event is handed straight to
    /// a free consumer, and `usize::MAX` is unbounded. Memory follows use, not capacity.
    pub fn capacity(mut self, events: usize) -> Self {
        self.settings.limits.capacity = Some(events);
        self
    }

    /// How much the events that wait in each queue may [weigh](TopicConfig::weigh_by) together. There is no
    /// bound by default, and the capacity holds too. An event that is heavier than the whole bound goes in
    /// when no other weight is waiting.
    pub fn max_weight(mut self, weight: usize) -> Self {
        self.settings.limits.max_weight = Some(weight);
        self
    }

    /// What a publish does when a queue is full; [`Overflow::Wait`] by default.
    pub fn overflow(mut self, policy: Overflow) -> Self {
        self.settings.limits.overflow = Some(policy);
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
        self.topics.push(DeclaredTopic::new(topic.into()));
        self
    }

    pub(crate) fn into_parts(self) -> (LaneSettings, Vec<DeclaredTopic>) {
        (self.settings, self.topics)
    }
}

impl LaneSettings {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn kind(&self) -> LaneKind {
        self.kind
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits::DEFAULT.with(self.limits)
    }

    #[inline]
    pub(crate) fn is_traced(&self) -> bool {
        self.traced
    }
}
