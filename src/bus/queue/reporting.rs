//! Tells receipts, logs, dead letters and the hook of failures. None of this may run under a lock.

use std::collections::BTreeMap;

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::backlog::Removed;
use super::envelope::Envelope;
use super::envelopes::{Discard, Envelopes};
use super::header::{ConsumerNumber, Extras, Header};
use crate::bus::caller::{as_dead_letter, as_hook};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::context::BusContext;
use crate::bus::event::AnyEvent;
use crate::bus::failure::{Failure, FailureKind, FailureLog, Hook};
use crate::bus::topic_info::TopicInfo;
use crate::error::HandlerError;
use crate::unwind;

/// Tells the event's receipt, the log and the hook of one failure. The hook is not told of the
/// events that descend from its own.
pub(crate) fn report(
    kind: FailureKind,
    topic: &TopicInfo,
    consumer: Option<&ConsumerInfo>,
    (header, event): (&Header, Option<&AnyEvent>),
    error: Option<&HandlerError>,
) {
    let (bus, name) = (topic.bus(), consumer.map(ConsumerInfo::name));
    let failure = Failure::new(kind, topic.lane(), topic.name(), name, error, event);
    tell_receipt_and_log(
        &failure,
        consumer.map_or(topic.log(), ConsumerInfo::log),
        header,
        1,
        bus.age_nanos(),
    );
    consumer.inspect(|consumer| send_dead_letter(consumer, header, event));
    if header.lineage().is_reported_to_hook()
        && let Some(hook) = bus.hook()
    {
        as_hook(bus.id(), header.epoch(), header.lineage(), || unwind::contain(|| hook(&failure)));
    }
}

#[inline]
fn tell_receipt_and_log(
    failure: &Failure<'_>,
    log: &FailureLog,
    header: &Header,
    events: usize,
    now_nanos: u64,
) {
    if let Some(promise) = header.extras().and_then(Extras::promise) {
        promise.fail(failure.kind(), failure.error());
    }
    unwind::contain(|| log.write(failure, events, now_nanos));
}

#[inline]
fn send_dead_letter(consumer: &ConsumerInfo, header: &Header, event: Option<&AnyEvent>) {
    if let (Some(publish), Some(event)) = (consumer.dead_letters(), event)
        && !header.lineage().is_dead_letter()
    {
        let bus = consumer.topic().bus().id();
        as_dead_letter(bus, header.epoch(), header.lineage(), || {
            unwind::contain(|| publish(event))
        });
    }
}

/// Reports that `consumers` will not get an event, then drops it.
#[inline]
fn report_each<'a>(
    kind: FailureKind,
    envelope: &mut Envelope,
    consumers: impl IntoIterator<Item = &'a Arc<ConsumerInfo>>,
    bus: &BusContext,
) {
    for consumer in consumers {
        report(kind, consumer.topic(), Some(consumer), (envelope.header(), envelope.event()), None);
    }
    discard_as_hook(envelope, bus);
}

/// Its epoch holds up a flush, so the event's `Drop` must not wait for one.
#[inline]
fn discard_as_hook(envelope: &mut Envelope, bus: &BusContext) {
    let header = envelope.header();
    as_hook(bus.id(), header.epoch(), header.lineage(), || envelope.clear());
}

pub(crate) type Consumers = SmallVec<[Arc<ConsumerInfo>; 2]>;

/// An event that a publish leaves for after the unlock.
pub(crate) enum Displaced {
    /// By the overflow policy. It has been counted for these consumers.
    Dropped(Envelope, Consumers),
    /// By a newer one with its key, or by the topic's retained clone. That is no failure.
    Superseded(Envelope),
    /// Its topic has no consumer.
    Unconsumed(Envelope),
}

impl Displaced {
    /// `topic` is the one that was published to.
    pub(crate) fn report(&mut self, topic: &TopicInfo) {
        match self {
            Self::Dropped(envelope, consumers) => {
                report_each(FailureKind::Dropped, envelope, &*consumers, topic.bus());
            }
            // Its epoch goes first, so the event's `Drop` may flush.
            Self::Superseded(envelope) => {
                envelope.release_guard();
                envelope.clear();
            }
            Self::Unconsumed(envelope) => {
                let (kind, event) =
                    (FailureKind::NoConsumers, (envelope.header(), envelope.event()));
                report(kind, topic, None, event, None);
                discard_as_hook(envelope, topic.bus());
            }
        }
    }
}

