//! The head of a queue of events: what waits, whom it is for, and the calls in progress.
//!
//! A worker comes here once for each call, to record the last and begin the next. So whoever else
//! takes the lock finds every delivery either waiting, in progress or counted.

use std::hint::cold_path;
use std::sync::Arc;

use smallvec::smallvec;

use super::backlog::{Backlog, Take};
use super::call::{CallContext, LaneHandler};
use super::column::Column;
use super::envelope::Envelope;
use super::envelopes::{Envelopes, Position};
use super::header::{Address, Header};
use super::in_flight::InFlight;
use super::incoming::Incoming;
use super::members::{Member, Members};
use super::reporting::{Abandoned, Consumers, Displaced, Recipients};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{AnyEvent, Event};
use crate::bus::id::ConsumerId;
use crate::bus::lineage::Lineage;
use crate::bus::shutdown_report::ShutdownTally;
use crate::channel::{Buffer, HeadBuffer, Wakeups};
use crate::metrics::{Moment, Operation};

pub(crate) struct Dispatcher {
    backlog: Backlog,
    members: Members,
    by_worker: Vec<InFlight>,
    /// A stream's reader is ready for an event only while it waits for one.
    is_stream: bool,
    in_progress: usize,
}

/// Why no call has begun.
pub(crate) enum NoCall {
    /// The worker must clean up after its event, and ask again.
    CleanUp,
    /// The worker must drop the handler that it was lent, whose consumer is gone, and ask again.
    DropHandler,
    /// The next event is of another type.
    OtherColumn(usize),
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
        member.record(operation, nanos);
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
        let batch = backlog.batch();
        let Some(run) = batch.first_run().filter(|_| take == Take::Any) else {
            cold_path();
            call.end_run(in_flight.take_guard());
            return Err(NoCall::Empty);
        };
        if call.run_number() != Some(run) {
            match batch.first_column() {
                column if column == call.column() => in_flight.begin_run(call, batch, members),
                other => return Err(NoCall::OtherColumn(other)),
            }
        }
        in_flight.begin(call, batch.pop(call.column()));
        Ok(())
    }

    #[cold]
    fn end_cancelled_call(&mut self, member: usize, operation: Operation) {
        self.members[member].record(operation, 0);
        self.remove_if_finished(member);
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
        let in_flight = |_| InFlight::new(copies.iter().map(Column::new_slot).collect());
        Self {
            backlog,
            members: Members::new(topics),
            by_worker: (0..workers.unwrap_or(1)).map(in_flight).collect(),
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

    /// The running calls, each with the time at which it began.
    pub(crate) fn calls(&self) -> impl Iterator<Item = (&Member, Moment)> {
        self.by_worker.iter().filter_map(|in_flight| in_flight.call(&self.members))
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
    #[inline]
    pub(crate) fn evict_for(&mut self, newer: Lineage) -> Option<Displaced> {
        if !newer.may_evict(self.backlog.oldest()?.lineage()) {
            return None;
        }
        let oldest = self.backlog.pop_oldest()?;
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
        let at = self.members.insert(member);
        self.by_worker.iter_mut().for_each(|in_flight| in_flight.note_insertion(at));
        if let Some(replay) = replay {
            self.backlog.push_replay(replay);
        }
    }

    /// Gives up on the deliveries to a consumer that have not begun, counts them as a cancelled
    /// consumer's, and gives them with their number and its handler. Unless it is to `keep_series`, it is
    /// removed as soon as its running calls have ended. `None` if it has been removed already.
    pub(crate) fn cancel(
        &mut self,
        tail: &mut Envelopes,
        (topic, consumer): (Address, ConsumerId),
        keep_series: bool,
    ) -> Option<(Abandoned, u64, Option<LaneHandler>)> {
        let (at, member) = self.members.of(topic).find(|(_, member)| member.id() == consumer)?;
        let (number, info) = (member.number(), member.consumer());

        let copies = self.by_worker.iter().filter_map(|in_flight| in_flight.copy_for(at));
        let in_progress: Vec<_> = copies.map(|copy| (copy, smallvec![Arc::clone(info)])).collect();
        let waiting = (self.backlog.recipients(tail))
            .filter(|(address, numbers, _)| *address == topic && numbers.contains(&number));
        let deliveries =
            (in_progress.len() + waiting.map(|(.., events)| events).sum::<usize>()) as u64;
        info.topic().count_cancelled(Operation::Abandoned, deliveries);

        let is_last = self.members.of(topic).nth(1).is_none();
        let with_events = info.topic().bus().has_hook();
        let waiting = self.backlog.take_for(tail, (topic, number), is_last, with_events);
        let abandoned = Abandoned::new(in_progress, waiting, recipients([member]));

        let handler = self.members[at].handler().take();
        if !keep_series {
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
        let members = self.members.iter().filter(|member| !member.is_cancelled());
        Abandoned::new(in_progress, self.backlog.take_all(tail), recipients(members))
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
        (!self.is_stream).then(|| self.by_worker.len() - self.in_progress)
    }
}
