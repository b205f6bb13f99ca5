//! The queue's side of a delivery: what it keeps of the event that one worker has.

use std::mem::{self, needs_drop};
use std::ops::Range;
use std::sync::Arc;

use super::batch::Batch;
use super::call::CallContext;
use super::envelope::Envelope;
use super::envelopes::Envelopes;
use super::header::Header;
use super::members::{Member, Members};
use super::reporting::Consumers;
use super::slot::Slot;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{CHECKED, Event};

use crate::bus::shutdown_report::ShutdownTally;
use crate::metrics::{Moment, Operation};
use crate::unwind;

/// An event on its way to each of its recipients in turn. A worker has one, which serves event after
/// event, and reads a header once for all the events that share it.
// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
#[derive(Default)]
pub(crate) struct InFlight {
    header: Header,
    guard: Option<EpochGuard>,
    /// The indexes of the members that the header is for.
    members: Range<usize>,
    /// Those that are not done with the event. If a call is running, it is the first one's.
    recipients: Range<usize>,
    is_in_progress: bool,
    call_began: Option<Moment>,
    /// With a failure hook or dead letters, a slot for each column. One has a clone of the event, to report
    /// if the handler keeps the event itself.
    copies: Vec<Slot>,
    /// The events before this one, if its consumer takes batches.
    batch: Batch,
}

/// For its worker.
impl InFlight {
    #[inline(always)]
    pub(crate) fn is_in_progress(&self) -> bool {
        self.is_in_progress
    }

    #[inline(always)]
    pub(crate) fn has_recipient(&self) -> bool {
        !self.recipients.is_empty()
    }

    /// Takes the header of the first run of `buffer`.
    #[inline(always)]
    pub(crate) fn begin_run<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        buffer: &mut Envelopes,
        members: &Members,
    ) {
        let header = buffer.take_first_header();
        if self.guard.is_none() || header.epoch() != self.header.epoch() {
            call.stash_guard(mem::replace(&mut self.guard, buffer.guard(header.epoch())));
        }
        self.members = members.below(header.address(), header.audience());
        self.header = header;
        call.begin_run(buffer.first_run(), &self.header);
    }

    /// Gives `call` the next event of its run.
    #[inline(always)]
    pub(crate) fn begin<T: Event>(&mut self, call: &mut CallContext<T>, event: T) {
        (self.recipients, self.is_in_progress) = (self.members.clone(), true);
        call.put_event(event);
        if let Some(copy) = self.copies.get_mut(call.column()).map(Slot::typed)
            && let Err(panic) = unwind::catch(|| *copy = Some(call.event().clone()))
        {
            *copy = None;
            call.fail_first_call(panic);
        }
    }

    /// Gives `call` a replay, or an event that has waited for its key.
    #[inline(never)]
    pub(crate) fn begin_single<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        envelope: Envelope,
        members: &Members,
    ) {
        let (topic, numbers) = (envelope.header().address(), envelope.recipients());
        self.members =
            members.below(topic, numbers.start).end..members.below(topic, numbers.end).end;
        let (header, event, guard) = envelope.open();
        call.stash_guard(mem::replace(&mut self.guard, guard));
        self.header = header;
        call.begin_run(None, &self.header);
        self.begin(call, *event.downcast().expect(CHECKED));
    }

    /// Begins the call for the next recipient, and gives its index and the event's epoch.
    #[inline(always)]
    pub(crate) fn begin_call<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        now: Moment,
    ) -> (usize, Epoch) {
        call.set_last(self.recipients.start + 1 == self.recipients.end);
        self.call_began = Some(now);
        (self.recipients.start, self.header.epoch())
    }

    /// Gives the index of the member that was called, unless a shutdown has given up on the call.
    #[inline(always)]
    pub(crate) fn end_call(&mut self) -> Option<usize> {
        self.call_began = None;
        self.recipients.next()
    }

    /// Ends the call by adding its event to the batch. It is false if the consumer is gone.
    #[inline]
    pub(crate) fn add_to_batch<T: Event>(&mut self, members: &mut Members) -> bool {
        if self.call(members).is_none_or(|(member, _)| member.is_cancelled()) {
            return false;
        }
        members[self.end_call().expect("it is running")].uncount_running();
        let header = Header::new(self.header.metadata(), self.header.take_extras());
        let copy = self.take_copy::<T>(0);
        self.batch.push(header, copy, self.guard.as_ref());
        true
    }

    pub(crate) fn batch_mut(&mut self) -> &mut Batch {
        &mut self.batch
    }

    /// Leaves `call` whatever is still to be dropped, and says if there is anything.
    #[inline]
    pub(crate) fn finish<T: Event>(&mut self, call: &mut CallContext<T>) -> bool {
        self.is_in_progress = false;
        // A copy that has no `Drop` can stay, and be overwritten.
        let copy = needs_drop::<T>().then(|| self.take_copy(call.column())).flatten();
        call.stash_leftovers(copy, self.header.take_extras())
    }

    /// For a worker that has no event, and must no longer hold up a flush.
    pub(crate) fn take_guard(&mut self) -> Option<EpochGuard> {
        self.guard.take()
    }

    /// What it takes to report the running call. If the handler took the event, `call` gets the copy.
    pub(crate) fn describe_call<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        members: &Members,
    ) -> Option<(Arc<ConsumerInfo>, Header)> {
        let (member, _) = self.call(members)?;
        if call.any_event().is_none()
            && let Some(copy) = self.take_copy(call.column())
        {
            call.put_event(copy);
        }
        Some((Arc::clone(member.consumer()), self.header.clone()))
    }

    #[inline]
    fn take_copy<T: Event>(&mut self, column: usize) -> Option<T> {
        self.copies.get_mut(column)?.typed().take()
    }
}

