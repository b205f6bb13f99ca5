//! Works out from a snapshot which consumers are holding things up.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::Overflow;
use crate::snapshot::{ConsumerSnapshot, LaneSnapshot, QueueSnapshot, Snapshot, TopicSnapshot};

/// A call this old holds up the events behind it, even while their queue has room.
const LONG_CALL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Holdup {
    /// Events or publishers wait for this consumer.
    Cause,
    /// They do, but its handler publishes to a topic that another consumer is holding up.
    Downstream,
}

/// The names of a topic and of its consumer. A cancelled consumer has no name.
type Place<'a> = (&'a str, Option<&'a str>);

pub(super) type Holdups<'a> = HashMap<Place<'a>, Holdup>;

/// A consumer, or all those of one component, since they take turns.
#[derive(Default)]
struct Candidate<'a> {
    is_paused: bool,
    waits_on_remote: bool,
    /// The age of its oldest call or job.
    running_for: Option<Duration>,
    /// The topics that its running calls may be publishing to.
    publishes_to: Vec<&'a String>,
    /// Where events or publishers wait for it.
    holds_up: Vec<Place<'a>>,
    /// The topics whose publishers wait for it.
    blocks: Vec<&'a str>,
}

pub(super) fn holdups(snapshot: &Snapshot) -> Holdups<'_> {
    let mut candidates = candidates(snapshot);
    candidates.retain(|candidate| !candidate.holds_up.is_empty());
    let awaited: Vec<_> =
        (0..candidates.len()).map(|index| awaited_by(index, &candidates)).collect();
    let holdups = candidates.iter().enumerate().flat_map(|(index, candidate)| {
        // Where consumers seem to wait for each other, each is a cause.
        let is_downstream = awaited[index].iter().any(|&other| !awaited[other].contains(&index));
        let holdup = if is_downstream { Holdup::Downstream } else { Holdup::Cause };
        candidate.holds_up.iter().map(move |&place| (place, holdup))
    });
    holdups.collect()
}

/// The age of the oldest call or job that has run past `limit`, and that a restart might end. One that waits
/// on a remote server does not count, nor one that waits for room behind such a consumer or a paused one.
pub(super) fn stuck_for(snapshot: &Snapshot, limit: Duration) -> Option<Duration> {
    let candidates = candidates(snapshot);
    let is_outage = |other: usize| candidates[other].waits_on_remote || candidates[other].is_paused;
    let overdue =
        (0..candidates.len()).filter(|&index| candidates[index].running_for > Some(limit));
    let stuck = overdue.filter(|&index| {
        !candidates[index].waits_on_remote
            && !awaited_by(index, &candidates).into_iter().any(is_outage)
    });
    let cancelled = snapshot.topics().map(|topic| topic.cancelled_running_for);
    let ages = stuck.map(|index| candidates[index].running_for).chain(cancelled);
    ages.flatten().max().filter(|&age| age > limit)
}

fn candidates(snapshot: &Snapshot) -> Vec<Candidate<'_>> {
    let (mut candidates, mut in_components) = (Vec::new(), HashSet::new());
    for component in &snapshot.components {
        let topics = component.topics.iter().filter_map(|name| snapshot.topic(name));
        let parts: Vec<_> =
            topics.filter_map(|topic| Some((topic, topic.consumer(&component.name)?))).collect();
        in_components.extend(parts.iter().map(|&(topic, part)| (&topic.name, &part.name)));
        candidates.push(Candidate::with_own_queues(&parts, component.job_running_for));
    }
    for lane in &snapshot.lanes {
        match lane.queue {
            Some(queue) => candidates.extend(on_blocking_lane(lane, queue)),
            None => candidates.extend(
                consumers_of(lane)
                    .filter(|&(topic, it)| !in_components.contains(&(&topic.name, &it.name)))
                    .map(|alone| Candidate::with_own_queues(&[alone], None)),
            ),
        }
    }
    candidates
}

/// The consumer whose call is running or, if there is none, those whose pause may have stopped the lane.
fn on_blocking_lane(lane: &LaneSnapshot, queue: QueueSnapshot) -> Vec<Candidate<'_>> {
    let cancelled = lane.topics.iter().filter(|topic| topic.cancelled_running_for.is_some());
    let cancelled = cancelled.map(|topic| {
        let candidate =
            Candidate { running_for: topic.cancelled_running_for, ..Candidate::default() };
        ((topic.name.as_str(), None), candidate)
    });
    let registered = |(topic, consumer)| (place(topic, consumer), Candidate::new([consumer], None));
    let running = consumers_of(lane).filter(|(_, consumer)| consumer.running_calls > 0);
    let mut found: Vec<_> = running.map(registered).chain(cancelled).collect();
    if found.is_empty() {
        // The snapshot does not say whose event is first, only who cannot have one waiting.
        let paused = consumers_of(lane)
            .filter(|(topic, it)| it.is_paused && it.counts.total() < topic.published);
        found.extend(paused.map(registered));
    }
    for (place, candidate) in &mut found {
        candidate.note_waiters(*place, queue, &lane.topics);
    }
    found.into_iter().map(|(_, candidate)| candidate).collect()
}

