//! Adds up a round that has passed.

use lanebus::PublishErrorKind::{Closed, Full, TimedOut};
use lanebus::snapshot::Operation;

use super::deliveries::Account;
use super::history::History;
use crate::chaos::ledger::{Answer, NEVER};
use crate::chaos::topology::{UNBOUNDED, Voice};
use crate::chaos::totals::{Total, Totals};

pub(super) fn totals(history: &History<'_>, accounts: &[Account]) -> Totals {
    let (notes, publishes) = (history.notes, &history.record.entries.publishes);
    let answered = |answer| publishes.iter().filter(|publish| publish.answer == answer).count();
    let accepted_from = |voice| {
        let own = publishes.iter().filter(|publish| publish.voice == voice);
        own.map(|publish| publish.accepted.len()).sum()
    };
    let was_clean = history.record.shutdown.as_ref().map(|shutdown| shutdown.report.is_clean());

    let mut totals = Totals::default();
    totals.add(Total::Rounds, 1);
    totals.add(Total::AcceptedEvents, history.by_topic.iter().map(Vec::len).sum());
    totals.add(Total::AcceptedFromHandlers, accepted_from(Voice::Handlers));
    totals.add(Total::AcceptedFromHook, accepted_from(Voice::Hook));
    let descendants = publishes.iter().filter(|it| it.is_hooks && it.voice == Voice::Handlers);
    totals.add(Total::DescendedFromHook, descendants.map(|it| it.accepted.len()).sum());
    totals.add(Total::BurstsFarOverCapacity, notes.deep_bursts);
    totals.add(Total::ParkedPublishes, notes.parked_publishes);
    totals.add(Total::ReceiptsAwaitedByHandlers, notes.receipts_awaited_by_handlers);
    totals.add(Total::EventsWithNoConsumer, notes.unconsumed.len());
    totals.add(Total::RefusedAsClosed, answered(Answer::Refused(Closed)));
    totals.add(Total::RefusedAsFull, answered(Answer::Refused(Full)));
    totals.add(Total::RefusedAsTimedOut, answered(Answer::Refused(TimedOut)));
    totals.add(Total::CancelledPublishes, answered(Answer::Cancelled));
    totals.add(Total::Receipts, notes.receipts.len());
    let finishes = notes.jobs.iter().filter(|job| job.is_finish).count();
    totals.add(Total::Finishes, finishes);
    totals.add(Total::PeriodicJobs, notes.jobs.len() - finishes);
    totals.add(Total::Pauses, notes.pauses.len());
    totals.add(Total::DeadLetters, notes.dead_letters.len());
    totals.add(Total::Flushes, notes.flushes.len());
    totals.add(Total::CleanShutdowns, usize::from(was_clean == Some(true)));
    totals.add(Total::UncleanShutdowns, usize::from(was_clean == Some(false)));
    for (consumer, account) in accounts.iter().enumerate() {
        let tenure = notes.tenures[consumer];
        let joined_late = history.topology.consumers[consumer].joins_at.is_some()
            && tenure.joining.began != NEVER
            && !tenure.was_refused;
        totals.add(Total::LateJoins, usize::from(joined_late));
        totals.add(Total::Departures, usize::from(tenure.leaving.began != NEVER));
        totals.add(Total::Replays, usize::from(account.was_replayed_to));
        totals.add(Total::Retries, account.retries());
        let (plan, deliveries) = (&history.topology.consumers[consumer], account.total.least);
        let is_weighed = history.topology.topics[plan.topic].is_weighed
            && history.topology.queue_of(consumer).max_weight != UNBOUNDED;
        totals.add(Total::Deliveries, deliveries);
        totals.add(Total::DeliveriesInBatches, deliveries * usize::from(plan.batch.is_some()));
        totals.add(Total::DeliveriesToComponents, deliveries * usize::from(plan.form.is_part()));
        totals.add(Total::DeliveriesBoundedByWeight, deliveries * usize::from(is_weighed));
        for &operation in Operation::ALL {
            totals.add_outcome(operation, account.count(operation).least);
        }
    }
    totals
}
