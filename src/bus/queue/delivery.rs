//! The queue's side of a delivery: what it keeps of the event that one worker has.

use std::mem::{self, needs_drop};
use std::sync::Arc;

use super::call::Call;
use super::envelope::Envelope;
use super::envelopes::Envelopes;
use super::header::{Address, Header, Metadata};
use super::members::{Member, Members};
use super::slot::Slot;
use super::undelivered::Consumers;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{CHECKED, Event};
use crate::bus::id::ConsumerId;
use crate::bus::shutdown_report::Remains;
use crate::metrics::{Moment, Operation};
use crate::unwind;

/// An event on its way to each of its recipients in turn. A worker has one, which serves event after
/// event.
// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
pub(crate) struct Delivery {
    /// `None` between events.
    header: Option<Header>,
    /// Which of the topic's members is being called, or is the first that may be next.
    member: usize,
    call_began: Option<Moment>,
    /// It is kept until the epoch changes or the worker waits.
    guard: Option<EpochGuard>,
    guarded: Option<Epoch>,
    /// With a failure hook, a slot for each column. One has a clone of the event, to report if the
    /// handler keeps the event itself.
    copies: Vec<Slot>,
}

/// For its worker.
impl Delivery {
    pub(crate) fn new(copies: Vec<Slot>) -> Self {
        Self { header: None, member: 0, call_began: None, guard: None, guarded: None, copies }
    }

    #[inline(always)]
    pub(crate) fn is_in_progress(&self) -> bool {
        self.header.is_some()
    }

    /// Gives `call` the first event of `batch`, whose metadata this is.
    #[inline(always)]
    pub(crate) fn begin<T: Event>(
        &mut self,
        call: &mut Call<T>,
        batch: &mut Envelopes,
        metadata: Metadata,
    ) {
        if self.guarded != Some(metadata.epoch()) {
            call.take_spent_guard(self.guard(metadata.epoch(), batch.guard(metadata.epoch())));
        }
        // If the batch gives up its guard, this one keeps that from being the last.
        let (extras, _guard) = batch.pop_header();
        call.read(self.header.insert(Header::new(metadata, extras)));
        call.put_event(batch.pop_event(call.column()));
        self.member = 0;
        self.keep_copy(call);
    }

    /// Gives `call` a replay, or an event that has waited for its key.
    pub(crate) fn begin_with<T: Event>(
        &mut self,
        call: &mut Call<T>,
        envelope: Envelope,
        members: &Members,
    ) {
        let first_recipient = envelope.recipients().start;
        let (header, event, guard) = envelope.open();
        call.take_spent_guard(self.guard(header.epoch(), guard));
        self.member =
            members.of(header.address()).partition_point(|it| it.number() < first_recipient);
        call.read(self.header.insert(header));
        call.put_event(*event.downcast().expect(CHECKED));
        self.keep_copy(call);
    }

    /// Begins the call for the next recipient, if any is left.
    #[inline(always)]
    pub(crate) fn begin_call<T: Event>(
        &mut self,
        call: &mut Call<T>,
        members: &mut Members,
        now: Moment,
    ) -> Option<(ConsumerId, Epoch)> {
        let header = self.header.as_ref()?;
        let is_recipient = |member: &Member| member.number() < header.audience();
        let (member, later) =
            members.of_mut(header.address()).get_mut(self.member..)?.split_first_mut()?;
        is_recipient(member).then(|| {
            call.set_last(!later.first().is_some_and(is_recipient));
            member.begin_call();
            call.swap_handler(member.handler());
            self.call_began = Some(now);
            (member.id(), header.epoch())
        })
    }

    /// Gives the topic and the index of the member that was called, unless a shutdown has given up on
    /// the call.
    #[inline(always)]
    pub(crate) fn end_call(&mut self) -> Option<(Address, usize)> {
        let called = (self.header.as_ref()?.address(), self.member);
        (self.member, self.call_began) = (self.member + 1, None);
        Some(called)
    }

