//! What a queue keeps of the event that one worker has.

use std::sync::Arc;

use super::backlog::{Backlog, Take};
use super::envelope::Envelope;
use super::header::{Address, Header};
use super::job::Job;
use super::members::{Member, Members};
use super::slot::Slot;
use super::undelivered::Consumers;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::{Epoch, Epochs};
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
    /// With a failure hook, a slot for each column. One has a clone of the event, to report if the
    /// handler keeps the event itself.
    copies: Vec<Slot>,
}

/// For its worker.
impl Delivery {
    pub(crate) fn new(copies: Vec<Slot>) -> Self {
        Self { header: None, member: 0, call_began: None, copies }
    }

    #[inline(always)]
    pub(crate) fn is_in_progress(&self) -> bool {
        self.header.is_some()
    }

    /// Gives `job` an event from the backlog, if there is one that it may take.
    #[inline(always)]
    pub(crate) fn begin(
        &mut self,
        job: &mut Job,
        take: Take,
        backlog: &mut Backlog,
        members: &Members,
    ) -> bool {
        let Some(first_recipient) = backlog.take(job, take, &mut self.copies, &mut self.header)
        else {
            return false;
        };
        self.member = match (first_recipient, &self.header) {
            (1.., Some(replay)) => {
                members.of(replay.address()).partition_point(|it| it.number() < first_recipient)
            }
            _ => 0,
        };
        true
    }

    /// Begins the call for the next recipient, if any is left.
    #[inline(always)]
    pub(crate) fn begin_call(
        &mut self,
        job: &mut Job,
        members: &mut Members,
        now: Moment,
    ) -> Option<(ConsumerId, Epoch)> {
        let header = self.header.as_ref()?;
        let is_recipient = |member: &Member| member.number() < header.audience();
        let (member, later) =
            members.of_mut(header.address()).get_mut(self.member..)?.split_first_mut()?;
        is_recipient(member).then(|| {
            job.call().set_last(!later.first().is_some_and(is_recipient));
            member.begin_call(job);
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

    /// Leaves `job` whatever is still to be dropped. It must have dropped the event itself.
    #[inline(always)]
    pub(crate) fn finish(&mut self, job: &mut Job) {
        match self.header.take() {
            Some(header) if job.needs_cleanup() => {
                job.take_remains(header.into_extras(), &mut self.copies)
            }
            _ => {}
        }
    }

    /// What it takes to report the running call. If the handler took the event, `job` gets the copy.
    pub(crate) fn describe_call(
        &mut self,
        job: &mut Job,
        members: &Members,
    ) -> Option<(Arc<ConsumerInfo>, Header)> {
        let (_, member, _) = self.call(members)?;
        job.call().take_copy(&mut self.copies);
        Some((Arc::clone(member.consumer()), self.header.clone()?))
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
    pub(crate) fn copy_for(
        &self,
        topic: Address,
        at: usize,
        member: &Member,
        epochs: &Epochs,
    ) -> Option<Envelope> {
        let header = self.header.as_ref().filter(|header| header.address() == topic)?;
        let is_later = at >= self.member + usize::from(self.call_began.is_some());
        (is_later && member.number() < header.audience()).then(|| {
            let copy = self.copies.get(topic.column());
            let event = copy.and_then(|copy| unwind::catch(|| copy.cloned()).ok()?);
            Envelope::new(header.clone(), event, epochs.guard(header.epoch()))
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
        epochs: &Epochs,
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
        let guard = epochs.guard(header.epoch());
        Some((Envelope::new(header, event, guard), consumers))
    }
}
