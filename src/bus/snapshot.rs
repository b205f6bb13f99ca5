//! A plain-data view of a bus, from [`Bus::snapshot`](crate::Bus::snapshot).
//!
//! Each figure is true at the moment it is read, but they are not all read at one moment: the bus
//! does not stand still for a snapshot. No event's payload is in it.

use std::collections::HashMap;
use std::time::Duration;

use super::consumer_info::{ConsumerInfo, ConsumerKind};
use super::mermaid::{Flowchart, Shape, Text};
use crate::channel::overflow::Overflow;
pub use crate::metrics::{Counts, Operation, TickOutcome, TickerSnapshot, TickerState};
use crate::metrics::{Histogram, Tally};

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
    /// Its components, in the order in which they were started.
    pub components: Vec<ComponentSnapshot>,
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

/// How a lane delivers.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LaneKind {
    /// See [`Lane::blocking`](crate::Lane::blocking).
    Blocking,
    /// See [`Lane::concurrent`](crate::Lane::concurrent).
    Concurrent,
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
    /// What the waiting events [weigh](crate::TopicConfig::weigh_by) together.
    pub weight: usize,
    /// How much they may weigh; `usize::MAX` if there is no bound.
    pub max_weight: usize,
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
    /// Whether its events have a [weight](crate::TopicConfig::weigh_by).
    pub is_weighed: bool,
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
    /// Whether it is [paused](crate::Subscription::pause).
    pub is_paused: bool,
    /// Whether it was registered with [`waits_on_remote`](crate::ConsumerBuilder::waits_on_remote).
    pub waits_on_remote: bool,
    /// Its own queue, on a concurrent lane. The topics of a component share theirs.
    pub queue: Option<QueueSnapshot>,
    /// What became of its deliveries.
    pub counts: Counts,
    /// Attempts after the first.
    pub retries: u64,
    /// Calls in progress, those that wait to be retried included.
    pub running_calls: usize,
    /// The age of the oldest of those, or the time since it was last resumed if that is less. `None` while it
    /// is paused.
    pub running_for: Option<Duration>,
    /// The topics that its handler has been seen to publish to.
    pub publishes_to: Vec<String>,
    durations: [Histogram; Operation::TIMED.len()],
}

/// A [component](crate::Bus::component) at one moment. Its events are counted under each of its topics, as
/// those of a consumer with its name.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub struct ComponentSnapshot {
    /// The component's name.
    pub name: String,
    /// The topics that it takes.
    pub topics: Vec<String>,
    /// Whether it is [paused](crate::Subscription::pause).
    pub is_paused: bool,
    /// What became of its jobs: the calls made by [`every`](crate::ComponentBuilder::every) and
    /// [`on_finish`](crate::ComponentBuilder::on_finish).
    pub jobs: Counts,
    /// The age of the job that is running.
    pub job_running_for: Option<Duration>,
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

    /// The component with this name.
    pub fn component(&self, name: &str) -> Option<&ComponentSnapshot> {
        self.components.iter().find(|component| component.name == name)
    }

    /// A Mermaid flowchart: a box for each lane, arrows from topics to their consumers, and dotted
    /// arrows from handlers and tickers to the topics that they publish to. Any name stays text.
    pub fn to_mermaid(&self) -> String {
        // Nodes are numbered, so that no name can be taken for syntax.
        let nodes = self.topics().enumerate().map(|(t, topic)| (&topic.name, format!("t{t}")));
        let topic_nodes: HashMap<_, _> = nodes.collect();
        let (mut chart, mut publishing) = (Flowchart::new(), Vec::new());

        for (l, lane) in self.lanes.iter().enumerate() {
            let kind = match lane.kind {
                LaneKind::Blocking => "blocking",
                LaneKind::Concurrent => "concurrent",
            };
            let label = format!("{} ({kind}{})", Text(&lane.name), fill(lane.queue));
            chart.begin_group(&format!("l{l}"), &label);
            for topic in &lane.topics {
                let from = &topic_nodes[&topic.name];
                let label = format!("{}<br/>{} published", Text(&topic.name), topic.published);
                chart.node(from, Shape::Rounded, &label);
                for (c, consumer) in topic.consumers.iter().enumerate() {
                    let node = format!("{from}c{c}");
                    chart.arrow_to_new(from, &node, &consumer.label());
                    publishing.extend(consumer.publishes_to.iter().map(|to| (node.clone(), to)));
                }
            }
            chart.end_group();
        }
        for (k, ticker) in self.tickers.iter().enumerate() {
            chart.node(&format!("k{k}"), Shape::Hexagon, &Text(&ticker.name).to_string());
            publishing.extend(ticker.topic.iter().map(|to| (format!("k{k}"), to)));
        }
        for (from, to) in publishing {
            if let Some(to) = topic_nodes.get(to) {
                chart.dotted_arrow(&from, to);
            }
        }
        chart.finish()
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

impl ConsumerSnapshot {
    /// With no queue, no calls running and nowhere that it publishes to.
    pub(crate) fn new(consumer: &ConsumerInfo, tally: &Tally) -> Self {
        Self {
            name: consumer.name().to_owned(),
            is_stream: consumer.kind() == ConsumerKind::Stream,
            is_paused: consumer.is_paused(),
            waits_on_remote: consumer.waits_on_remote(),
            queue: None,
            counts: tally.counts().clone(),
            retries: consumer.retries(),
            running_calls: 0,
            running_for: None,
            publishes_to: Vec::new(),
            durations: tally.durations().clone(),
        }
    }

    /// In the order of [`Operation::TIMED`].
    pub(crate) fn durations(&self) -> &[Histogram] {
        &self.durations
    }

    fn label(&self) -> String {
        let (done, failed) = (self.counts.total(), self.counts.failed());
        let paused = if self.is_paused { "paused, " } else { "" };
        format!("{}<br/>{paused}{done} done, {failed} failed{}", Text(&self.name), fill(self.queue))
    }
}

fn fill(queue: Option<QueueSnapshot>) -> String {
    match queue {
        None => String::new(),
        Some(QueueSnapshot { depth, capacity: usize::MAX, .. }) => format!(", {depth} waiting"),
        Some(QueueSnapshot { depth, capacity, .. }) => format!(", {depth} of {capacity} waiting"),
    }
}
