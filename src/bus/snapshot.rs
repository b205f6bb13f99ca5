//! A plain-data view of a bus, from [`Bus::snapshot`](crate::Bus::snapshot).
//!
//! Each figure is true at the moment it is read, but they are not all read at one moment: the bus
//! does not stand still for a snapshot. No event's payload is in it.

use std::collections::HashMap;
use std::time::Duration;

use super::core::Core;
use super::id::ConsumerId;
pub use super::lane::LaneKind;
use super::lane::Overflow;
use super::route::LaneRoutes;
use crate::metrics::Histogram;
pub use crate::metrics::{Counts, Operation, TickOutcome, TickerSnapshot, TickerState};

/// A bus at one moment.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub struct Snapshot {
    /// How far it is through its life.
    pub state: BusState,
    /// Its lanes, as declared.
    pub lanes: Vec<LaneSnapshot>,
    /// The tickers that drive its consumers.
    pub tickers: Vec<TickerSnapshot>,
}

/// How far a bus is through its life.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum BusState {
    /// It accepts every publisher's events.
    Running,
    /// Shutdown has begun, and only handlers may publish.
    Draining,
    /// It accepts nothing.
    Stopped,
}

/// A lane at one moment.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub struct LaneSnapshot {
    /// The lane's name.
    pub name: String,
    /// How it delivers.
    pub kind: LaneKind,
    /// The one queue of a blocking lane.
    pub queue: Option<QueueSnapshot>,
    /// Its topics, as declared.
    pub topics: Vec<TopicSnapshot>,
}

/// A queue at one moment.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueueSnapshot {
    /// The events whose call has not begun.
    pub depth: usize,
    /// How many may wait; `usize::MAX` if it is unbounded.
    pub capacity: usize,
    /// What a publish does when it is full.
    pub overflow: Overflow,
}

/// A topic at one moment.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub struct TopicSnapshot {
    /// The topic's name.
    pub name: String,
    /// The name of its events' type, for people to read.
    pub event_type: &'static str,
    /// Events accepted.
    pub published: u64,
    /// Publishes that returned an error.
    pub refused: u64,
    /// Events that were accepted with no consumer to take them.
    pub no_consumers: u64,
    /// The failed deliveries of consumers from the time they were cancelled.
    pub cancelled: Counts,
    /// The age of the oldest call that a cancelled consumer is still running.
    pub cancelled_running_for: Option<Duration>,
    /// Publishers that are waiting for room.
    pub waiting_publishers: usize,
    /// The time that publishers have spent waiting, added up.
    pub publisher_wait: Duration,
    /// Its consumers.
    pub consumers: Vec<ConsumerSnapshot>,
}

/// A consumer at one moment.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub struct ConsumerSnapshot {
    /// The consumer's name.
    pub name: String,
    /// Whether it is an [`EventStream`](crate::EventStream).
    pub is_stream: bool,
    /// Its own queue, on a concurrent lane.
    pub queue: Option<QueueSnapshot>,
    /// What became of its deliveries.
    pub counts: Counts,
    /// Attempts after the first.
    pub retries: u64,
    /// Calls in progress, those that wait to be retried included.
    pub running_calls: usize,
    /// The age of the oldest of those.
    pub running_for: Option<Duration>,
    /// The topics that its handler has been seen to publish to.
    pub publishes_to: Vec<String>,
    pub(super) id: ConsumerId,
    pub(super) durations: [Histogram; Operation::TIMED.len()],
}

impl Snapshot {
    /// The topics of all lanes.
    pub fn topics(&self) -> impl Iterator<Item = &TopicSnapshot> {
        self.lanes.iter().flat_map(|lane| &lane.topics)
    }

    /// The topic with this name.
    pub fn topic(&self, name: &str) -> Option<&TopicSnapshot> {
        self.topics().find(|topic| topic.name == name)
    }
}

impl LaneSnapshot {
    /// The depth of its deepest queue.
    pub fn depth(&self) -> usize {
        let consumers = self.topics.iter().flat_map(|topic| &topic.consumers);
        let queues = consumers.filter_map(|consumer| consumer.queue).chain(self.queue);
        queues.map(|queue| queue.depth).max().unwrap_or(0)
    }
}

impl TopicSnapshot {
    /// The consumer with this name.
    pub fn consumer(&self, name: &str) -> Option<&ConsumerSnapshot> {
        self.consumers.iter().find(|consumer| consumer.name == name)
    }
}

/// The topics that each consumer has published to.
type Edges = HashMap<ConsumerId, Vec<String>>;

impl Core {
    pub(super) fn snapshot(&self) -> Snapshot {
        let mut edges = Edges::new();
        let mut lanes: Vec<_> = self.lanes.iter().map(|lane| read_lane(lane, &mut edges)).collect();
        let topics = lanes.iter_mut().flat_map(|lane| &mut lane.topics);
        for consumer in topics.flat_map(|topic| &mut topic.consumers) {
            consumer.publishes_to = edges.remove(&consumer.id).unwrap_or_default();
        }
        Snapshot { state: self.lifecycle.state(), lanes, tickers: self.ticker_snapshots() }
    }
}

fn read_lane(lane: &LaneRoutes, edges: &mut Edges) -> LaneSnapshot {
    let topics = lane.routes.iter().map(|route| {
        let (topic, publishers) =
            route.inlet.read_topic(route.index, route.declared.event_type_name);
        for consumer in publishers {
            edges.entry(consumer).or_default().push(topic.name.clone());
        }
        topic
    });
    LaneSnapshot {
        name: lane.settings.name.clone(),
        kind: lane.settings.kind,
        topics: topics.collect(),
        queue: lane.queue.as_ref().and_then(|queue| lane.inlets[0].read_queue(queue)),
    }
}
