//! The head of a queue of events: what waits, whom it is for, and the calls in progress.
//!
//! A worker comes here once for each call, to record the last and begin the next. So whoever else
//! takes the lock finds every delivery either waiting, in progress or counted.

use std::hint::cold_path;
use std::sync::Arc;

use smallvec::smallvec;

use super::backlog::{Backlog, Take};
use super::call::{CallContext, LaneHandler};

use super::envelope::Envelope;
use super::envelopes::{Envelopes, Position};
use super::header::{Address, Header};
use super::in_flight::InFlight;
use super::incoming::Incoming;
use super::members::{Member, Members};
use super::pauses::{Pauses, Readiness};
use super::reporting::{Abandoned, Consumers, Displaced, Recipients};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{AnyEvent, Event};
use crate::bus::id::ConsumerId;
use crate::bus::lineage::Lineage;
use crate::bus::shutdown_report::ShutdownTally;
use crate::channel::{Buffer, HeadBuffer, TotalWeight, WaitList, Wakeups, WeightBound};
use crate::metrics::{Moment, Operation};

pub(crate) struct Dispatcher {
    backlog: Backlog,
    members: Members,
    by_worker: Vec<InFlight>,
    /// A stream's reader is ready for an event only while it waits for one.
    is_stream: bool,
    in_progress: usize,
    pauses: Pauses,
}

/// Why no call has begun.
pub(crate) enum NoCall {
    /// The worker must clean up after its event, and ask again.
    CleanUp,
    /// The worker must drop the handler that it was lent, whose consumer is gone, and ask again.
    DropHandler,
    /// The next event is of another type.
    OtherColumn(usize),
    /// The next call is for a consumer that is paused.
    Paused,
    /// There is no event that the worker may take.
    Empty,
}

/// For workers.
impl Dispatcher {
    /// Records the worker's call, and gives its consumer. `None` if that is gone, or a shutdown has
    /// counted the call as abandoned.
    #[inline(always)]
    pub(crate) fn record_call(
        &mut self,
        worker: usize,
        operation: Operation,
        nanos: u64,
    ) -> Option<&mut Member> {
        let at = self.by_worker[worker].end_call()?;
        if self.members[at].is_cancelled() {
            self.end_cancelled_call(at, operation);
            return None;
        }
        let member = &mut self.members[at];
        member.record(operation, 1, nanos);
        Some(member)
    }

