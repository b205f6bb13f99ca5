//! Events come in the promised orders, and no more calls run at once than were asked for.

use std::collections::HashMap;

use lanebus::snapshot::LaneKind;

use super::Fault;
use super::deliveries::{Account, Delivery};
use super::history::{Accepted, History};
use crate::chaos::ledger::{Seen, Span, Time};
use crate::chaos::topology::{ConsumerId, Form};
use crate::chaos::world::{ORDERING_KEYS, coalescing_key, ordering_key};

/// A consumer's dealings with one event, retries included.
#[derive(Debug, Clone, Copy)]
struct Turn<'a> {
    consumer: ConsumerId,
    event: &'a Accepted<'a>,
    span: Span,
}

fn turns<'a>(
    history: &'a History<'a>,
    accounts: &'a [Account],
    consumers: impl IntoIterator<Item = ConsumerId>,
    counts: impl Fn(&Delivery) -> bool,
) -> Vec<Turn<'a>> {
    let mut turns = Vec::new();
    for consumer in consumers {
        for (event, delivery) in
            history.events_for(consumer).iter().zip(&accounts[consumer].deliveries)
        {
            if counts(delivery) {
                turns.push(Turn { consumer, event, span: delivery.span });
            }
        }
    }
    // The events of a batch tie, and the ledger may have them in any order.
    turns.sort_by_key(|turn| (turn.span.began, turn.event.span().began, turn.event.id));
    turns
}

pub(super) fn within_consumers(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    let topology = history.topology;
    for (consumer, plan) in topology.consumers.iter().enumerate() {
        let got_it =
            |delivery: &Delivery| delivery.was_called() || delivery.seen == Some(Seen::Read);
        if topology.owner_of(consumer) != consumer {
            continue;
        }
        let turns = turns(history, accounts, topology.parts_of(consumer), got_it);
        at_most_at_once(plan.concurrency, &turns)?;
        if plan.ordered {
            for key in 0..ORDERING_KEYS {
                at_most_at_once(1, turns.iter().filter(|turn| ordering_key(turn.event.id) == key))?;
            }
        } else if plan.concurrency > 1 {
            continue;
        }

        // An order is promised only among events that agree in all of these.
        let by_publisher = topology.lane_of(plan.topic).kind == LaneKind::Concurrent;
        let by_ordering_key = plan.concurrency > 1;
        let mut lines = HashMap::<_, Line<'_>>::new();
        for turn in turns {
            let Accepted { id, publish, .. } = *turn.event;
            let is_replay = plan.form.is_part() && history.may_be_replay(turn.event, turn.consumer);
            let coalesces = topology.topics[publish.topic].coalesces;
            let line = (
                by_publisher.then_some(publish.voice.index()),
                coalesces.then_some(coalescing_key(id)),
                by_ordering_key.then_some(ordering_key(id)),
                (coalesces || is_replay).then_some(publish.topic),
                matches!(
                    topology.consumers[turn.consumer].form,
                    Form::Part { is_urgent: true, .. }
                ),
            );
            lines.entry(line).or_default().follow_with(turn)?;
        }
    }
    Ok(())
}

/// A blocking lane has one order across its topics, and calls one consumer at a time, in order of
/// registration.
pub(super) fn across_blocking_lanes(
    history: &History<'_>,
    accounts: &[Account],
) -> Result<(), Fault> {
    let (topology, tenures) = (history.topology, &history.notes.tenures);
    for (lane, plan) in topology.lanes.iter().enumerate() {
        if plan.kind != LaneKind::Blocking {
            continue;
        }
        let topics = (0..topology.topics.len()).filter(|&id| topology.topics[id].lane == lane);
        let consumers = topics.flat_map(|topic| topology.consumers_of(topic));
        let mut turns = turns(history, accounts, consumers, Delivery::was_called);
        at_most_at_once(1, &turns)?;

        turns.retain(|turn| !history.may_be_replay(turn.event, turn.consumer));
        let mut line = Line::default();
        let mut has_had_its_turns = vec![false; history.record.entries.events];
        for turns in turns.chunk_by(|a, b| a.event.id == b.event.id) {
            let first = turns[0];
            let again = std::mem::replace(&mut has_had_its_turns[first.event.id as usize], true);
            ensure!(!again, "another event came between two consumers of {first:?}");
            // A coalescing event may have taken an older one's place.
            if !topology.topics[first.event.publish.topic].coalesces {
                line.follow_with(first)?;
            }
            for [earlier, later] in turns.array_windows() {
                ensure!(
                    tenures[earlier.consumer].joining.began < tenures[later.consumer].joining.ended,
                    "not in order of registration:\n{earlier:?}\n{later:?}"
                );
            }
        }
    }
    Ok(())
}

/// Turns that must come in the order in which their events were accepted.
#[derive(Clone, Copy, Default)]
struct Line<'a> {
    newest: Option<Turn<'a>>,
}

impl<'a> Line<'a> {
    fn follow_with(&mut self, turn: Turn<'a>) -> Result<(), Fault> {
        let age = |turn: Turn<'_>| (turn.event.span().began, turn.event.id);
        if let Some(newest) = self.newest {
            ensure!(!turn.event.precedes(newest.event), "out of order:\n{newest:?}\n{turn:?}");
        }
        if self.newest.is_none_or(|newest| age(newest) < age(turn)) {
            self.newest = Some(turn);
        }
        Ok(())
    }
}

fn at_most_at_once<'a>(
    limit: usize,
    turns: impl IntoIterator<Item = &'a Turn<'a>>,
) -> Result<(), Fault> {
    let mut running_until: Vec<Time> = Vec::new();
    let mut last_call = None;
    // The events of a batch have one call.
    for turn in turns.into_iter().filter(|turn| last_call.replace(turn.span) != Some(turn.span)) {
        running_until.retain(|&ended| ended > turn.span.began);
        ensure!(running_until.len() < limit, "more than {limit} at once: {turn:?}");
        running_until.push(turn.span.ended);
    }
    Ok(())
}
