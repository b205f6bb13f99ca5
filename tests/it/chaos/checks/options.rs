//! Pauses, components' jobs and dead letters do as they say.

use std::collections::{BTreeSet, HashSet};

use lanebus::snapshot::Operation;

use super::Fault;
use super::deliveries::Account;
use super::history::History;
use crate::chaos::ledger::{NEVER, Seen, Span};
use crate::chaos::topology::{ConsumerId, Form};

/// The attempts of a consumer, or of all of a component's parts.
fn calls(history: &History<'_>, consumer: ConsumerId) -> impl Iterator<Item = Span> {
    let sightings =
        history.topology.parts_of(consumer).flat_map(|id| &history.record.entries.sightings[id]);
    sightings.filter(|it| matches!(it.seen, Seen::Call(_))).map(|it| it.span)
}

/// During a pause, only those calls begin that the bus had already decided on.
pub(super) fn pauses(history: &History<'_>) -> Result<(), Fault> {
    for &(consumer, pause) in &history.notes.pauses {
        let jobs = history.notes.jobs.iter().filter(|it| it.component == consumer && !it.is_finish);
        let all = calls(history, consumer).chain(jobs.map(|job| job.span)).map(|span| span.began);
        let during: BTreeSet<_> = all.filter(|&began| pause.contains(began)).collect();
        ensure!(
            during.len() <= history.topology.consumers[consumer].concurrency,
            "c{consumer} was paused for {pause:?}, but began calls at {during:?}"
        );
    }
    Ok(())
}

/// No job overlaps another call, and `on_finish` is the last.
pub(super) fn jobs(history: &History<'_>) -> Result<(), Fault> {
    let topology = history.topology;
    let is_component =
        |&id: &ConsumerId| topology.consumers[id].form.is_part() && topology.owner_of(id) == id;
    for component in (0..topology.consumers.len()).filter(is_component) {
        let jobs = history.notes.jobs.iter().filter(|job| job.component == component);
        let mut all: Vec<_> = jobs.map(|job| (job.span, job.is_finish)).collect();
        all.extend(calls(history, component).map(|span| (span, false)));
        all.sort_by_key(|(span, _)| span.began);
        for [earlier, later] in all.array_windows() {
            ensure!(
                earlier.0.ended < later.0.began,
                "c{component} overlapped {earlier:?} and {later:?}"
            );
            ensure!(
                earlier.1 <= later.1,
                "c{component} made the call {later:?} after it had finished"
            );
        }

        let (tenure, plan) = (history.notes.tenures[component], &topology.consumers[component]);
        let has_started = !tenure.was_refused && tenure.joining.began != NEVER;
        let least = usize::from(has_started && !topology.is_cut());
        let most = usize::from(has_started) * plan.timeout.map_or(1, |_| plan.attempts as usize);
        let finishes = all.iter().filter(|&&(_, is_finish)| is_finish).count();
        ensure!((least..=most).contains(&finishes), "c{component} finished {finishes} times");
    }
    Ok(())
}

/// Each failure is one dead letter, unless the bus may have stopped by then, and nothing else is one.
pub(super) fn dead_letters(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    let letters: HashSet<_> = history.notes.dead_letters.iter().copied().collect();
    ensure!(letters.len() == history.notes.dead_letters.len(), "a dead letter came twice");
    for (consumer, plan) in
        history.topology.consumers.iter().enumerate().filter(|it| it.1.has_dead_letters)
    {
        for (event, delivery) in
            history.events_for(consumer).iter().zip(&accounts[consumer].deliveries)
        {
            let at = delivery.report.map_or(NEVER, |(_, at)| at);
            let may_be_closed = history.may_be_cut_by(at)
                || plan.form == Form::Stream && history.notes.closing.began < at;
            let is_right = match letters.contains(&(consumer, event.id)) {
                // A replay that nobody was told of leaves no trace.
                true => {
                    delivery.outcomes.iter().any(Operation::is_failure)
                        || !history.is_reportable(event) && history.may_be_replay(event, consumer)
                }
                false => {
                    !delivery.is_owed || !delivery.outcomes.harmless().is_empty() || may_be_closed
                }
            };
            ensure!(
                is_right,
                "c{consumer} has the wrong dead letters for\n{event:?}\n{delivery:?}"
            );
        }
    }
    Ok(())
}
