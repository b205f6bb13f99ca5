//! Flushes, receipts, cancels and shutdown return no sooner than they may, and tell the truth.

use lanebus::FailureKind;
use lanebus::snapshot::Operation;

use super::Fault;
use super::deliveries::Account;
use super::history::{Accepted, History};
use super::outcomes::Bounds;
use crate::chaos::ledger::{Method, NEVER, Settlement, Time};
use crate::chaos::round::Shutdown;
use crate::chaos::topology::{ConsumerId, Exit, Form};

pub(super) fn flushes(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    let mut flushes = history.notes.flushes.clone();
    flushes.retain(|flush| !history.may_be_cut_by(flush.ended));
    flushes.sort_by_key(|flush| flush.ended);
    for (consumer, account) in accounts.iter().enumerate() {
        for (event, delivery) in history.events_for(consumer).iter().zip(&account.deliveries) {
            let returned_first = flushes.partition_point(|flush| flush.ended < delivery.busy_until);
            if returned_first == 0 {
                continue;
            }
            let covered_from = covered_from(history, event, Some(consumer));
            let hasty = flushes[..returned_first].iter().find(|flush| covered_from < flush.began);
            ensure!(
                hasty.is_none(),
                "flush {hasty:?} did not wait for c{consumer}\n{event:?}\n{delivery:?}"
            );
        }
    }
    Ok(())
}

/// Any flush that begins after this time must wait for the delivery.
fn covered_from(history: &History<'_>, event: &Accepted<'_>, consumer: Option<ConsumerId>) -> Time {
    let through_cause = event.publish.cause.map_or(NEVER, |cause| {
        let parent = history.accepted(cause.event).expect("it was delivered");
        covered_from(history, parent, cause.consumer)
    });
    let accepted = event.span().ended.min(through_cause);
    match consumer {
        Some(id) if history.topology.consumers[id].form == Form::Stream => NEVER,
        Some(id) if history.may_be_replay(event, id) => {
            accepted.max(history.notes.tenures[id].joining.ended)
        }
        _ => accepted,
    }
}

pub(super) fn receipts(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    let publishes = history.record.entries.publishes.iter();
    let tracked = publishes
        .filter(|publish| publish.method == Method::Tracked && !publish.accepted.is_empty())
        .count();
    let settled = &history.notes.receipts;
    ensure!(settled.len() == tracked, "{} of {tracked} receipts resolved", settled.len());

    for receipt @ &Settlement { event, result, at } in settled {
        let event = history.accepted(event).expect("it has a receipt");
        let topic = event.publish.topic;
        let all = || {
            history
                .topology
                .consumers_of(topic)
                .map(|id| (id, accounts[id].deliveries[event.position]))
        };
        // A replay is no part of the publish.
        let mut certain =
            all().filter(|&(id, delivery)| delivery.is_owed && !history.may_be_replay(event, id));
        let early = certain.clone().find(|(_, delivery)| at < delivery.busy_until);
        ensure!(early.is_none(), "{receipt:?} did not wait for {early:?}");

        let is_true = match result {
            Ok(()) => {
                !event.unconsumed
                    && certain.all(|(_, delivery)| !delivery.outcomes.harmless().is_empty())
            }
            Err(FailureKind::NoConsumers) if history.is_reportable(event) => event.unconsumed,
            Err(FailureKind::NoConsumers) => {
                !history.topology.topics[topic].retains && certain.next().is_none()
            }
            Err(kind) => all().any(|(_, delivery)| !delivery.outcomes.reported_as(kind).is_empty()),
        };
        ensure!(is_true, "{receipt:?} is untrue\n{event:?}\n{:?}", all().collect::<Vec<_>>());
    }
    Ok(())
}

/// A cancel from outside returns only when the last call has ended and the handler is dropped.
pub(super) fn cancels(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    for (consumer, plan) in history.topology.consumers.iter().enumerate() {
        let returned = history.notes.tenures[consumer].leaving.ended;
        if matches!(plan.exit, Exit::CancelledAt(_)) && returned != NEVER {
            is_gone_by(history, &accounts[consumer], consumer, returned)
                .map_err(|fault| format!("cancel returned at {returned}, but {fault}"))?;
        }
    }
    Ok(())
}

fn is_gone_by(
    history: &History<'_>,
    account: &Account,
    consumer: ConsumerId,
    time: Time,
) -> Result<(), Fault> {
    let late = account
        .deliveries
        .iter()
        .find(|delivery| delivery.was_called() && time < delivery.span.ended);
    ensure!(late.is_none(), "c{consumer} was called later: {late:?}");
    let dropped = history.notes.tenures[consumer].handler_dropped;
    ensure!(
        dropped.is_none_or(|at| at < time),
        "the handler of c{consumer} lived until {dropped:?}"
    );
    Ok(())
}

pub(super) fn shutdown(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    let Some(Shutdown { report, returned, threads_left }) = &history.record.shutdown else {
        return Ok(());
    };
    ensure!(
        report.is_clean() || history.topology.is_cut() || report.abandoned() > 0,
        "shutdown had all the time it needed, but was {report}"
    );
    ensure!(
        !report.is_clean() || *threads_left == 0,
        "a clean shutdown left {threads_left} threads"
    );

    let mut abandoned = Bounds::default();
    for (consumer, account) in accounts.iter().enumerate() {
        let tenure = history.notes.tenures[consumer];
        let mut count = account.count(Operation::Abandoned);
        if tenure.leaving.began != NEVER {
            // Its own leaving may be what abandoned them, and what drops its handler.
            count.least = 0;
        } else if report.is_clean() && !tenure.was_refused {
            is_gone_by(history, account, consumer, *returned)
                .map_err(|fault| format!("shutdown was clean at {returned}, but {fault}"))?;
        }
        abandoned = abandoned.plus(count);
    }
    ensure!(
        abandoned.allow(report.abandoned() as usize)
            && (!report.is_clean() || report.abandoned() == 0),
        "shutdown was {report}, but the ledger has {abandoned:?} abandoned"
    );
    Ok(())
}