fn consumers_of(lane: &LaneSnapshot) -> impl Iterator<Item = (&TopicSnapshot, &ConsumerSnapshot)> {
    lane.topics.iter().flat_map(|topic| topic.consumers.iter().map(move |each| (topic, each)))
}

fn place<'a>(topic: &'a TopicSnapshot, consumer: &'a ConsumerSnapshot) -> Place<'a> {
    (&topic.name, Some(&consumer.name))
}

impl<'a> Candidate<'a> {
    fn new(
        parts: impl IntoIterator<Item = &'a ConsumerSnapshot>,
        job_running_for: Option<Duration>,
    ) -> Self {
        let mut candidate = Self { running_for: job_running_for, ..Self::default() };
        for part in parts {
            candidate.is_paused |= part.is_paused;
            candidate.waits_on_remote |= part.waits_on_remote;
            candidate.running_for = candidate.running_for.max(part.running_for);
            // A job's publishes are recorded under one of its component's topics.
            if part.running_calls > 0 || job_running_for.is_some() {
                candidate.publishes_to.extend(&part.publishes_to);
            }
        }
        candidate
    }

    fn with_own_queues(
        parts: &[(&'a TopicSnapshot, &'a ConsumerSnapshot)],
        job_running_for: Option<Duration>,
    ) -> Self {
        let mut candidate = Self::new(parts.iter().map(|&(_, part)| part), job_running_for);
        for &(topic, part) in parts {
            if let Some(queue) = part.queue {
                candidate.note_waiters(place(topic, part), queue, std::slice::from_ref(topic));
            }
        }
        candidate
    }

    /// Notes whatever waits at a queue that it serves.
    fn note_waiters(
        &mut self,
        place: Place<'a>,
        queue: QueueSnapshot,
        fed_by: &'a [TopicSnapshot],
    ) {
        let blocked = fed_by.iter().filter(|topic| keeps_out(queue, topic));
        let blocked: Vec<_> = blocked.map(|topic| topic.name.as_str()).collect();
        let delays = !self.is_paused && queue.depth > 0 && self.running_for >= Some(LONG_CALL);
        if delays || !blocked.is_empty() {
            self.holds_up.push(place);
            self.blocks.extend(blocked);
        }
    }

    /// One that is paused would hold things up whatever the other did.
    fn may_wait_for(&self, other: &Self) -> bool {
        !self.is_paused && self.publishes_to.iter().any(|to| other.blocks.contains(&to.as_str()))
    }
}

/// Whether publishers to the topic are waiting for this one of its queues.
fn keeps_out(queue: QueueSnapshot, topic: &TopicSnapshot) -> bool {
    if topic.waiting_publishers == 0 || queue.overflow != Overflow::Wait {
        return false;
    }
    let is_full = |queue: QueueSnapshot| {
        queue.depth >= queue.capacity || topic.is_weighed && spare_weight(queue) == Some(0)
    };
    // The weight of the waiting event is not known. But if no queue is plainly full, then it is too
    // heavy for the one that has the least to spare.
    let is_tightest = |spare| {
        let queues = topic.consumers.iter().filter_map(|consumer| consumer.queue);
        queues
            .filter(|other| other.overflow == Overflow::Wait)
            .all(|other| !is_full(other) && spare_weight(other).is_none_or(|its| its >= spare))
    };
    is_full(queue) || spare_weight(queue).is_some_and(is_tightest)
}

/// `None` if it would take an event of any weight.
fn spare_weight(QueueSnapshot { weight, max_weight, .. }: QueueSnapshot) -> Option<usize> {
    (weight > 0 && max_weight != usize::MAX).then(|| max_weight.saturating_sub(weight))
}

/// The candidates that this one may be waiting for, directly or through others.
fn awaited_by(start: usize, candidates: &[Candidate<'_>]) -> HashSet<usize> {
    let mut found = HashSet::new();
    let mut unexplored = vec![start];
    while let Some(waiter) = unexplored.pop() {
        unexplored.extend((0..candidates.len()).filter(|&other| {
            candidates[waiter].may_wait_for(&candidates[other]) && found.insert(other)
        }));
    }
    found
}
