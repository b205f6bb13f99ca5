//! The head of a queue of events: what waits, whom it is for, and the calls in progress.
//!
//! A worker comes here once for each call, to record the last and begin the next. So whoever else
//! takes the lock finds every delivery either waiting, in progress or counted.

use std::sync::Arc;

use smallvec::smallvec;

use super::backlog::{Backlog, Take};
use super::column::Column;
use super::delivery::Delivery;
use super::envelope::Envelope;
use super::envelopes::Position;
use super::header::{Address, Header};
use super::incoming::Incoming;
use super::job::Job;
use super::members::{Handlers, Member, Members};
use super::slot::AnyEvent;
use super::undelivered::{Abandoned, Consumers, Displaced, Recipients};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, EpochGuard, Epochs};
use crate::bus::id::ConsumerId;
use crate::bus::lineage::Lineage;
use crate::bus::shutdown_report::Remains;
use crate::channel::{Buffer, HeadBuffer};
use crate::metrics::{Moment, Operation};

pub(crate) struct Dispatcher {
    backlog: Backlog,
    members: Members,
    /// One for each worker.
    deliveries: Vec<Delivery>,
    /// A stream's reader is ready for an event only while it waits for one.
    is_stream: bool,
    in_progress: usize,
}

/// What a worker is to do after the unlock.
pub(crate) enum Next {
    /// A call has begun.
    Call(ConsumerId, Epoch),
    /// Drop its event, which no recipient is left for, and ask again.
    DropEvent,
    /// Clean up after its event, and ask again.
    CleanUp,
    Wait,
}

/// For workers.
impl Dispatcher {
    /// Records the worker's call, and takes its handler back. False if the consumer is gone, or a
    /// shutdown has counted the call as abandoned: the worker must then drop the handler.
    #[inline(always)]
    pub(crate) fn end_call(&mut self, job: &mut Job, operation: Operation, nanos: u64) -> bool {
        let Some((topic, at)) = self.deliveries[job.worker()].end_call() else {
            return false;
        };
        let member = &mut self.members.of_mut(topic)[at];
        member.end_call(operation, nanos);
        if member.is_cancelled() {
            self.remove_if_finished(topic, at);
            return false;
        }
        member.swap_handler(job);
        true
    }

    /// Begins the call for the event's next recipient, or else for the first of another event's.
    #[inline(always)]
    pub(crate) fn next_call(&mut self, job: &mut Job, take: Take, now: Moment) -> Next {
        let delivery = &mut self.deliveries[job.worker()];
        if delivery.is_in_progress() {
            if !job.call().is_last()
                && let Some((consumer, epoch)) = delivery.begin_call(job, &mut self.members, now)
            {
                return Next::Call(consumer, epoch);
            }
            if job.needs_cleanup() && job.call().any_event().is_some() {
                return Next::DropEvent;
            }
            delivery.finish(job);
            self.in_progress -= 1;
        }
        if job.needs_cleanup() {
            return Next::CleanUp;
        }
        if !delivery.begin(job, take, &mut self.backlog, &self.members) {
            return Next::Wait;
        }
        self.in_progress += 1;
        match delivery.begin_call(job, &mut self.members, now) {
            Some((consumer, epoch)) => Next::Call(consumer, epoch),
            None => Next::DropEvent,
        }
    }

    /// What it takes to report the worker's call, unless a shutdown has done that already.
    pub(crate) fn describe_call(&mut self, job: &mut Job) -> Option<(Arc<ConsumerInfo>, Header)> {
        self.deliveries[job.worker()].describe_call(job, &self.members)
    }
}

/// For publishers, consumers that come and go, and shutdown.
impl Dispatcher {
    /// `copies` has the queue's columns, if it is to keep copies. A stream has no `workers`.
    pub(crate) fn new(
        backlog: Backlog,
        topics: usize,
        workers: Option<usize>,
        copies: &[Column],
    ) -> Self {
        let delivery = |_| Delivery::new(copies.iter().map(Column::new_slot).collect());
        Self {
            backlog,
            members: Members::new(topics),
            deliveries: (0..workers.unwrap_or(1)).map(delivery).collect(),
            is_stream: workers.is_none(),
            in_progress: 0,
        }
    }

    pub(crate) fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub(crate) fn members(&self) -> &Members {
        &self.members
    }

    /// The running calls, each with its topic and the time at which it began.
    pub(crate) fn calls(&self) -> impl Iterator<Item = (Address, &Member, Moment)> {
        self.deliveries.iter().filter_map(|delivery| delivery.call(&self.members))
    }

    /// Puts a newer event in the place of the one at `position`.
    pub(crate) fn coalesce(
        &mut self,
        tail: &mut Incoming,
        position: Position,
        (header, event): (Header, Box<AnyEvent>),
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) -> Displaced {
        let replaced = self.backlog.replace(tail, position, header, event, guard);
        let recipients =
            self.members.recipients(replaced.header().address(), replaced.recipients());
        recipients.for_each(|member| member.count(Operation::Coalesced, 1));
        Displaced::Superseded(replaced)
    }