    /// Begins the call for the event's next recipient, or else for the first of another event's.
    #[inline(always)]
    pub(crate) fn next_call<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        take: Take,
        now: Moment,
    ) -> Result<(&mut Member, Epoch), NoCall> {
        match self.pauses.len() {
            0 => self.begin_next_call(call, take, now),
            _ => self.next_call_unless_paused(call, take, now),
        }
    }

    /// Whether the worker's next call is for a consumer that it must wait for.
    pub(crate) fn is_paused_for(&self, worker: usize) -> bool {
        let next = self.by_worker[worker].next_recipient().or_else(|| {
            let (topic, numbers) = self.backlog.next_recipients()?;
            self.members.of(topic).find(|(_, it)| numbers.contains(&it.number())).map(|(at, _)| at)
        });
        next.is_some_and(|at| self.readiness_of(self.members[at].consumer()) == Readiness::Paused)
    }

    pub(crate) fn readiness_of(&self, consumer: &ConsumerInfo) -> Readiness {
        self.pauses.readiness_of(consumer)
    }

    /// Those who are woken when a pause may have ceased to hold them up.
    pub(crate) fn pause_waiters(&mut self) -> &mut WaitList {
        self.pauses.waiters()
    }

    #[cold]
    fn next_call_unless_paused<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        take: Take,
        now: Moment,
    ) -> Result<(&mut Member, Epoch), NoCall> {
        let is_paused = self.is_paused_for(call.worker());
        if is_paused && self.by_worker[call.worker()].has_recipient() {
            return Err(NoCall::Paused);
        }
        // It must still let go of its last event, which may be holding up a flush.
        match self.begin_next_call(call, if is_paused { Take::Nothing } else { take }, now) {
            Err(NoCall::Empty) if is_paused => Err(NoCall::Paused),
            Ok((member, epoch)) if member.consumer().is_paused() => {
                call.abandon_call();
                Ok((member, epoch))
            }
            other => other,
        }
    }

    #[inline(always)]
    fn begin_next_call<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        take: Take,
        now: Moment,
    ) -> Result<(&mut Member, Epoch), NoCall> {
        let Self { backlog, members, by_worker, in_progress, .. } = self;
        let in_flight = &mut by_worker[call.worker()];
        if !in_flight.has_recipient() {
            if in_flight.is_in_progress() {
                *in_progress -= 1;
                if in_flight.finish(call) {
                    return Err(NoCall::CleanUp);
                }
            }
            Self::take_event(backlog, members, in_flight, call, take)?;
            *in_progress += 1;
            if !in_flight.has_recipient() {
                cold_path();
                return Err(NoCall::CleanUp);
            }
        }
        let (at, epoch) = in_flight.begin_call(call, now);
        let member = &mut members[at];
        member.count_running();
        Ok((member, epoch))
    }

    /// What it takes to report the worker's call, unless a shutdown has done that already.
    pub(crate) fn describe_call<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
    ) -> Option<(Arc<ConsumerInfo>, Header)> {
        self.by_worker[call.worker()].describe_call(call, &self.members)
    }

    pub(crate) fn take_guard(&mut self, worker: usize) -> Option<EpochGuard> {
        self.by_worker[worker].take_guard()
    }

    /// Begins the delivery of the oldest event that the worker can run.
    #[inline(always)]
    fn take_event<T: Event>(
        backlog: &mut Backlog,
        members: &Members,
        in_flight: &mut InFlight,
        call: &mut CallContext<T>,
        take: Take,
    ) -> Result<(), NoCall> {
        if backlog.may_have_single() {
            cold_path();
            if let Some(single) = backlog.take_single(call, take).map_err(NoCall::OtherColumn)? {
                in_flight.begin_single(call, single, members);
                return Ok(());
            }
        }
        let buffer = backlog.buffer();
        let Some(run) = buffer.first_run().filter(|_| take == Take::Any) else {
            cold_path();
            call.end_run(in_flight.take_guard());
            return Err(NoCall::Empty);
        };
        if call.run_number() != Some(run) {
            match buffer.first_column() {
                column if column == call.column() => in_flight.begin_run(call, buffer, members),
                other => return Err(NoCall::OtherColumn(other)),
            }
        }
        in_flight.begin(call, buffer.pop(call.column()));
        Ok(())
    }

    #[cold]
    fn end_cancelled_call(&mut self, member: usize, operation: Operation) {
        self.members[member].record(operation, 1, 0);
        self.remove_if_finished(member);
    }
}

/// For workers that gather batches. Their queue has one member.
impl Dispatcher {
    /// See [`InFlight::add_to_batch`].
    #[inline]
    pub(crate) fn add_to_batch<T: Event>(&mut self, worker: usize) -> bool {
        self.by_worker[worker].add_to_batch::<T>(&mut self.members)
    }

    /// Whether the next event, if there is one, [may join](super::batch::Batch::may_add) the worker's batch.
    #[inline]
    pub(crate) fn may_batch_grow(&self, worker: usize) -> bool {
        self.backlog.oldest().is_none_or(|next| self.by_worker[worker].batch().may_add(next))
    }

    /// See [`Batch::begin_call`](super::batch::Batch::begin_call). `None` if the batch has been abandoned.
    pub(crate) fn begin_batch(&mut self, worker: usize, now: Moment) -> Option<(Epoch, Lineage)> {
        let begun = self.by_worker[worker].batch_mut().begin_call(now)?;
        self.members[0].count_running();
        self.in_progress += 1;
        Some(begun)
    }

    /// Gives what it kept of the batch, unless a shutdown has counted that as abandoned.
    pub(crate) fn record_batch(
        &mut self,
        worker: usize,
        operation: Operation,
        nanos: u64,
    ) -> Option<Envelopes> {
        let events = self.by_worker[worker].batch_mut().take()?;
        self.in_progress -= 1;
        self.members[0].record(operation, events.len(), nanos);
        self.remove_if_finished(0);
        Some(events)
    }

    fn abandon_batch(&mut self, worker: usize, tally: &mut ShutdownTally) -> Option<Envelopes> {
        let batch = self.by_worker[worker].batch_mut();
        let (is_running, events) = (batch.call_began().is_some(), batch.take()?);
        if is_running {
            tally.add_stuck(self.members[0].consumer());
            self.members[0].record(Operation::Abandoned, events.len(), 0);
        } else {
            self.members[0].count(Operation::Abandoned, events.len());
        }
        tally.add_abandoned(events.len() as u64);
        Some(events)
    }
}