/// A queue's consumers at one moment, by topic and number.
pub(crate) type Recipients = BTreeMap<(usize, ConsumerNumber), Arc<ConsumerInfo>>;

/// The deliveries that a cancel or a shutdown has given up on. They have been counted.
pub(crate) struct Abandoned {
    /// Copies of the events that workers have, each with the consumers that were not done with it.
    in_progress: Vec<(Envelope, Consumers)>,
    waiting: Removed,
    recipients: Recipients,
}

impl Abandoned {
    pub(crate) fn new(
        in_progress: Vec<(Envelope, Consumers)>,
        waiting: Removed,
        recipients: Recipients,
    ) -> Self {
        Self { in_progress, waiting, recipients }
    }

    pub(crate) fn report(self, bus: &BusContext) {
        let Self { in_progress, waiting, recipients } = self;
        for (mut envelope, consumers) in in_progress {
            report_each(FailureKind::Abandoned, &mut envelope, &consumers, bus);
        }
        let reporter = RunReporter::new(bus, FailureKind::Abandoned, None);
        let owed = |header: &Header, numbers: Range<_>| {
            let topic = header.address().topic_index();
            recipients.range((topic, numbers.start)..(topic, numbers.end)).map(|(_, it)| &**it)
        };
        let (singles, buffers) = waiting.into_parts();
        for (mut envelope, events) in singles {
            let consumers = owed(envelope.header(), envelope.recipients());
            reporter.report(envelope.header(), consumers, events, &mut |visit| {
                (0..events).for_each(|_| visit(envelope.event()));
            });
            discard_as_hook(&mut envelope, bus);
        }
        for buffer in buffers {
            buffer.discard_runs(|header, events, discard| {
                reporter.report(header, owed(header, 0..header.audience()), events, discard);
            });
        }
    }
}

/// Reports one failure of each of a batch's events, and drops them.
pub(crate) fn report_batch(
    kind: FailureKind,
    consumer: &ConsumerInfo,
    events: Envelopes,
    error: Option<&HandlerError>,
) {
    let reporter = RunReporter::new(consumer.topic().bus(), kind, error);
    events.discard_runs(|header, events, discard| {
        reporter.report(header, [consumer].into_iter(), events, discard);
    });
}

/// Tells the log and the receipt once for all the events that share a header, since there may be millions.
struct RunReporter<'a> {
    bus: &'a BusContext,
    hook: Option<Arc<Hook>>,
    kind: FailureKind,
    error: Option<&'a HandlerError>,
    now_nanos: u64,
}

impl<'a> RunReporter<'a> {
    fn new(bus: &'a BusContext, kind: FailureKind, error: Option<&'a HandlerError>) -> Self {
        Self { bus, hook: bus.hook(), kind, error, now_nanos: bus.age_nanos() }
    }

    fn report<'c>(
        &self,
        header: &Header,
        consumers: impl Iterator<Item = &'c ConsumerInfo> + Clone,
        events: usize,
        discard: Discard<'_>,
    ) {
        for consumer in consumers.clone() {
            let failure = self.failure(consumer, None);
            tell_receipt_and_log(&failure, consumer.log(), header, events, self.now_nanos);
        }
        let hook = self.hook.as_ref().filter(|_| header.lineage().is_reported_to_hook());
        let has_listener =
            hook.is_some() || consumers.clone().any(|it| it.dead_letters().is_some());
        let visit = |event: Option<&AnyEvent>| {
            for consumer in has_listener.then(|| consumers.clone()).into_iter().flatten() {
                send_dead_letter(consumer, header, event);
                hook.inspect(|hook| unwind::contain(|| hook(&self.failure(consumer, event))));
            }
        };
        as_hook(self.bus.id(), header.epoch(), header.lineage(), || discard(&visit));
    }

    fn failure<'f>(
        &'f self,
        consumer: &'f ConsumerInfo,
        event: Option<&'f AnyEvent>,
    ) -> Failure<'f> {
        let (topic, name) = (consumer.topic(), Some(consumer.name()));
        Failure::new(self.kind, topic.lane(), topic.name(), name, self.error, event)
    }
}

impl Drop for RunReporter<'_> {
    fn drop(&mut self) {
        unwind::discard(self.hook.take());
    }
}
