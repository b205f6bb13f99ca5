//! The consumers that a queue delivers to, with their counts.

use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;

use super::call::LaneHandler;
use super::header::{Address, ConsumerNumber};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::id::ConsumerId;
use crate::metrics::{Moment, Operation, Tally};

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
pub(crate) struct Member {
    address: Address,
    number: ConsumerNumber,
    id: ConsumerId,
    consumer: Arc<ConsumerInfo>,
    /// A blocking lane's, except while it is lent for a call. Keeping it here lets a cancel drop it
    /// while the lane is busy with someone else. Other workers own their handlers.
    handler: Option<LaneHandler>,
    running_calls: usize,
    /// It is here only until its running calls have ended.
    is_cancelled: bool,
    resumed: Moment,
    tally: Tally,
}

impl Member {
    pub(crate) fn new(
        topic: Address,
        number: ConsumerNumber,
        consumer: Arc<ConsumerInfo>,
        handler: Option<LaneHandler>,
    ) -> Self {
        let (id, tally) = (consumer.id(), Tally::default());
        Self {
            address: topic,
            number,
            id,
            consumer,
            handler,
            running_calls: 0,
            is_cancelled: false,
            resumed: Moment::default(),
            tally,
        }
    }

    pub(crate) fn address(&self) -> Address {
        self.address
    }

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

    pub(crate) fn note_resumed(&mut self, now: Moment) {
        self.resumed = now;
    }

    /// When a call counts as having begun, since a pause may hold up its retries. `None` during one.
    pub(crate) fn running_since(&self, began: Moment) -> Option<Moment> {
        (!self.consumer.is_paused()).then(|| began.max(self.resumed))
    }

    pub(crate) fn cancel(&mut self) {
        self.is_cancelled = true;
    }

    #[inline]
    pub(crate) fn handler(&mut self) -> &mut Option<LaneHandler> {
        &mut self.handler
    }

    #[inline]
    pub(crate) fn count_running(&mut self) {
        self.running_calls += 1;
    }

    /// For a call that has only let an event into a batch.
    #[inline]
    pub(crate) fn uncount_running(&mut self) {
        self.running_calls -= 1;
    }

    /// For a call with this many events.
    #[inline]
    pub(crate) fn record(&mut self, operation: Operation, events: usize, nanos: u64) {
        self.running_calls -= 1;
        // A component's cancel cuts a backoff short before it has left all its topics.
        let is_leaving = operation == Operation::Abandoned && self.consumer.is_cancelled();
        if !self.is_cancelled && !is_leaving {
            self.tally.record(operation, events as u64, nanos);
        } else if operation.is_failure() {
            self.consumer.topic().count_cancelled(operation, events as u64);
        }
    }

    /// For deliveries that ended with no call.
    pub(crate) fn count(&mut self, operation: Operation, deliveries: usize) {
        self.tally.count(operation, deliveries as u64);
    }
}

/// By topic, then in order of registration, and so of number.
pub(crate) struct Members {
    #[allow(
        clippy::vec_box,
        reason = "a member is large, and one that joins moves the later ones"
    )]
    all: Vec<Box<Member>>,
    /// The indexes of each topic's members.
    by_topic: Vec<Range<usize>>,
}

impl Members {
    pub(crate) fn new(topics: usize) -> Self {
        Self { all: Vec::new(), by_topic: vec![0..0; topics] }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Member> {
        self.all.iter().map(Box::as_ref)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.all.iter_mut().map(Box::as_mut)
    }

    /// Those of the topic that have not been cancelled, each with its index.
    pub(crate) fn of(&self, topic: Address) -> impl Iterator<Item = (usize, &Member)> {
        let members = self.by_topic[topic.topic_index()].clone().map(|at| (at, &self[at]));
        members.filter(|(_, member)| !member.is_cancelled)
    }

    /// Its index, unless it has been cancelled.
    pub(crate) fn find(&self, topic: Address, consumer: ConsumerId) -> Option<usize> {
        self.of(topic).find(|(_, member)| member.id == consumer).map(|(at, _)| at)
    }

    /// The indexes of the topic's members whose numbers are below `audience`.
    #[inline(always)]
    pub(crate) fn below(&self, topic: Address, audience: ConsumerNumber) -> Range<usize> {
        let Range { start, mut end } = self.by_topic[topic.topic_index()];
        while end > start && self[end - 1].number >= audience {
            end -= 1;
        }
        start..end
    }

    /// Those of a waiting event's recipients that have not been cancelled.
    pub(crate) fn recipients(
        &mut self,
        topic: Address,
        numbers: Range<ConsumerNumber>,
    ) -> impl Iterator<Item = &mut Member> {
        let members =
            self.all[self.by_topic[topic.topic_index()].clone()].iter_mut().map(Box::as_mut);
        members.filter(move |member| !member.is_cancelled && numbers.contains(&member.number))
    }

    /// Gives its index. The later members move up.
    pub(crate) fn insert(&mut self, member: Member) -> usize {
        let topic = member.address.topic_index();
        let at = self.by_topic[topic].end;
        self.all.insert(at, Box::new(member));
        self.by_topic[topic].end += 1;
        self.by_topic[topic + 1..].iter_mut().for_each(|it| *it = it.start + 1..it.end + 1);
        at
    }

    /// The later members move down.
    pub(crate) fn remove(&mut self, at: usize) {
        let topic = self.all.remove(at).address.topic_index();
        self.by_topic[topic].end -= 1;
        self.by_topic[topic + 1..].iter_mut().for_each(|it| *it = it.start - 1..it.end - 1);
    }
}

impl Index<usize> for Members {
    type Output = Member;

    #[inline(always)]
    fn index(&self, at: usize) -> &Member {
        &self.all[at]
    }
}

impl IndexMut<usize> for Members {
    #[inline(always)]
    fn index_mut(&mut self, at: usize) -> &mut Member {
        &mut self.all[at]
    }
}