/// For publishers, consumers that come and go, and shutdown.
impl Dispatcher {
    /// A stream has no `workers`.
    pub(crate) fn new(backlog: Backlog, topics: usize, workers: Option<usize>) -> Self {
        Self {
            backlog,
            members: Members::new(topics),
            by_worker: (0..workers.unwrap_or(1)).map(|_| InFlight::default()).collect(),
            is_stream: workers.is_none(),
            in_progress: 0,
            pauses: Pauses::default(),
        }
    }

    pub(crate) fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub(crate) fn members(&self) -> &Members {
        &self.members
    }

    /// The running calls, each with the time at which it began.
    pub(crate) fn calls(&self) -> impl Iterator<Item = (&Member, Moment)> {
        let batch = |it: &InFlight| it.batch().call_began().map(|began| (&self.members[0], began));
        self.by_worker.iter().filter_map(move |it| it.call(&self.members).or_else(|| batch(it)))
    }

    /// Whether the event that was put at `position` is still waiting.
    pub(crate) fn has(&self, tail: &Incoming, position: Position) -> bool {
        self.backlog.header_at(tail.envelopes(), position).is_some()
    }

    /// What the event at `position` weighs. `None` if it has left.
    pub(crate) fn weight_at(&self, tail: &Incoming, position: Position) -> Option<TotalWeight> {
        self.backlog.header_at(tail.envelopes(), position).map(Header::weight)
    }