    /// Drops the oldest event to make room for `newer`, if there is one that it may push out.
    pub(crate) fn evict_for(&mut self, newer: Lineage) -> Option<Displaced> {
        // If the hook's event could push out another's, the hook would be called for that.
        if newer.is_from_hook() && !self.backlog.oldest()?.lineage().is_from_hook() {
            return None;
        }
        let oldest = self.backlog.pop_oldest()?;
        Some(self.count_dropped(oldest))
    }

    pub(crate) fn count_dropped(&mut self, dropped: Envelope) -> Displaced {
        let mut consumers = Consumers::new();
        for member in self.members.recipients(dropped.header().address(), dropped.recipients()) {
            member.count(Operation::Dropped, 1);
            consumers.push(Arc::clone(member.consumer()));
        }
        Displaced::Dropped(dropped, consumers)
    }

    pub(crate) fn add(&mut self, topic: Address, member: Member, replay: Option<Envelope>) {
        self.members.of_mut(topic).push(member);
        if let Some(replay) = replay {
            self.backlog.push_replay(replay);
        }
    }

    /// Gives up on the deliveries to a consumer that have not begun, and counts them as a cancelled
    /// consumer's. `None` if it has been removed already.
    pub(crate) fn abandon_for(
        &mut self,
        tail: &mut Incoming,
        (topic, consumer): (Address, ConsumerId),
        epochs: &Epochs,
    ) -> Option<Abandoned> {
        let at = self.find(topic, consumer)?;
        let members = self.members.of(topic);
        let (number, info) = (members[at].number(), members[at].consumer());

        let copies =
            self.deliveries.iter().filter_map(|it| it.copy_for(topic, at, &members[at], epochs));
        let in_progress: Vec<_> = copies.map(|copy| (copy, smallvec![Arc::clone(info)])).collect();
        let waiting = (self.backlog.recipients(tail))
            .filter(|(address, numbers, _)| *address == topic && numbers.contains(&number));
        let deliveries = in_progress.len() + waiting.map(|(.., events)| events).sum::<usize>();
        info.topic().count_cancelled(Operation::Abandoned, deliveries as u64);

        let is_last = members.iter().filter(|member| !member.is_cancelled()).count() == 1;
        let with_events = info.topic().bus().has_hook();
        let waiting = self.backlog.take_for(tail, (topic, number), is_last, with_events);
        let mut recipients = vec![Vec::new(); topic.topic() + 1];
        recipients[topic.topic()].push((number, Arc::clone(info)));
        Some(Abandoned::new(in_progress, waiting, recipients))
    }

    /// Removes a consumer, as soon as its running calls have ended.
    pub(crate) fn remove(&mut self, topic: Address, consumer: ConsumerId) {
        if let Some(at) = self.find(topic, consumer) {
            self.members.of_mut(topic)[at].cancel();
            self.remove_if_finished(topic, at);
        }
    }

    /// Takes the idle handlers of one consumer, or of all, to be dropped after the unlock.
    pub(crate) fn take_handlers(&mut self, of: Option<(Address, ConsumerId)>) -> Handlers {
        match of {
            Some((topic, consumer)) => (self.find(topic, consumer))
                .map_or_else(Handlers::new, |at| self.members.of_mut(topic)[at].take_handlers()),
            None => self.members.iter_mut().flat_map(Member::take_handlers).collect(),
        }
    }

    /// Gives up on every delivery, waiting or in progress.
    pub(crate) fn abandon_all(
        &mut self,
        tail: &mut Incoming,
        epochs: &Epochs,
        remains: &mut Remains,
    ) -> Abandoned {
        let abandon = |it: &mut Delivery| it.abandon(&mut self.members, epochs, remains);
        let in_progress = self.deliveries.iter_mut().filter_map(abandon).collect();
        self.in_progress = 0;
        for (topic, numbers, events) in self.backlog.recipients(tail) {
            for member in self.members.recipients(topic, numbers) {
                member.count(Operation::Abandoned, events);
                remains.add_abandoned(events);
            }
        }
        Abandoned::new(in_progress, self.backlog.take_all(tail), self.recipients())
    }

    fn recipients(&self) -> Recipients {
        let of_topic = |members: &[Member]| {
            let members = members.iter().filter(|member| !member.is_cancelled());
            members.map(|member| (member.number(), Arc::clone(member.consumer()))).collect()
        };
        self.members.by_topic().map(of_topic).collect()
    }

    fn find(&self, topic: Address, consumer: ConsumerId) -> Option<usize> {
        let mut members = self.members.of(topic).iter();
        members.position(|member| member.id() == consumer && !member.is_cancelled())
    }

    #[cold]
    fn remove_if_finished(&mut self, topic: Address, at: usize) {
        if !self.members.of(topic)[at].is_finished() {
            return;
        }
        self.members.of_mut(topic).remove(at);
        self.deliveries.iter_mut().for_each(|delivery| delivery.note_removal(topic, at));
    }
}

impl Buffer for Dispatcher {
    #[inline]
    fn len(&self) -> usize {
        self.backlog.len()
    }
}

impl HeadBuffer for Dispatcher {
    type Tail = Incoming;

    fn refill(&mut self, tail: &mut Incoming) {
        self.backlog.refill(tail);
    }

    #[inline]
    fn available(&self) -> usize {
        self.backlog.available()
    }

    fn idle_receivers(&self) -> Option<usize> {
        (!self.is_stream).then(|| self.deliveries.len() - self.in_progress)
    }
}
