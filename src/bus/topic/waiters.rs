//! The publishers that wait for room in one topic's queues.
//!
//! Those that are held up for the same reason stand in one [`Line`]: outsiders in one, and the
//! handlers of each queue in another. A line has one place in the wait list of a full queue, and that
//! place's permit goes to its first publisher. If that one finds another queue full, it moves the
//! place there, and the rest of the line sleeps on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::bus::cycles::Edge;
use crate::bus::id::QueueId;
use crate::bus::key::ByHash;
use crate::bus::queue::event_queue::EventQueue;
use crate::channel::{ExecMode, Spin, Terms, Ticket, TotalWeight, WaitQueue, Wakeups};

/// The queue whose handlers the publishers are; `None` for outsiders.
type Origin = Option<QueueId>;

/// The full queue that holds a publisher up.
pub(crate) struct Blocked {
    queue: Arc<EventQueue>,
    /// Tells cycle detection of the wait, if the publisher is a handler.
    edge: Option<Edge>,
    /// That of the event there which the publisher's would replace.
    replaced_weight: TotalWeight,
}

impl Blocked {
    pub(crate) fn new(
        queue: Arc<EventQueue>,
        edge: Option<Edge>,
        replaced_weight: TotalWeight,
    ) -> Self {
        Self { queue, edge, replaced_weight }
    }
}

/// One publish's standing among a topic's [`Waiters`].
pub(crate) struct PublishWaiter {
    mode: ExecMode,
    /// That of its event.
    weight: usize,
    /// The capacity of the queue that first held it up.
    full_queue_capacity: Option<usize>,
    origin: Origin,
    ticket: Ticket,
    /// Each time that it had its turn in a queue that others can fill meanwhile, but found another queue full.
    turns_in_vain: Vec<QueueId>,
}

impl PublishWaiter {
    /// It has not been held up.
    pub(crate) fn new(mode: ExecMode, weight: usize) -> Self {
        Self {
            mode,
            weight,
            full_queue_capacity: None,
            origin: None,
            ticket: Ticket::default(),
            turns_in_vain: Vec::new(),
        }
    }

    /// Whether it may go over this queue's bounds. Other topics, cycles or other keys can keep two queues full in
    /// turn for ever, and room that was kept in one while it waited for the other could deadlock their handlers.
    pub(crate) fn is_owed_room_in(&self, queue: QueueId) -> bool {
        self.turns_in_vain.iter().filter(|&&other| other == queue).count() >= 2
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    #[inline]
    pub(crate) fn is_held_up(&self) -> bool {
        self.full_queue_capacity.is_some()
    }

    /// The pauses that it may take before it gets in line.
    pub(crate) fn spin(&self) -> Spin {
        Spin::for_room(self.mode, self.full_queue_capacity.unwrap_or(0))
    }
}

#[derive(Default)]
pub(crate) struct Waiters {
    lines: BTreeMap<Origin, Line>,
    /// By the hash of their coalescing key. Once one gets in, the others need no room.
    by_key: ByHash<Vec<Waker>>,
    time: WaitTime,
}

impl Waiters {
    /// If it is this publisher's turn, the place that its line has in a queue's wait list.
    #[inline]
    pub(crate) fn place_of(&self, waiter: &PublishWaiter) -> Option<(QueueId, &Ticket)> {
        let line = waiter.ticket.is_issued().then(|| &self.lines[&waiter.origin])?;
        let (blocked, ticket) = line.place.as_ref()?;
        line.publishers.is_turn_of(&waiter.ticket).then_some((blocked.queue.id(), ticket))
    }

    /// Counts the publisher's time from now on, though it may not be in line yet.
    pub(crate) fn hold_up(
        &mut self,
        waiter: &mut PublishWaiter,
        by: &Blocked,
        now_nanos: impl FnOnce() -> u64,
    ) {
        if !waiter.is_held_up() {
            waiter.full_queue_capacity = Some(by.queue.inner().capacity());
            self.time.start(now_nanos());
        }
    }

    /// Puts the publisher in line, or leaves it there with a new waker. `key` is the hash of its coalescing key.
    pub(crate) fn wait(
        &mut self,
        waiter: &mut PublishWaiter,
        origin: Origin,
        blocked: Blocked,
        key: Option<u64>,
        waker: &Waker,
        wakeups: &mut Wakeups,
    ) {
        // A future may be made in a handler and go on in a task of its own.
        if waiter.origin != origin {
            self.leave_line(waiter, wakeups);
            waiter.origin = origin;
        }
        let line = self.lines.entry(origin).or_insert_with(Line::new);
        if let Some((Blocked { queue, .. }, _)) = &line.place
            && queue.id() != blocked.queue.id()
            && line.publishers.is_turn_of(&waiter.ticket)
            && (key.is_some() || queue.has_several_topics() || queue.inner().has_overtaken_sender())
        {
            waiter.turns_in_vain.push(queue.id());
        }
        line.wait(waiter, waker, blocked, wakeups);
        key.inspect(|&hash| self.wait_for_key(hash, waker));
    }

