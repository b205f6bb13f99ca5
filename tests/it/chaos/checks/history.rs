//! A ledger, indexed by event.

use super::Fault;
use crate::chaos::ledger::{EventId, Notes, Publish, Span, Time};
use crate::chaos::round::Record;
use crate::chaos::topology::{ConsumerId, Topology};
use crate::chaos::world::{COALESCING_KEYS, coalescing_key};

/// An event that the bus accepted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Accepted<'a> {
    pub(super) id: EventId,
    pub(super) publish: &'a Publish,
    /// Where it is in [`History::by_topic`], and so among each consumer's deliveries.
    pub(super) position: usize,
    /// The hook heard that it had no consumer.
    pub(super) unconsumed: bool,
    /// Its topic coalesces, and an event with its key may have come after it.
    pub(super) replaceable: bool,
}

impl Accepted<'_> {
    pub(super) fn span(&self) -> Span {
        self.publish.span
    }

    /// Whether the bus is certain to have accepted this one first.
    pub(super) fn precedes(&self, other: &Self) -> bool {
        let same_batch = self.span() == other.span();
        self.span().ended < other.span().began || (same_batch && self.id < other.id)
    }
}

pub(super) struct History<'a> {
    pub(super) topology: &'a Topology,
    pub(super) record: &'a Record,
    pub(super) notes: &'a Notes,
    pub(super) by_topic: Vec<Vec<Accepted<'a>>>,
    /// The topic and position of each event, if it was accepted.
    places: Vec<Option<(u8, u32)>>,
}

impl<'a> History<'a> {
    pub(super) fn new(topology: &'a Topology, record: &'a Record) -> Result<Self, Fault> {
        let entries = &record.entries;
        let mut by_topic = vec![Vec::new(); topology.topics.len()];
        let mut places = vec![None; entries.events];
        for publish in &entries.publishes {
            let events = &mut by_topic[publish.topic];
            for id in publish.accepted.clone() {
                let position = events.len();
                places[id as usize] = Some((publish.topic as u8, position as u32));
                events.push(Accepted {
                    id,
                    publish,
                    position,
                    unconsumed: false,
                    replaceable: false,
                });
            }
        }
        for &id in &entries.notes.unconsumed {
            let place = places[id as usize];
            let (topic, position) =
                place.ok_or_else(|| format!("event {id} was reported, but never accepted"))?;
            let event = &mut by_topic[usize::from(topic)][position as usize];
            ensure!(!event.unconsumed, "reported twice as having no consumer: {event:?}");
            event.unconsumed = true;
        }
        for (events, plan) in by_topic.iter_mut().zip(&topology.topics) {
            if plan.coalesces {
                mark_replaceable(events);
            }
        }
        Ok(Self { topology, record, notes: &entries.notes, by_topic, places })
    }

    pub(super) fn accepted(&self, id: EventId) -> Option<&Accepted<'a>> {
        let (topic, position) = self.places[id as usize]?;
        Some(&self.by_topic[usize::from(topic)][position as usize])
    }

    /// The events of a consumer's topic, whether or not they were owed to it.
    pub(super) fn events_for(&self, consumer: ConsumerId) -> &[Accepted<'a>] {
        &self.by_topic[self.topology.consumers[consumer].topic]
    }

    /// Whether the hook hears of this event's failures.
    pub(super) fn is_reportable(&self, event: &Accepted<'_>) -> bool {
        self.topology.has_hook && !event.publish.is_hooks
    }

    /// Whether the consumer, if it got the event, may have got it as the retained one.
    pub(super) fn may_be_replay(&self, event: &Accepted<'_>, consumer: ConsumerId) -> bool {
        self.topology.topics[event.publish.topic].retains
            && event.span().began < self.notes.tenures[consumer].joining.ended
    }

    /// Whether a drain may have given up on the consumer by `time`, since it was paused or had finished.
    pub(super) fn may_be_given_up_by(&self, consumer: ConsumerId, time: Time) -> bool {
        let (tenure, closing) = (self.notes.tenures[consumer], self.notes.closing.began);
        // A component is paused while it is being cancelled.
        let is_leaving =
            self.topology.consumers[consumer].form.is_part() && tenure.leaving.began < time;
        closing < time
            && (closing < tenure.paused_until
                || is_leaving
                || tenure.finished.is_some_and(|at| at < time))
    }

    /// Whether shutdown's grace may have run out by `time`.
    pub(super) fn may_be_cut_by(&self, time: Time) -> bool {
        self.topology.is_cut() && self.notes.closing.began < time
    }
}

/// `events` are in the order of the ledger, so those of one batch are together.
fn mark_replaceable(events: &mut [Accepted<'_>]) {
    // For each key, its last event in each of the two publishes that ended last. If any event may
    // have come after another, one of these may have.
    let mut latest = [[None::<Accepted<'_>>; 2]; COALESCING_KEYS];
    let ended = |event: &Option<Accepted<'_>>| event.map(|event| event.span().ended);
    for event in events.iter().copied() {
        let (pair, event) = (&mut latest[coalescing_key(event.id)], Some(event));
        let slot = usize::from(ended(&pair[1]) == ended(&event));
        if ended(&pair[slot]) <= ended(&event) {
            pair[slot] = event;
            pair.sort_by_key(ended);
        }
    }
    for event in events {
        let mut rivals = latest[coalescing_key(event.id)].iter().flatten();
        event.replaceable = rivals.any(|rival| rival.id != event.id && !rival.precedes(event));
    }
}