    /// Whether an event of this weight may replace the one at `position`. `None` if that has left.
    pub(crate) fn fits_in_place_of(
        &self,
        tail: &Incoming,
        position: Position,
        weight: usize,
        bound: WeightBound,
    ) -> Option<bool> {
        let older = self.weight_at(tail, position)?;
        Some(
            weight as TotalWeight <= older
                || bound.admits(self.weight() + tail.weight() - older, weight),
        )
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
    #[inline]
    pub(crate) fn evict_for(&mut self, newer: Lineage, wakeups: &mut Wakeups) -> Option<Displaced> {
        if newer != Lineage::ORDINARY && !newer.may_evict(self.backlog.oldest()?.lineage()) {
            return None;
        }
        let oldest = self.backlog.pop_oldest()?;
        if self.pauses.len() > 0 {
            // A lane may have been waiting to deliver it.
            self.pauses.waiters().wake_all(wakeups);
        }
        Some(self.count_dropped(oldest))
    }

    #[inline]
    pub(crate) fn count_dropped(&mut self, dropped: Envelope) -> Displaced {
        let mut consumers = Consumers::new();
        for member in self.members.recipients(dropped.header().address(), dropped.recipients()) {
            member.count(Operation::Dropped, 1);
            consumers.push(Arc::clone(member.consumer()));
        }
        Displaced::Dropped(dropped, consumers)
    }

    pub(crate) fn add(&mut self, member: Member, replay: Option<Envelope>) {
        if member.consumer().needs_failed_events() && !self.is_stream {
            let buffer = self.backlog.buffer();
            self.by_worker.iter_mut().for_each(|it| it.keep_copies(|| buffer.new_slots()));
        }
        let at = self.members.insert(member);
        self.by_worker.iter_mut().for_each(|in_flight| in_flight.note_insertion(at));
        if let Some(replay) = replay {
            self.backlog.push_replay(replay);
        }
    }

    pub(crate) fn set_paused(
        &mut self,
        (topic, consumer): (Address, ConsumerId),
        is_paused: bool,
        now: Moment,
        wakeups: &mut Wakeups,
    ) {
        if let Some(at) = self.members.find(topic, consumer)
            && self.pauses.set(self.members[at].consumer(), is_paused, wakeups)
        {
            self.members[at].note_resumed(now);
        }
    }

    /// From now on, the deliveries to a consumer that is paused are abandoned.
    pub(crate) fn begin_drain(&mut self, wakeups: &mut Wakeups) {
        self.pauses.begin_drain(wakeups);
    }

    /// Gives up on the deliveries to a consumer that have not begun, counts them as a cancelled
    /// consumer's, and gives them with their number and its handler. Unless it is to `keep_series`, it is
    /// removed as soon as its running calls have ended. `None` if it has been removed already.
    pub(crate) fn cancel(
        &mut self,
        tail: &mut Envelopes,
        (topic, consumer): (Address, ConsumerId),
        keep_series: bool,
        wakeups: &mut Wakeups,
    ) -> Option<(Abandoned, u64, Option<LaneHandler>)> {
        let at = self.members.find(topic, consumer)?;
        let gathering = self.by_worker.iter_mut().map(InFlight::batch_mut);
        let gathering = gathering.filter(|batch| batch.call_began().is_none());
        let gathered: Vec<_> = gathering.filter_map(|batch| batch.take()).collect();
        let member = &self.members[at];
        let (number, info) = (member.number(), member.consumer());

        let copies = self.by_worker.iter().filter_map(|in_flight| in_flight.copy_for(at));
        let in_progress: Vec<_> = copies.map(|copy| (copy, smallvec![Arc::clone(info)])).collect();
        let waiting = (self.backlog.recipients(tail))
            .filter(|(address, numbers, _)| *address == topic && numbers.contains(&number));
        let waiting = waiting.map(|(.., events)| events).chain(gathered.iter().map(Envelopes::len));
        let deliveries = (in_progress.len() + waiting.sum::<usize>()) as u64;
        info.topic().count_cancelled(Operation::Abandoned, deliveries);

        let is_last = self.members.of(topic).nth(1).is_none();
        let mut waiting =
            self.backlog.take_for(tail, (topic, number), is_last, info.needs_failed_events());
        waiting.put_first(gathered.into_iter());
        let abandoned = Abandoned::new(in_progress, waiting, recipients([member]));

        let handler = self.members[at].handler().take();
        if !keep_series {
            self.pauses.set(self.members[at].consumer(), false, wakeups);
            self.members[at].cancel();
            self.remove_if_finished(at);
        }
        Some((abandoned, deliveries, handler))
    }

    pub(crate) fn take_handlers(&mut self) -> Vec<LaneHandler> {
        self.members.iter_mut().filter_map(|member| member.handler().take()).collect()
    }

    /// Gives up on every delivery, waiting or in progress.
    pub(crate) fn abandon_all(
        &mut self,
        tail: &mut Envelopes,
        tally: &mut ShutdownTally,
    ) -> Abandoned {
        let abandon = |it: &mut InFlight| it.abandon(&mut self.members, tally);
        let in_progress = self.by_worker.iter_mut().filter_map(abandon).collect();
        self.in_progress = 0;
        for (topic, numbers, events) in self.backlog.recipients(tail) {
            for member in self.members.recipients(topic, numbers) {
                member.count(Operation::Abandoned, events);
                tally.add_abandoned(events as u64);
            }
        }
        let batches: Vec<_> =
            (0..self.by_worker.len()).filter_map(|it| self.abandon_batch(it, tally)).collect();
        // All of a cancelled consumer's events have been reported, except those of a running batch.
        let members = self.members.iter().filter(|it| !it.is_cancelled() || !batches.is_empty());
        let (recipients, mut waiting) = (recipients(members), self.backlog.take_all(tail));
        waiting.put_first(batches.into_iter());
        Abandoned::new(in_progress, waiting, recipients)
    }

    fn remove_if_finished(&mut self, member: usize) {
        if self.members[member].is_finished() {
            self.members.remove(member);
            self.by_worker.iter_mut().for_each(|in_flight| in_flight.note_removal(member));
        }
    }
}

fn recipients<'a>(members: impl IntoIterator<Item = &'a Member>) -> Recipients {
    let entry =
        |it: &Member| ((it.address().topic_index(), it.number()), Arc::clone(it.consumer()));
    members.into_iter().map(entry).collect()
}

impl Buffer for Dispatcher {
    #[inline]
    fn len(&self) -> usize {
        self.backlog.len()
    }

    #[inline]
    fn weight(&self) -> TotalWeight {
        self.backlog.weight()
    }
}

impl HeadBuffer for Dispatcher {
    type Tail = Incoming;

    #[inline]
    fn refill(&mut self, tail: &mut Incoming) {
        self.backlog.refill(tail);
    }

    fn release_unused(&mut self, tail: &mut Incoming, is_idle: bool, wakeups: &mut Wakeups) {
        tail.keys_mut().trim(is_idle, wakeups);
    }

    #[inline]
    fn available(&self) -> usize {
        self.backlog.available()
    }

    fn idle_receivers(&self) -> Option<usize> {
        let is_paused = |member: &Member| self.readiness_of(member.consumer()) == Readiness::Paused;
        if self.pauses.len() > 0 && self.members.iter().all(is_paused) {
            return Some(0);
        }
        (!self.is_stream).then(|| self.by_worker.len() - self.in_progress)
    }
}