    fn wait_for_key(&mut self, hash: u64, waker: &Waker) {
        let wakers = self.by_key.entry(hash).or_default();
        if !wakers.last().is_some_and(|last| last.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }

    pub(crate) fn wake_key(&mut self, hash: u64, wakeups: &mut Wakeups) {
        if !self.by_key.is_empty() {
            self.by_key.remove(&hash).into_iter().flatten().for_each(|waker| wakeups.wake(waker));
        }
    }

    /// For a publisher that was held up, however its wait has ended.
    pub(crate) fn leave(
        &mut self,
        waiter: &mut PublishWaiter,
        now_nanos: u64,
        wakeups: &mut Wakeups,
    ) {
        waiter.full_queue_capacity = None;
        self.time.stop(now_nanos);
        self.leave_line(waiter, wakeups);
    }

    /// For when the queues or the bus's state have changed: every publisher must look again.
    pub(crate) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        for line in self.lines.values_mut() {
            line.give_up_place(wakeups);
            line.publishers.wake_all(wakeups);
        }
    }

    /// Forgets the line of a queue that is gone.
    pub(crate) fn forget(&mut self, queue: QueueId) {
        if self.lines.get(&Some(queue)).is_some_and(|line| line.len == 0) {
            self.lines.remove(&Some(queue));
        }
    }

    /// How many are in line.
    pub(crate) fn len(&self) -> usize {
        self.lines.values().map(|line| line.len).sum()
    }

    /// The time that publishers have waited, unfinished waits included.
    pub(crate) fn total_time(&self, now_nanos: u64) -> Duration {
        self.time.total(now_nanos)
    }

    fn leave_line(&mut self, waiter: &mut PublishWaiter, wakeups: &mut Wakeups) {
        if waiter.ticket.is_issued() {
            let line = self.lines.get_mut(&waiter.origin).expect("it has a publisher");
            line.leave(&mut waiter.ticket, wakeups);
        }
    }
}

struct Line {
    publishers: WaitQueue,
    /// Those too that were woken and have no permit.
    len: usize,
    /// Gives the first of them its turn.
    waker: Waker,
    /// While a publisher is asleep, either the place is asleep too, or another publisher has its turn.
    place: Option<(Blocked, Ticket)>,
}

impl Line {
    fn new() -> Self {
        let publishers = WaitQueue::default();
        Self { waker: publishers.granting_waker(), publishers, len: 0, place: None }
    }

    fn wait(
        &mut self,
        PublishWaiter { ticket, mode, weight, .. }: &mut PublishWaiter,
        waker: &Waker,
        blocked: Blocked,
        wakeups: &mut Wakeups,
    ) {
        self.len += usize::from(!ticket.is_issued());
        let terms = Terms::of(*mode).weighing(*weight, blocked.replaced_weight);
        let is_its_turn = self.publishers.wait(ticket, waker, terms, wakeups);
        if is_its_turn || self.place.is_none() {
            self.give_up_place(wakeups);
            self.take_place((blocked, Ticket::default()), wakeups);
        }
    }

    fn leave(&mut self, ticket: &mut Ticket, wakeups: &mut Wakeups) {
        self.len -= 1;
        let place = match self.publishers.leave(ticket, wakeups) {
            // The place's permit is spent. The next publisher needs another, after the other lines.
            true => self.give_up_place(wakeups).map(|blocked| (blocked, Ticket::default())),
            false => self.place.take(),
        };
        if let Some(place) = place {
            self.take_place(place, wakeups);
        }
    }

    /// Waits on the terms of the publisher that is next, or gives the place up if none is.
    fn take_place(&mut self, (mut blocked, mut ticket): (Blocked, Ticket), wakeups: &mut Wakeups) {
        let Some(terms) = self.publishers.next_terms() else {
            if ticket.is_issued() {
                blocked.queue.inner().lock_tail(wakeups).stop_waiting(&mut ticket);
            }
            return;
        };
        blocked.queue.inner().lock_tail(wakeups).wait(&mut ticket, &self.waker, terms);
        if let Some(edge) = &mut blocked.edge {
            edge.wake_if_in_cycle(&self.waker, wakeups);
        }
        self.place = Some((blocked, ticket));
    }

    fn give_up_place(&mut self, wakeups: &mut Wakeups) -> Option<Blocked> {
        let (blocked, mut ticket) = self.place.take()?;
        blocked.queue.inner().lock_tail(wakeups).stop_waiting(&mut ticket);
        Some(blocked)
    }
}

/// Adds up the time that publishers have waited.
#[derive(Clone, Copy, Default)]
struct WaitTime {
    publishers: usize,
    earlier_nanos: u128,
    changed_nanos: u64,
}

impl WaitTime {
    fn start(&mut self, now_nanos: u64) {
        self.advance(now_nanos);
        self.publishers += 1;
    }

    fn stop(&mut self, now_nanos: u64) {
        self.advance(now_nanos);
        self.publishers -= 1;
    }

    fn total(mut self, now_nanos: u64) -> Duration {
        self.advance(now_nanos);
        Duration::from_nanos_u128(self.earlier_nanos)
    }

    fn advance(&mut self, now_nanos: u64) {
        let passed = now_nanos.saturating_sub(self.changed_nanos);
        self.earlier_nanos += u128::from(passed) * self.publishers as u128;
        self.changed_nanos += passed;
    }
}