/// For others who take the head's lock.
impl InFlight {
    pub(crate) fn batch(&self) -> &Batch {
        &self.batch
    }

    pub(crate) fn keep_copies(&mut self, slots: impl FnOnce() -> Vec<Slot>) {
        if self.copies.is_empty() {
            self.copies = slots();
        }
    }

    /// The index of the member that is to have its event next.
    pub(crate) fn next_recipient(&self) -> Option<usize> {
        self.recipients.clone().next()
    }

    /// The running call's consumer, and when it began.
    pub(crate) fn call<'a>(&self, members: &'a Members) -> Option<(&'a Member, Moment)> {
        self.call_began.map(|began| (&members[self.recipients.start], began))
    }

    /// A copy of the event, if its call for this member is still to begin.
    pub(crate) fn copy_for(&self, member: usize) -> Option<Envelope> {
        let is_running = self.call_began.is_some() && member == self.recipients.start;
        (self.recipients.contains(&member) && !is_running).then(|| {
            let event = self.copies.get(self.header.address().column()).and_then(Slot::cloned);
            Envelope::new(self.header.clone(), event, self.guard.clone())
        })
    }

    /// Follows its recipients when a member, who is not one, is inserted at `at`.
    pub(crate) fn note_insertion(&mut self, at: usize) {
        for members in [&mut self.members, &mut self.recipients] {
            if members.start >= at {
                *members = members.start + 1..members.end + 1;
            }
        }
    }

    /// Follows its recipients when the member at `at` is removed.
    pub(crate) fn note_removal(&mut self, at: usize) {
        let moved = |index| index - usize::from(index > at);
        for members in [&mut self.members, &mut self.recipients] {
            *members = moved(members.start)..moved(members.end);
        }
    }

    /// Counts it as abandoned for each recipient that is not done with it, and gives those.
    pub(crate) fn abandon(
        &mut self,
        members: &mut Members,
        tally: &mut ShutdownTally,
    ) -> Option<(Envelope, Consumers)> {
        let header = mem::take(&mut self.is_in_progress).then(|| mem::take(&mut self.header))?;
        let mut consumers = Consumers::new();
        for at in &mut self.recipients {
            let member = &mut members[at];
            if self.call_began.take().is_some() {
                member.record(Operation::Abandoned, 1, 0);
                tally.add_stuck(member.consumer());
            } else {
                member.count(Operation::Abandoned, 1);
            }
            consumers.push(Arc::clone(member.consumer()));
        }
        tally.add_abandoned(consumers.len() as u64);
        let event = self.copies.get_mut(header.address().column()).and_then(Slot::take);
        Some((Envelope::new(header, event, self.guard.clone()), consumers))
    }
}
