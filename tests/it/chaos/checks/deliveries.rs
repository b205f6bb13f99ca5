//! Every accepted event is handled or reported exactly once for each consumer that it is owed to,
//! and reaches nobody else.

use std::collections::BTreeMap;

use lanebus::snapshot::Operation;
use lanebus::{FailureKind, Overflow};

use super::Fault;
use super::history::{Accepted, History};
use super::outcomes::{Bounds, Outcomes};
use crate::chaos::behaviours::passes_filter;
use crate::chaos::ledger::{CallEnd, NEVER, Seen, Sighting, Span, Tenure, Time};
use crate::chaos::topology::{ConsumerId, ConsumerPlan, Form, QueuePlan, TopicId};

/// One event and one consumer of its topic.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Delivery {
    /// The last that the consumer's own code saw of it.
    pub(super) seen: Option<Seen>,
    /// From the first to the last that the consumer's own code saw of it.
    pub(super) span: Span,
    pub(super) attempts: u32,
    pub(super) report: Option<(FailureKind, Time)>,
    /// Unless this is so, the event raced the consumer's coming or going, or was not owed to it.
    pub(super) is_owed: bool,
    /// Empty if there was no such delivery.
    pub(super) outcomes: Outcomes,
    /// A time before which the bus cannot have been done with it.
    pub(super) busy_until: Time,
}

impl Delivery {
    fn left_a_trace(&self) -> bool {
        self.seen.is_some() || self.report.is_some()
    }

    pub(super) fn was_called(&self) -> bool {
        self.attempts > 0
    }
}

/// What became of a topic's events for one consumer.
#[derive(Default)]
pub(super) struct Account {
    /// In step with the topic's events.
    pub(super) deliveries: Vec<Delivery>,
    pub(super) total: Bounds,
    pub(super) was_replayed_to: bool,
    /// Deliveries that a drain may have abandoned before its deadline.
    pub(super) given_up: usize,
    by_outcome: [Bounds; Operation::ALL.len()],
}

impl Account {
    pub(super) fn count(&self, operation: Operation) -> Bounds {
        self.by_outcome[operation as usize]
    }

    pub(super) fn retries(&self) -> usize {
        // The events of a batch are retried together.
        let retried = self.deliveries.iter().filter(|delivery| delivery.attempts > 1);
        let by_call: BTreeMap<_, _> =
            retried.map(|it| (it.span.began, it.attempts as usize - 1)).collect();
        by_call.values().sum()
    }

    fn tally(&mut self, outcomes: Outcomes, is_owed: bool) {
        if !outcomes.is_empty() {
            self.total.add_one(is_owed);
        }
        for operation in outcomes.iter() {
            let is_certain = is_owed && outcomes == Outcomes::only(operation);
            self.by_outcome[operation as usize].add_one(is_certain);
        }
    }
}

/// Gives an account for each consumer.
pub(super) fn account_for_all(history: &History<'_>) -> Result<Vec<Account>, Fault> {
    let topology = history.topology;
    let account_for = |consumer| {
        let audit = Audit {
            history,
            consumer,
            plan: &topology.consumers[consumer],
            queue: topology.queue_of(consumer),
            tenure: history.notes.tenures[consumer],
        };
        audit.account().map_err(|fault| format!("c{consumer}: {fault}\n{:?}", audit.tenure))
    };
    let accounts = (0..topology.consumers.len()).map(account_for).collect::<Result<Vec<_>, _>>()?;
    for topic in 0..topology.topics.len() {
        none_fell_between_consumers(history, &accounts, topic)?;
    }
    Ok(accounts)
}

/// An event is reported as having no consumer if and only if it had none.
fn none_fell_between_consumers(
    history: &History<'_>,
    accounts: &[Account],
    topic: TopicId,
) -> Result<(), Fault> {
    let retains = history.topology.topics[topic].retains;
    let consumers: Vec<_> = history.topology.consumers_of(topic).collect();
    for event in &history.by_topic[topic] {
        let mut deliveries = consumers.iter().map(|&id| &accounts[id].deliveries[event.position]);
        let must_be_reported = history.is_reportable(event) && !retains;
        if event.unconsumed {
            ensure!(
                must_be_reported && !deliveries.any(|delivery| delivery.is_owed),
                "wrongly reported as having no consumer: {event:?}"
            );
        } else if must_be_reported {
            ensure!(
                deliveries.any(|delivery| !delivery.outcomes.is_empty()),
                "reached no consumer and was not reported: {event:?}"
            );
        }
    }
    Ok(())
}

struct Audit<'a> {
    history: &'a History<'a>,
    consumer: ConsumerId,
    plan: &'a ConsumerPlan,
    queue: QueuePlan,
    tenure: Tenure,
}

