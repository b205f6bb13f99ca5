//! The head of a queue of events: what waits, whom it is for, and the calls in progress.
//!
//! A worker comes here once for each call, to record the last and begin the next. So whoever else
//! takes the lock finds every delivery either waiting, in progress or counted.

use std::sync::Arc;

use super::backlog::Backlog;
use super::column::{AnyEvent, Column};
use super::envelope::Envelope;
use super::envelopes::Position;
use super::header::{Address, Header};
use super::incoming::Incoming;
use super::job::Job;
use super::members::{Handlers, Member, Members};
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
    workers: Vec<WorkerSlot>,
    /// A stream's reader is ready for an event only while it waits for one.
    is_stream: bool,
    busy_workers: usize,
}

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
struct WorkerSlot {
    delivery: Option<Delivery>,
    /// With a failure hook, a clone of the worker's event, to report if the handler keeps that.
    copies: Option<Vec<Column>>,
}

/// An event on its way to each of its recipients in turn.
struct Delivery {
    header: Header,
    /// Which of the topic's members is being called, or is the first that may be next.
    member: usize,
    call_began: Option<Moment>,
}

/// Which events a worker may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Take {
    Nothing,
    /// Those that wait for the key that it holds.
    SameKey,
    Any,
}

/// What a worker is to do after the unlock.
pub(crate) enum Next {
    /// A call has begun.
    Call {
        consumer: ConsumerId,
        epoch: Epoch,
    },
    /// Drop its leftovers, and ask again.
    DropLeftovers,
    Wait,
}

/// For workers.
impl Dispatcher {
    /// Records the worker's call, unless a shutdown has counted it as abandoned already.
    #[inline(always)]
    pub(crate) fn end_call(&mut self, job: &mut Job, operation: Operation, nanos: u64) {
        let Some(delivery) = &mut self.workers[job.worker()].delivery else {
            return;
        };
        let (topic, at) = (delivery.header.address(), delivery.member);
        (delivery.member, delivery.call_began) = (at + 1, None);
        let member = &mut self.members.of_mut(topic)[at];
        member.end_call(operation, nanos);
        if member.is_cancelled() {
            self.remove_if_finished(topic, at);
        } else if let Some(handler) = job.take_handler() {
            member.return_handler(handler);
        }
    }

    /// What it takes to report the worker's call, unless a shutdown has done that already. If the
    /// handler took the event, `job` is given the copy.
    pub(crate) fn describe_call(&mut self, job: &mut Job) -> Option<(Arc<ConsumerInfo>, Header)> {
        let WorkerSlot { delivery, copies } = &mut self.workers[job.worker()];
        let Delivery { header, member, .. } = delivery.as_ref()?;
        if let (None, Some(copies)) = (job.any_event(), copies) {
            job.take_copy(copies);
        }
        Some((Arc::clone(self.members.of(header.address())[*member].consumer()), header.clone()))
    }

    /// Begins the call for the event's next recipient, or else for the first of another event's.
    #[inline(always)]
    pub(crate) fn next_call(&mut self, job: &mut Job, take: Take, now: Moment) -> Next {
        // A handler that could not be returned is of a consumer that is gone.
        if job.has_handler() {
            return Next::DropLeftovers;
        }
        let slot = &mut self.workers[job.worker()];
        loop {
            if let Some(delivery) = &mut slot.delivery
                && let Some(call) = delivery.begin_call(&mut self.members, job, now)
            {
                return call;
            }
            if !job.has_leftovers()
                && let Some(finished) = slot.delivery.take()
            {
                self.busy_workers -= 1;
                job.take_leftovers(finished.header, slot.copies.as_deref_mut());
            }
            if job.has_leftovers() {
                return Next::DropLeftovers;
            }

            let same_key = (take != Take::Nothing).then(|| self.backlog.take_same_key(job));
            let (header, first_recipient) = match same_key.flatten() {
                Some(header) => (header, 0),
                None if take != Take::Any => return Next::Wait,
                None => match self.backlog.take(job) {
                    Some(taken) => taken,
                    None => return Next::Wait,
                },
            };
            if let Some(copies) = &mut slot.copies {
                job.copy_event(copies);
            }
            let members = self.members.of(header.address()).iter();
            let member = members.take_while(|member| member.number() < first_recipient).count();
            slot.delivery = Some(Delivery { header, member, call_began: None });
            self.busy_workers += 1;
        }
    }
}

