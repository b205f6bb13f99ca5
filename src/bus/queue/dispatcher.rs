//! The head of a queue of events: what waits, whom it is for, and the calls in progress.
//!
//! A worker comes here once for each call, to record the last and begin the next. So whoever else
//! takes the lock finds every delivery either waiting, in progress or counted.

use std::sync::Arc;

use smallvec::smallvec;

use super::backlog::{Backlog, Take};
use super::call::{Call, LaneHandler};
use super::column::Column;
use super::delivery::Delivery;
use super::envelope::Envelope;
use super::envelopes::{Envelopes, Position};
use super::header::{Address, Header};
use super::incoming::Incoming;
use super::members::{Member, Members};
use super::undelivered::{Abandoned, Consumers, Displaced, Recipients};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{AnyEvent, Event};
use crate::bus::id::ConsumerId;
use crate::bus::lineage::Lineage;
use crate::bus::shutdown_report::Remains;
use crate::channel::{Buffer, HeadBuffer, Wakeups};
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
    /// The next event is of another type.
    OtherColumn(usize),
    /// Clean up after its event, and ask again.
    CleanUp,
    /// Drop the handler that it was lent, whose consumer is gone, and ask again.
    DropHandler,
    Wait,
}

/// For workers.
impl Dispatcher {
    /// Records the worker's call, and takes back a handler that was lent for it. False if the
    /// consumer is gone, or a shutdown has counted the call as abandoned.
    #[inline(always)]
    pub(crate) fn end_call<T: Event>(
        &mut self,
        call: &mut Call<T>,
        operation: Operation,
        nanos: u64,
    ) -> bool {
        let Some((topic, at)) = self.deliveries[call.worker()].end_call() else {
            return false;
        };
        let member = &mut self.members.of_mut(topic)[at];
        member.end_call(operation, nanos);
        if member.is_cancelled() {
            self.remove_if_finished(topic, at);
            return false;
        }
        call.swap_handler(member.handler());
        true
    }

    /// Begins the call for the event's next recipient, or else for the first of another event's.
    #[inline(always)]
    pub(crate) fn next_call<T: Event>(
        &mut self,
        call: &mut Call<T>,
        take: Take,
        now: Moment,
    ) -> Next {
        let Self { backlog, members, deliveries, in_progress, .. } = self;
        let delivery = &mut deliveries[call.worker()];
        if delivery.is_in_progress() {
            if !call.is_last()
                && let Some((consumer, epoch)) = delivery.begin_call(call, members, now)
            {
                return Next::Call(consumer, epoch);
            }
            *in_progress -= 1;
            if delivery.finish(call) {
                return Next::CleanUp;
            }
        }
        if let Err(next) = Self::take_event(backlog, members, delivery, call, take) {
            return next;
        }
        *in_progress += 1;
        let begun = delivery.begin_call(call, members, now);
        begun.map_or(Next::CleanUp, |(consumer, epoch)| Next::Call(consumer, epoch))
    }

    /// What it takes to report the worker's call, unless a shutdown has done that already.
    pub(crate) fn describe_call<T: Event>(
        &mut self,
        call: &mut Call<T>,
    ) -> Option<(Arc<ConsumerInfo>, Header)> {
        self.deliveries[call.worker()].describe_call(call, &self.members)
    }

    pub(crate) fn take_guard(&mut self, worker: usize) -> Option<EpochGuard> {
        self.deliveries[worker].take_guard()
    }

    /// Begins the delivery of the oldest event that the worker can run.
    #[inline(always)]
    fn take_event<T: Event>(
        backlog: &mut Backlog,
        members: &Members,
        delivery: &mut Delivery,
        call: &mut Call<T>,
        take: Take,
    ) -> Result<(), Next> {
        if backlog.may_have_single()
            && let Some(single) = backlog.take_single(call, take).map_err(Next::OtherColumn)?
        {
            delivery.begin_with(call, single, members);
            return Ok(());
        }
        let first = backlog.batch().first_header().filter(|_| take == Take::Any);
        let Some(metadata) = first.map(Header::metadata) else {
            call.take_spent_guard(delivery.take_guard());
            return Err(Next::Wait);
        };
        if metadata.address().column() != call.column() {
            return Err(Next::OtherColumn(metadata.address().column()));
        }
        delivery.begin(call, backlog.batch(), metadata);
        Ok(())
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

    /// Whether the event that was put at `position` is still waiting.
    pub(crate) fn has(&self, tail: &Incoming, position: Position) -> bool {
        self.backlog.header_at(tail.envelopes(), position).is_some()
    }

    /// See [`Backlog::replace`].
    pub(crate) fn coalesce(
        &mut self,
        tail: &mut Envelopes,
        position: Position,
        newer: (Header, Box<AnyEvent>),
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) -> (Displaced, Option<Position>) {
        let (replaced, moved_to) = self.backlog.replace(tail, position, newer, guard);
        let recipients =
            self.members.recipients(replaced.header().address(), replaced.recipients());
        recipients.for_each(|member| member.count(Operation::Coalesced, 1));
        (Displaced::Superseded(replaced), moved_to)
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
        tail: &mut Envelopes,
        (topic, consumer): (Address, ConsumerId),
    ) -> Option<Abandoned> {
        let at = self.find(topic, consumer)?;
        let members = self.members.of(topic);
        let (number, info) = (members[at].number(), members[at].consumer());

        let copies = self.deliveries.iter().filter_map(|it| it.copy_for(topic, at, &members[at]));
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

    /// Takes a lane's handler for this consumer, unless it is lent.
    pub(crate) fn take_handler(
        &mut self,
        topic: Address,
        consumer: ConsumerId,
    ) -> Option<LaneHandler> {
        let at = self.find(topic, consumer)?;
        self.members.of_mut(topic)[at].handler().take()
    }

    pub(crate) fn take_handlers(&mut self) -> Vec<LaneHandler> {
        self.members.iter_mut().filter_map(|member| member.handler().take()).collect()
    }

    /// Gives up on every delivery, waiting or in progress.
    pub(crate) fn abandon_all(&mut self, tail: &mut Envelopes, remains: &mut Remains) -> Abandoned {
        let abandon = |it: &mut Delivery| it.abandon(&mut self.members, remains);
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

    fn release_unused(&mut self, tail: &mut Incoming, is_closed: bool, wakeups: &mut Wakeups) {
        tail.parts().1.trim(is_closed, wakeups);
    }

    #[inline]
    fn available(&self) -> usize {
        self.backlog.available()
    }

    fn idle_receivers(&self) -> Option<usize> {
        (!self.is_stream).then(|| self.deliveries.len() - self.in_progress)
    }
}
