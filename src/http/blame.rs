//! Works out from a snapshot which consumers are holding things up.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::Overflow;
use crate::snapshot::{ConsumerSnapshot, LaneSnapshot, Snapshot, TopicSnapshot};

/// A call this old holds up the events behind it, even while their queue has room.
const LONG_CALL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Holdup {
    /// Events or publishers wait for this consumer.
    Cause,
    /// They do, but its handler publishes to a topic that another consumer is holding up.
    Downstream,
}

/// By the names of the topic and the consumer. A cancelled consumer has no name.
pub(super) type Holdups<'a> = HashMap<(&'a str, Option<&'a str>), Holdup>;

/// A consumer that events or publishers wait for.
struct Suspect<'a> {
    topic: &'a str,
    /// `None` for one that was cancelled during its call.
    consumer: Option<&'a ConsumerSnapshot>,
    /// The topics whose publishers wait for it.
    blocks: Vec<&'a str>,
}

pub(super) fn holdups(snapshot: &Snapshot) -> Holdups<'_> {
    let mut suspects = Vec::new();
    for lane in &snapshot.lanes {
        for topic in &lane.topics {
            let consumers = topic.consumers.iter().map(Some).chain([None]);
            suspects.extend(consumers.filter_map(|consumer| Suspect::new(lane, topic, consumer)));
        }
    }
    let awaited: Vec<_> = (0..suspects.len()).map(|index| awaited_by(index, &suspects)).collect();
    let verdicts = suspects.iter().enumerate().map(|(index, suspect)| {
        // Where consumers seem to wait for each other, none is let off.
        let is_excused = awaited[index].iter().any(|&other| !awaited[other].contains(&index));
        let holdup = if is_excused { Holdup::Downstream } else { Holdup::Cause };
        let name = suspect.consumer.map(|consumer| consumer.name.as_str());
        ((suspect.topic, name), holdup)
    });
    verdicts.collect()
}

impl<'a> Suspect<'a> {
    fn new(
        lane: &'a LaneSnapshot,
        topic: &'a TopicSnapshot,
        consumer: Option<&'a ConsumerSnapshot>,
    ) -> Option<Self> {
        let running_for = consumer.map_or(topic.cancelled_running_for, |each| each.running_for);
        let (queue, fed_by) = match consumer.and_then(|consumer| consumer.queue) {
            Some(own) => (own, std::slice::from_ref(topic)),
            None if running_for.is_some() => (lane.queue?, lane.topics.as_slice()),
            None => return None,
        };
        let keeps_out = queue.overflow == Overflow::Wait && queue.depth >= queue.capacity;
        let blocks: Vec<_> = fed_by
            .iter()
            .filter(|topic| keeps_out && topic.waiting_publishers > 0)
            .map(|topic| topic.name.as_str())
            .collect();
        let delays = queue.depth > 0 && running_for >= Some(LONG_CALL);
        (delays || !blocks.is_empty()).then_some(Self { topic: &topic.name, consumer, blocks })
    }

    fn may_wait_for(&self, other: &Self) -> bool {
        self.consumer.is_some_and(|consumer| {
            let mut topics = consumer.publishes_to.iter();
            consumer.running_calls > 0 && topics.any(|to| other.blocks.contains(&to.as_str()))
        })
    }
}

/// The suspects that this one may be waiting for, directly or through others.
fn awaited_by(start: usize, suspects: &[Suspect<'_>]) -> HashSet<usize> {
    let mut found = HashSet::new();
    let mut unexplored = vec![start];
    while let Some(waiter) = unexplored.pop() {
        unexplored.extend((0..suspects.len()).filter(|&other| {
            suspects[waiter].may_wait_for(&suspects[other]) && found.insert(other)
        }));
    }
    found
}
