//! The bus lets in what it must, and refuses only for a reason that it had.

use lanebus::PublishErrorKind;
use lanebus::snapshot::{LaneKind, QueueSnapshot, Snapshot};

use super::Fault;
use super::history::History;
use crate::chaos::ledger::{Answer, Method, NEVER, Publish};
use crate::chaos::topology::{DEAD_LETTERS, Form, QueuePlan, TopicId, Topology, Voice, id_in};
use crate::chaos::world::HEAVIEST;

pub(super) fn publishes(history: &History<'_>) -> Result<(), Fault> {
    let closing = history.notes.closing;
    for publish in &history.record.entries.publishes {
        if let Answer::Refused(kind) = publish.answer {
            ensure!(
                may_refuse(history, publish, kind),
                "refused for no reason: {publish:?}\nclosing: {closing:?}"
            );
        }
        if matches!(publish.voice, Voice::Source(_)) && closing.ended < publish.span.began {
            ensure!(
                publish.accepted.is_empty(),
                "accepted from outside during shutdown: {publish:?}"
            );
        }
    }
    Ok(())
}

fn may_refuse(history: &History<'_>, publish: &Publish, kind: PublishErrorKind) -> bool {
    let topology = history.topology;
    let is_outside = matches!(publish.voice, Voice::Source(_));
    let may_be_full =
        || topology.consumers_of(publish.topic).any(|id| topology.queue_of(id).may_hold_up());
    match kind {
        PublishErrorKind::Closed => {
            // Shutdown does not wait for a stream, and so not for the hook of a stream's failure.
            let consumer = publish.cause.and_then(|cause| cause.consumer);
            let for_stream = consumer.is_some_and(|id| topology.consumers[id].form == Form::Stream);
            history.notes.closing.began < publish.span.ended
                && (is_outside || for_stream || topology.is_cut())
        }
        PublishErrorKind::Full => publish.method == Method::Try && may_be_full(),
        PublishErrorKind::TimedOut => {
            matches!(publish.method, Method::BlockingTimeout | Method::AsyncTimeout)
                && publish.voice != Voice::Hook
                && may_be_full()
        }
        // No round has a runaway loop, or millions of events.
        _ => false,
    }
}

pub(super) fn registrations(history: &History<'_>) -> Result<(), Fault> {
    let closing = history.notes.closing;
    for (consumer, tenure) in history.notes.tenures.iter().enumerate() {
        if tenure.was_refused {
            ensure!(
                closing.began < tenure.joining.ended,
                "c{consumer} was refused before shutdown"
            );
        } else if tenure.joining.began != NEVER {
            ensure!(tenure.joining.began < closing.ended, "c{consumer} joined during shutdown");
        }
    }
    Ok(())
}

/// No more events wait than a queue's capacity, wherever nothing is entitled to go over it.
pub(in crate::chaos) fn capacities(topology: &Topology, snapshot: &Snapshot) -> Result<(), Fault> {
    // At capacity 0, an event that has been handed over waits until its taker wakes.
    let limit = |queue: QueuePlan, takers: usize| {
        if queue.capacity == 0 { takers } else { queue.capacity }
    };
    // A new consumer's retained event cannot wait for room, so it takes none.
    let check =
        |name: &str, queue: Option<QueueSnapshot>, plan: QueuePlan, takers, replays: usize| {
            let heaviest = plan.max_weight.max(HEAVIEST).saturating_add(replays * HEAVIEST);
            let most = limit(plan, takers).saturating_add(replays);
            ensure!(
                queue.is_none_or(|queue| queue.depth <= most && queue.weight <= heaviest),
                "the queue of {name} is over its bounds: {queue:?}"
            );
            Ok(())
        };
    for (lane, plan) in snapshot.lanes.iter().zip(&topology.lanes) {
        let ids = || lane.topics.iter().map(|topic| id_in(&topic.name));
        if plan.kind == LaneKind::Blocking {
            let replays = ids()
                .filter(|&id| topology.topics[id].retains)
                .flat_map(|id| topology.consumers_of(id))
                .count();
            if !(plan.queue.may_hold_up() && ids().any(|id| is_fed_from_inside(topology, id))) {
                check(&lane.name, lane.queue, plan.queue, 1, replays)?;
            }
            continue;
        }
        for consumer in lane.topics.iter().flat_map(|topic| &topic.consumers) {
            let id = id_in(&consumer.name);
            let (plan, queue) = (&topology.consumers[id], topology.queue_of(id));
            let topics = || topology.parts_of(id).map(|part| topology.consumers[part].topic);
            // Each of a component's topics may go over for its replay, and for a publish that has waited in vain.
            let replays = if plan.form.is_part() { 2 * topics().count() } else { 0 };
            if !(queue.may_hold_up() && topics().any(|topic| is_fed_from_inside(topology, topic))) {
                check(&consumer.name, consumer.queue, queue, plan.concurrency, replays)?;
            }
        }
    }
    Ok(())
}

fn is_fed_from_inside(topology: &Topology, topic: TopicId) -> bool {
    topic == DEAD_LETTERS || topology.consumers.iter().any(|plan| plan.publishes_to == Some(topic))
}