    /// Leaves `call` whatever is still to be dropped, and says if there is anything.
    #[inline(always)]
    pub(crate) fn finish<T: Event>(&mut self, call: &mut Call<T>) -> bool {
        let extras = self.header.as_mut().and_then(Header::take_extras);
        self.header = None;
        // A copy that has no `Drop` can stay, and be overwritten.
        let copy = needs_drop::<T>().then(|| self.take_copy(call.column())).flatten();
        call.take_remains(copy, extras)
    }

    /// For a worker that has no event, and must no longer hold up a flush.
    pub(crate) fn take_guard(&mut self) -> Option<EpochGuard> {
        self.guarded = None;
        self.guard.take()
    }

    /// What it takes to report the running call. If the handler took the event, `call` gets the copy.
    pub(crate) fn describe_call<T: Event>(
        &mut self,
        call: &mut Call<T>,
        members: &Members,
    ) -> Option<(Arc<ConsumerInfo>, Header)> {
        let (_, member, _) = self.call(members)?;
        if call.any_event().is_none()
            && let Some(copy) = self.take_copy(call.column())
        {
            call.put_event(copy);
        }
        Some((Arc::clone(member.consumer()), self.header.clone()?))
    }

    /// Gives the guard that it had.
    fn guard(&mut self, epoch: Epoch, guard: Option<EpochGuard>) -> Option<EpochGuard> {
        self.guarded = Some(epoch);
        mem::replace(&mut self.guard, guard)
    }

    #[inline(always)]
    fn keep_copy<T: Event>(&mut self, call: &mut Call<T>) {
        if let Some(copy) = self.copies.get_mut(call.column()).map(Slot::typed)
            && let Err(panic) = unwind::catch(|| *copy = Some(call.event().clone()))
        {
            *copy = None;
            call.fail_first_call(panic);
        }
    }

    #[inline(always)]
    fn take_copy<T: Event>(&mut self, column: usize) -> Option<T> {
        self.copies.get_mut(column)?.typed().take()
    }
}

/// For others who take the head's lock.
impl Delivery {
    /// The running call's topic and consumer, and when it began.
    pub(crate) fn call<'a>(&self, members: &'a Members) -> Option<(Address, &'a Member, Moment)> {
        let (began, topic) = (self.call_began?, self.header.as_ref()?.address());
        Some((topic, &members.of(topic)[self.member], began))
    }

    /// A copy of the event, if its call for this member of the topic is still to begin.
    pub(crate) fn copy_for(&self, topic: Address, at: usize, member: &Member) -> Option<Envelope> {
        let header = self.header.as_ref().filter(|header| header.address() == topic)?;
        let is_later = at >= self.member + usize::from(self.call_began.is_some());
        (is_later && member.number() < header.audience()).then(|| {
            let event = self.copies.get(topic.column()).and_then(Slot::cloned);
            Envelope::new(header.clone(), event, self.guard.clone())
        })
    }

    /// Keeps its place among the topic's members when the one at `at` is removed.
    pub(crate) fn note_removal(&mut self, topic: Address, at: usize) {
        if self.member > at && self.header.as_ref().is_some_and(|header| header.address() == topic)
        {
            self.member -= 1;
        }
    }

    /// Counts it as abandoned for each recipient that is not done with it, and gives those.
    pub(crate) fn abandon(
        &mut self,
        members: &mut Members,
        remains: &mut Remains,
    ) -> Option<(Envelope, Consumers)> {
        let header = self.header.take()?;
        let mut consumers = Consumers::new();
        let members = members.of_mut(header.address())[self.member..].iter_mut();
        for member in members.take_while(|member| member.number() < header.audience()) {
            if self.call_began.take().is_some() {
                member.end_call(Operation::Abandoned, 0);
                remains.add_stuck(member.consumer());
            } else {
                member.count(Operation::Abandoned, 1);
            }
            consumers.push(Arc::clone(member.consumer()));
        }
        remains.add_abandoned(consumers.len());
        let event = self.copies.get_mut(header.address().column()).and_then(Slot::take);
        Some((Envelope::new(header, event, self.guard.clone()), consumers))
    }
}
