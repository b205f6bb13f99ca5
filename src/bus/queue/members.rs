//! The consumers that a queue delivers to, with their counts.

use std::ops::Range;
use std::sync::Arc;

use super::call::LaneHandler;
use super::header::{Address, ConsumerNumber};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::id::ConsumerId;
use crate::metrics::{Operation, Tally};

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
pub(crate) struct Member {
    number: ConsumerNumber,
    id: ConsumerId,
    consumer: Arc<ConsumerInfo>,
    /// A blocking lane's, except while it is lent for a call. Keeping it here lets a cancel drop it
    /// while the lane is busy with someone else. Other workers own their handlers.
    handler: Option<LaneHandler>,
    running_calls: usize,
    /// It is here only until its running calls have ended.
    is_cancelled: bool,
    tally: Tally,
}

impl Member {
    pub(crate) fn new(
        number: ConsumerNumber,
        consumer: Arc<ConsumerInfo>,
        handler: Option<LaneHandler>,
    ) -> Self {
        let (id, tally) = (consumer.id(), Tally::default());
        Self { number, id, consumer, handler, running_calls: 0, is_cancelled: false, tally }
    }

    #[inline]
    pub(crate) fn number(&self) -> ConsumerNumber {
        self.number
    }

    #[inline]
    pub(crate) fn id(&self) -> ConsumerId {
        self.id
    }

    pub(crate) fn consumer(&self) -> &Arc<ConsumerInfo> {
        &self.consumer
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.tally
    }

    pub(crate) fn running_calls(&self) -> usize {
        self.running_calls
    }

    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.is_cancelled
    }

    /// Whether it has been cancelled, and its last call has ended.
    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.is_cancelled && self.running_calls == 0
    }

    pub(crate) fn cancel(&mut self) {
        self.is_cancelled = true;
    }

    #[inline]
    pub(crate) fn handler(&mut self) -> &mut Option<LaneHandler> {
        &mut self.handler
    }

    #[inline]
    pub(crate) fn begin_call(&mut self) {
        self.running_calls += 1;
    }

    #[inline]
    pub(crate) fn end_call(&mut self, operation: Operation, nanos: u64) {
        self.running_calls -= 1;
        if !self.is_cancelled {
            self.tally.record(operation, nanos);
        } else if operation.is_failure() {
            self.consumer.topic().count_cancelled(operation, 1);
        }
    }

    /// For deliveries that ended with no call.
    pub(crate) fn count(&mut self, operation: Operation, deliveries: usize) {
        self.tally.count(operation, deliveries as u64);
    }
}

/// By topic, then in order of registration, and so of number.
pub(crate) struct Members(Vec<Vec<Member>>);

impl Members {
    pub(crate) fn new(topics: usize) -> Self {
        Self((0..topics).map(|_| Vec::new()).collect())
    }

    #[inline]
    pub(crate) fn of(&self, topic: Address) -> &[Member] {
        &self.0[topic.topic()]
    }

    #[inline]
    pub(crate) fn of_mut(&mut self, topic: Address) -> &mut Vec<Member> {
        &mut self.0[topic.topic()]
    }

    pub(crate) fn by_topic(&self) -> impl Iterator<Item = &[Member]> {
        self.0.iter().map(Vec::as_slice)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.0.iter_mut().flatten()
    }

    /// Those of a waiting event's recipients that have not been cancelled.
    pub(crate) fn recipients(
        &mut self,
        topic: Address,
        numbers: Range<ConsumerNumber>,
    ) -> impl Iterator<Item = &mut Member> {
        let members = self.of_mut(topic).iter_mut();
        members.filter(move |member| !member.is_cancelled && numbers.contains(&member.number))
    }
}