impl Audit<'_> {
    fn account(&self) -> Result<Account, Fault> {
        let events = self.history.events_for(self.consumer);
        let mut deliveries = self.gather()?;
        let mut account = Account::default();
        let Tenure { joining, leaving, was_refused, .. } = self.tenure;
        if was_refused || joining.began == NEVER {
            ensure!(
                !deliveries.iter().any(Delivery::left_a_trace),
                "got events without being registered"
            );
            return Ok(Account { deliveries, ..account });
        }

        // There are no gaps: all that came between two events that it got is owed to it too.
        let traced = || events.iter().filter(|event| deliveries[event.position].left_a_trace());
        let owed_from = traced().map(|event| event.span().ended).fold(joining.ended, Time::min);
        let owed_until = traced().map(|event| event.span().began).fold(leaving.began, Time::max);
        self.account_for_replay(&deliveries, &mut account)?;

        let (mut overruns, may_be_given_up) =
            (0, self.history.may_be_given_up_by(self.consumer, NEVER));
        for (event, delivery) in events.iter().zip(&mut deliveries) {
            let Span { began, ended } = event.span();
            delivery.is_owed = delivery.left_a_trace() || (owed_from < began && ended < owed_until);
            if delivery.is_owed || (joining.began < ended && began < leaving.ended) {
                self.settle(event, delivery)
                    .map_err(|fault| format!("{fault}\n{event:?}\n{delivery:?}"))?;
                account.tally(delivery.outcomes, delivery.is_owed);
                // Any number may have had a retry that the drain could not wait for.
                let was_hopeless = (self.history.topology.is_cut() || may_be_given_up)
                    && self.awaits_retry(delivery);
                account.given_up += usize::from(was_hopeless || may_be_given_up);
                overruns += usize::from(
                    delivery.seen.is_some()
                        && !was_hopeless
                        && matches!(delivery.report, Some((FailureKind::Abandoned, _))),
                );
            }
        }
        ensure!(
            overruns <= self.plan.concurrency * self.plan.batch.map_or(1, |batch| batch.0),
            "{overruns} events were both begun and abandoned, which is more than can run at once"
        );
        Ok(Account { deliveries, ..account })
    }

    /// Sorts the consumer's sightings by event.
    fn gather(&self) -> Result<Vec<Delivery>, Fault> {
        let mut deliveries =
            vec![Delivery::default(); self.history.events_for(self.consumer).len()];
        for sighting in &self.history.record.entries.sightings[self.consumer] {
            let event = (self.history.accepted(sighting.event))
                .filter(|event| event.publish.topic == self.plan.topic)
                .ok_or_else(|| format!("its topic never accepted the event of {sighting:?}"))?;
            let delivery = &mut deliveries[event.position];
            self.add(sighting, delivery)
                .map_err(|fault| format!("{fault}\n{event:?}\n{delivery:?}\n{sighting:?}"))?;
        }
        Ok(deliveries)
    }

    fn add(
        &self,
        &Sighting { span, seen, .. }: &Sighting,
        delivery: &mut Delivery,
    ) -> Result<(), Fault> {
        if let Seen::Reported(kind) = seen {
            ensure!(delivery.report.is_none(), "reported twice");
            delivery.report = Some((kind, span.began));
            return Ok(());
        }
        let is_call = matches!(seen, Seen::Call(_));
        if delivery.seen.is_some() {
            ensure!(is_call && self.awaits_retry(delivery), "delivered again, with no retry due");
            ensure!(delivery.span.ended < span.began, "two attempts overlap");
        }
        delivery.seen = Some(seen);
        delivery.attempts += u32::from(is_call);
        delivery.span = Span { began: delivery.span.began.min(span.began), ended: span.ended };
        Ok(())
    }

    fn awaits_retry(&self, delivery: &Delivery) -> bool {
        let may_pass = match delivery.seen {
            Some(Seen::Call(CallEnd::Failed)) => true,
            Some(Seen::Call(CallEnd::Interrupted)) => self.plan.timeout.is_some(),
            _ => false,
        };
        may_pass && delivery.attempts < self.plan.attempts
    }

    /// Of the events from before it joined, it gets one if the topic retains, and otherwise none.
    fn account_for_replay(
        &self,
        deliveries: &[Delivery],
        account: &mut Account,
    ) -> Result<(), Fault> {
        let (events, joining) = (self.history.events_for(self.consumer), self.tenure.joining);
        let retains = self.history.topology.topics[self.plan.topic].retains;
        let is_traced = |event: &&Accepted<'_>| deliveries[event.position].left_a_trace();
        let earlier = || events.iter().filter(|event| event.span().ended < joining.began);

        let replays = earlier().filter(is_traced).count();
        ensure!(replays <= usize::from(retains), "got {replays} events from before it joined");
        account.was_replayed_to = replays == 1;
        if !retains || replays == 1 || earlier().next().is_none() {
            return Ok(());
        }
        let lost_unreported = Outcomes::NONE
            .or(Operation::Dropped, self.queue.may_drop())
            .or(Operation::Abandoned, self.may_abandon_at(NEVER));
        let all_are_reportable = earlier().all(|event| self.history.is_reportable(event));
        let unseen = if all_are_reportable { Outcomes::NONE } else { lost_unreported };
        let unseen = unseen.or(Operation::Filtered, self.plan.ignores.is_some());
        account.tally(unseen, false);
        let mut racing = events.iter().filter(|event| event.span().began < joining.ended);
        let may_have_had_one = |event: &Accepted<'_>| {
            let may_leave_no_trace = event.replaceable
                || !(self.history.is_reportable(event) || lost_unreported.is_empty());
            deliveries[event.position].left_a_trace()
                || (may_leave_no_trace && event.span().ended > joining.began)
        };
        ensure!(!unseen.is_empty() || racing.any(may_have_had_one), "never got the retained event");
        Ok(())
    }

    /// Narrows down how a delivery ended, and fails if nothing fits.
    fn settle(&self, event: &Accepted<'_>, delivery: &mut Delivery) -> Result<(), Fault> {
        let is_reportable = self.history.is_reportable(event);
        if delivery.left_a_trace() {
            ensure!(event.span().began < self.tenure.leaving.ended, "published after it had left");
        }
        if matches!(delivery.seen, Some(Seen::Call(_) | Seen::Read)) {
            let is_unwanted =
                self.ignores(event) || (self.plan.filters && !passes_filter(event.id));
            ensure!(!is_unwanted, "got past a filter");
        }

        let possible = self.possible_outcomes(event, delivery);
        delivery.outcomes = match delivery.report {
            Some((kind, at)) => {
                ensure!(is_reportable, "the hook was told of its own event");
                if kind == FailureKind::Dropped && self.queue.overflow == Overflow::DropNewest {
                    ensure!(event.span().contains(at), "dropped when it was not the newest");
                }
                possible.reported_as(kind)
            }
            None if is_reportable => possible.harmless(),
            None => possible,
        };
        ensure!(
            !delivery.is_owed || !delivery.outcomes.is_empty(),
            "{}; it could have ended as {possible:?}",
            if delivery.report.is_some() {
                "wrongly reported"
            } else {
                "neither handled nor reported"
            }
        );

        let may_have_overrun = delivery.outcomes.contains(Operation::Abandoned);
        delivery.busy_until = match (delivery.report, delivery.seen) {
            (Some((_, at)), _) => at,
            (None, None | Some(Seen::Read)) => 0,
            (None, Some(_)) if may_have_overrun => 0,
            (None, Some(_)) => delivery.span.ended,
        };
        Ok(())
    }

    /// Going by what the consumer's own code saw, and by when any report came.
    fn possible_outcomes(&self, event: &Accepted<'_>, delivery: &Delivery) -> Outcomes {
        use Operation::{Abandoned, Coalesced, Dropped, Error, Filtered, Panic, Success, Timeout};
        let at = delivery.report.map_or(NEVER, |(_, at)| at);
        let left_alone = match delivery.seen {
            None => Outcomes::NONE
                .or(Dropped, self.queue.may_drop())
                .or(Coalesced, event.replaceable)
                .or(Filtered, self.ignores(event))
                .or(Abandoned, self.may_abandon_at(at)),
            Some(_) if self.awaits_retry(delivery) => {
                Outcomes::NONE.or(Abandoned, self.may_abandon_at(at))
            }
            Some(Seen::Read | Seen::Call(CallEnd::Succeeded)) => Outcomes::only(Success),
            Some(Seen::Call(CallEnd::Failed | CallEnd::FailedForGood)) => Outcomes::only(Error),
            Some(Seen::Call(CallEnd::Interrupted)) => {
                Outcomes::NONE.or(Timeout, self.plan.timeout.is_some())
            }
            Some(Seen::FilterPanicked | Seen::Call(CallEnd::Panicked)) => Outcomes::only(Panic),
            Some(Seen::FilterRefused) => Outcomes::only(Filtered),
            Some(Seen::Reported(_)) => unreachable!("reports are kept apart"),
        };
        // The deadline gives up on a running call, however that call then ends.
        left_alone.or(Abandoned, self.may_be_cut_by(at))
    }

    fn ignores(&self, event: &Accepted<'_>) -> bool {
        self.plan.ignores == Some(event.publish.voice)
    }

    fn may_abandon_at(&self, time: Time) -> bool {
        self.tenure.leaving.began < time
            || self.may_be_cut_by(time)
            || self.history.may_be_given_up_by(self.consumer, time)
    }

    fn may_be_cut_by(&self, time: Time) -> bool {
        self.plan.form != Form::Stream && self.history.may_be_cut_by(time)
    }
}