impl Delivery {
    #[inline(always)]
    fn begin_call(&mut self, members: &mut Members, job: &mut Job, now: Moment) -> Option<Next> {
        let members = members.of_mut(self.header.address());
        let is_recipient = |member: &Member| member.number() < self.header.audience();
        let is_last = !members.get(self.member + 1).is_some_and(is_recipient);
        let member = members.get_mut(self.member).filter(|member| is_recipient(member))?;
        job.begin_call(member.begin_call(), is_last);
        self.call_began = Some(now);
        Some(Next::Call { consumer: member.id(), epoch: self.header.epoch() })
    }

    /// Whether the call for this member of the topic is still to begin.
    fn is_before(&self, topic: Address, at: usize, member: &Member) -> bool {
        self.header.address() == topic
            && member.number() < self.header.audience()
            && at >= self.member + usize::from(self.call_began.is_some())
    }
}

/// For publishers, consumers that come and go, and shutdown.
impl Dispatcher {
    /// `copies` has the queue's columns, if it is to keep copies. A stream has no `workers`.
    pub(crate) fn new(
        backlog: Backlog,
        topics: usize,
        workers: Option<usize>,
        copies: Option<&[Column]>,
    ) -> Self {
        let slot = |_| WorkerSlot { delivery: None, copies: copies.map(Column::empty_like) };
        Self {
            backlog,
            members: Members::new(topics),
            workers: (0..workers.unwrap_or(1)).map(slot).collect(),
            is_stream: workers.is_none(),
            busy_workers: 0,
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
        self.workers.iter().filter_map(|slot| {
            let Delivery { header, member, call_began } = slot.delivery.as_ref()?;
            let began = (*call_began)?;
            Some((header.address(), &self.members.of(header.address())[*member], began))
        })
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
        recipients.for_each(|member| member.count(Operation::Coalesced));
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
            member.count(Operation::Dropped);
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

        let is_owed = |slot: &&WorkerSlot| {
            slot.delivery.as_ref().is_some_and(|it| it.is_before(topic, at, &members[at]))
        };
        let copy = |slot: &WorkerSlot| {
            Some((slot.copy(epochs)?, [info].map(Arc::clone).into_iter().collect()))
        };
        let in_progress: Vec<_> = self.workers.iter().filter(is_owed).filter_map(copy).collect();
        let waiting = (self.backlog.recipients(tail))
            .filter(|(address, numbers)| *address == topic && numbers.contains(&number));
        let deliveries = in_progress.len() + waiting.count();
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
        let mut in_progress = Vec::new();
        for slot in &mut self.workers {
            let Some(Delivery { header, member: at, call_began }) = slot.delivery.take() else {
                continue;
            };
            self.busy_workers -= 1;
            let mut consumers = Consumers::new();
            let members = self.members.of_mut(header.address())[at..].iter_mut();
            for member in members.take_while(|member| member.number() < header.audience()) {
                if consumers.is_empty() && call_began.is_some() {
                    member.end_call(Operation::Abandoned, 0);
                    remains.add_stuck(member.consumer());
                } else {
                    member.count(Operation::Abandoned);
                }
                consumers.push(Arc::clone(member.consumer()));
            }
            remains.add_abandoned(consumers.len());
            let copy = slot.copies.as_mut().map(|copies| &mut copies[header.address().column()]);
            let guard = epochs.guard(header.epoch());
            in_progress
                .push((Envelope::new(header, copy.and_then(Column::pop_front), guard), consumers));
        }

        for (topic, numbers) in self.backlog.recipients(tail) {
            for member in self.members.recipients(topic, numbers) {
                member.count(Operation::Abandoned);
                remains.add_abandoned(1);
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
        for delivery in self.workers.iter_mut().filter_map(|slot| slot.delivery.as_mut()) {
            if delivery.header.address() == topic && delivery.member > at {
                delivery.member -= 1;
            }
        }
    }
}

impl WorkerSlot {
    /// A copy of the worker's event, which leaves its own copy for the other recipients.
    fn copy(&self, epochs: &Epochs) -> Option<Envelope> {
        let header = self.delivery.as_ref()?.header.clone();
        let column = self.copies.as_ref().map(|copies| &copies[header.address().column()]);
        let event = column.and_then(|column| column.clone_at(column.start()));
        let guard = epochs.guard(header.epoch());
        Some(Envelope::new(header, event, guard))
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
        (!self.is_stream).then(|| self.workers.len() - self.busy_workers)
    }
}
