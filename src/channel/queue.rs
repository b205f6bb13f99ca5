//! The close-safe queue under the public channel, both kinds of lane, and streams.
//!
//! It has two buffers, with a lock each. Senders push at the *tail*, and receivers take from the
//! *head*. A receiver that finds the head empty swaps the two, so the ends meet once a batch and not
//! once an item. Whoever takes both locks takes the tail's first, and can then reach every item.
//!
//! Two cached values, each written under both locks, let either end work alone in between:
//!
//! - The tail has the head's length. That can only have fallen since, so a sender who finds room by
//!   it has room. One who does not looks at the head, which makes the capacity exact.
//! - The head has whether a sender is asleep. If so, whoever unlocks the head next goes on to the
//!   tail, and shares out any room that there is now.

use std::future::poll_fn;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::task::{Poll, Waker};

use crossbeam_utils::CachePadded;

use super::buffer::{Buffer, HeadBuffer};
use super::overflow::Overflow;
use super::spin::{Spin, first_pause};
use super::terms::{Terms, WaiterKind};
use super::timer::ExecMode;
use super::wait_list::Ticket;
use super::wait_queue::WaitQueue;
use super::wakeups::Wakeups;
use super::weight::{TotalWeight, WeightBound};
use crate::sync::{self, Mutex, MutexGuard};

/// A batch of this many items is worth a visit to the other end, however large the queue.
const LARGE_BATCH: usize = 256;

/// Whether a receiver that keeps up, and so would come for every few items, first lets more gather.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Gather {
    Yes,
    /// For a user's future, which must be ready at once if there is an item.
    No,
}

pub(crate) struct Queue<B: HeadBuffer> {
    capacity: usize,
    overflow: Overflow,
    tail: CachePadded<Mutex<Tail<B::Tail>>>,
    head: CachePadded<Mutex<Head<B>>>,
}

struct Tail<B> {
    buffer: B,
    /// No less than the head's length.
    head_len: usize,
    /// No less than the head's weight.
    head_weight: TotalWeight,
    weight_bound: WeightBound,
    /// Room that senders have [reserved](TailGuard::reserve).
    reserved: usize,
    /// Whether the last look at the head found room, but not much.
    room_was_scarce: bool,
    closed: bool,
    /// At capacity 0, whether a receiver that does not wait has asked for the next item.
    is_item_wanted: bool,
    senders: WaitQueue,
    /// None is asleep while there is an item that no other has a permit for.
    receivers: WaitQueue,
}

impl<T: Buffer> Tail<T> {
    fn weight_with(&self, head: &Head<impl Buffer>) -> TotalWeight {
        self.buffer.weight() + head.buffer.weight()
    }

    fn admits_weight(&self, head: &Head<impl Buffer>, weight: usize) -> bool {
        self.weight_bound.admits(self.weight_with(head), weight)
    }

    fn admits_weight_in_turn(&self, head: &Head<impl Buffer>, weight: usize) -> bool {
        self.weight_bound.admits_in_turn(self.weight_with(head), weight)
    }

    /// Whether the first sender in line could add its item, or put it in the place of the one that it replaces.
    fn admits_next_sender(&self, head: &Head<impl Buffer>) -> bool {
        self.senders.next_terms().is_none_or(|terms| {
            let others = self.weight_with(head).saturating_sub(terms.replaced_weight());
            self.admits_weight_in_turn(head, terms.weight())
                || self.weight_bound.admits(others, terms.weight())
        })
    }
}

struct Head<B> {
    buffer: B,
    /// Items that are kept for woken receivers. Any that were woken since have theirs at the tail.
    kept: usize,
    sender_is_asleep: bool,
    /// How many items the last refill found, while the queue is busy.
    batch: usize,
}

impl<B: HeadBuffer> Queue<B> {
    /// At capacity 0, there is room for one item for each receiver that is ready for one.
    pub(crate) fn new(capacity: usize, overflow: Overflow, head: B, tail: B::Tail) -> Self {
        let (senders, receivers) = Default::default();
        let tail = Tail {
            buffer: tail,
            head_len: 0,
            head_weight: 0,
            weight_bound: WeightBound::new(usize::MAX),
            reserved: 0,
            room_was_scarce: false,
            closed: false,
            is_item_wanted: false,
            senders,
            receivers,
        };
        let head = Head { buffer: head, kept: 0, sender_is_asleep: false, batch: 0 };
        Self { capacity, overflow, tail: Mutex::new(tail).into(), head: Mutex::new(head).into() }
    }

    /// Senders then get permits one at a time, so that light items cannot starve a heavy one.
    pub(crate) fn with_max_weight(self, max: usize) -> Self {
        self.tail.lock().weight_bound = WeightBound::new(max);
        self
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn overflow(&self) -> Overflow {
        self.overflow
    }

    pub(crate) fn len(&self) -> usize {
        let tail = self.tail.lock();
        tail.buffer.len() + self.head.lock().buffer.len()
    }

    /// The length, the weight and the bound on that, at one moment.
    pub(crate) fn fill(&self) -> (usize, TotalWeight, WeightBound) {
        let (tail, head) = (self.tail.lock(), self.head.lock());
        (tail.buffer.len() + head.buffer.len(), tail.weight_with(&head), tail.weight_bound)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.tail.lock().closed
    }

    /// Whether weight has [gone in](TailGuard::overtake_senders) ahead of the first sender in line.
    pub(crate) fn has_overtaken_sender(&self) -> bool {
        self.tail.lock().weight_bound.has_been_overtaken()
    }

    #[inline(always)]
    pub(crate) fn lock_tail<'a>(&'a self, wakeups: &'a mut Wakeups) -> TailGuard<'a, B> {
        TailGuard { queue: self, tail: self.tail.lock(), wakeups }
    }

    #[inline(always)]
    pub(crate) fn lock_head(&self) -> HeadGuard<'_, B> {
        HeadGuard::new(self, self.head.lock())
    }

    /// As [`Self::lock_head`], and runs `if_delayed` if it had to wait for the lock.
    #[inline(always)]
    pub(crate) fn lock_head_and(&self, if_delayed: impl FnOnce()) -> HeadGuard<'_, B> {
        let head = self.head.try_lock().unwrap_or_else(|| {
            let head = self.head.lock();
            if_delayed();
            head
        });
        HeadGuard::new(self, head)
    }

    /// Waits until there is an item for this receiver, and gives the head with it; `None` once the
    /// queue is closed and has none. If cancelled, it passes its turn on.
    pub(crate) async fn wait_for_item(
        &self,
        mode: ExecMode,
        gather: Gather,
        kind: WaiterKind,
    ) -> Option<HeadGuard<'_, B>> {
        // Taken, so that a wait that is cancelled and made anew does not spin again.
        let batch = mem::take(&mut self.head.lock().batch);
        let mut spin = Spin::new(mode, self.capacity, batch);
        if gather == Gather::Yes && batch > 1 && self.is_small_batch(batch) {
            spin.pause().await;
        }
        loop {
            if let Poll::Ready(head) = self.poll_item(&mut Ticket::default(), None) {
                return head;
            }
            if !spin.pause().await {
                break;
            }
        }
        let mut waiter = ReceiveWaiter { queue: self, ticket: Ticket::default() };
        poll_fn(|cx| self.poll_item(&mut waiter.ticket, Some((cx.waker(), kind)))).await
    }

    /// At capacity 0, lets a waiting sender in for a receiver that will not wait. A thread's item is
    /// there when this returns, and a future's once that has been polled.
    pub(crate) fn ask_waiting_sender(&self) {
        if self.capacity > 0 {
            return;
        }
        let mut wakeups = Wakeups::default();
        let mut guard = self.lock_tail(&mut wakeups);
        guard.tail.is_item_wanted |= guard.tail.senders.any_asleep();
        guard.pass_room_on();
        drop(guard);
        drop(wakeups);
        let is_on_its_way = |tail: &Tail<B::Tail>| {
            tail.is_item_wanted && !tail.closed && tail.senders.is_one_on_its_way()
        };
        while is_on_its_way(&self.tail.lock()) {
            sync::yield_now();
        }
    }

    /// One try of [`Self::wait_for_item`]. With a waker, a receiver that finds nothing is left
    /// waiting, until it is given the head or [stops](Self::stop_receiving).
    pub(crate) fn poll_item(
        &self,
        ticket: &mut Ticket,
        waiter: Option<(&Waker, WaiterKind)>,
    ) -> Poll<Option<HeadGuard<'_, B>>> {
        let mut wakeups = Wakeups::default();
        let tail = &mut *self.tail.lock();
        let mut head = self.head.lock();
        let pushed = tail.buffer.len();
        head.buffer.refill(&mut tail.buffer);

        // After the close nothing is kept for anyone: "closed" must mean "empty".
        let items = head.buffer.available() + tail.buffer.len();
        let has_item =
            tail.closed && items > 0 || tail.receivers.may_take(items, ticket, &mut wakeups);
        if has_item {
            tail.is_item_wanted = false;
            // One batch after a sleep is no sign of more, unless it has held a sender up.
            head.batch =
                if ticket.is_issued() && pushed < self.capacity.max(2) { 0 } else { pushed };
            tail.receivers.leave(ticket, &mut wakeups);
        } else if let Some((waker, kind)) = waiter {
            tail.receivers.wait(ticket, waker, Terms::of(kind), &mut wakeups);
            // A permit may have lapsed since it looked.
            tail.receivers.grant(items, &mut wakeups);
            head.batch = 0;
        }
        self.update_cached(tail, &mut head);
        if has_item {
            return Poll::Ready(Some(HeadGuard::new(self, head)));
        }
        if head.buffer.len() + tail.buffer.len() == 0 {
            let is_idle = tail.closed || waiter.is_some();
            head.buffer.release_unused(&mut tail.buffer, is_idle, &mut wakeups);
        }
        // At capacity 0, a receiver makes room by waiting.
        self.grant_room(tail, &mut head, &mut wakeups);
        if tail.closed { Poll::Ready(None) } else { Poll::Pending }
    }

    /// Gives up a receiver's place, and passes on any item that was kept for it.
    #[inline]
    pub(crate) fn stop_receiving(&self, ticket: &mut Ticket) {
        if ticket.is_issued() {
            let mut wakeups = Wakeups::default();
            let mut tail = self.lock_tail(&mut wakeups);
            tail.tail.receivers.leave(ticket, tail.wakeups);
            tail.grant_permits();
        }
    }

    /// Gives up a sender's place, and passes on any room that was kept for it.
    #[inline]
    pub(crate) fn stop_sending(&self, ticket: &mut Ticket) {
        if ticket.is_issued() {
            let mut wakeups = Wakeups::default();
            let mut guard = self.lock_tail(&mut wakeups);
            guard.stop_waiting(ticket);
            guard.tail.is_item_wanted &= guard.tail.senders.len() > 0;
        }
    }

    fn is_small_batch(&self, items: usize) -> bool {
        items < (self.capacity / 4).min(LARGE_BATCH)
    }

    /// The room that there is, which takes both locks to tell.
    fn room(&self, tail: &Tail<B::Tail>, head: &Head<B>) -> usize {
        self.limit(tail, head).saturating_sub(head.buffer.len() + tail.buffer.len() + tail.reserved)
    }

    /// How many items may wait at this moment.
    fn limit(&self, tail: &Tail<B::Tail>, head: &Head<B>) -> usize {
        match self.capacity {
            0 => (head.buffer.idle_receivers())
                .unwrap_or(tail.receivers.ready().max(tail.is_item_wanted.into())),
            capacity => capacity,
        }
    }

    fn grant_room(&self, tail: &mut Tail<B::Tail>, head: &mut Head<B>, wakeups: &mut Wakeups) {
        let mut room = self.room(tail, head);
        if tail.weight_bound.is_set() && tail.senders.any_asleep() {
            room = room.min(tail.admits_next_sender(head).into());
        }
        tail.senders.grant(room, wakeups);
        self.update_cached(tail, head);
    }

    fn update_cached(&self, tail: &mut Tail<B::Tail>, head: &mut Head<B>) {
        (tail.head_len, tail.head_weight) = (head.buffer.len(), head.buffer.weight());
        head.kept = if tail.closed { 0 } else { tail.receivers.kept() };
        head.sender_is_asleep = tail.senders.any_asleep();
    }
}

/// A receiver's place, which is given up however its wait ends.
struct ReceiveWaiter<'a, B: HeadBuffer> {
    queue: &'a Queue<B>,
    ticket: Ticket,
}

impl<B: HeadBuffer> Drop for ReceiveWaiter<'_, B> {
    fn drop(&mut self) {
        self.queue.stop_receiving(&mut self.ticket);
    }
}

/// The senders' end, locked.
pub(crate) struct TailGuard<'a, B: HeadBuffer> {
    queue: &'a Queue<B>,
    tail: MutexGuard<'a, Tail<B::Tail>>,
    wakeups: &'a mut Wakeups,
}

impl<B: HeadBuffer> TailGuard<'_, B> {
    #[inline]
    pub(crate) fn buffer(&self) -> &B::Tail {
        &self.tail.buffer
    }

    /// For a change that adds and removes no item.
    #[inline]
    pub(crate) fn buffer_mut(&mut self) -> &mut B::Tail {
        &mut self.tail.buffer
    }

    pub(crate) fn weight_bound(&self) -> WeightBound {
        self.tail.weight_bound
    }

    pub(crate) fn wakeups(&mut self) -> &mut Wakeups {
        self.wakeups
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.tail.closed
    }

    /// Whether the ticket's holder may push without waiting, as all may if the queue drops items.
    #[inline(always)]
    pub(crate) fn has_room(&mut self, ticket: &Ticket, weight: usize) -> bool {
        self.is_known_to_hold(self.tail.senders.len() + 1, weight)
            || self.queue.overflow != Overflow::Wait
            || self.look_for_room(ticket, weight)
    }

    /// Keeps room for a push that comes under a later lock, after [`Self::release`].
    pub(crate) fn reserve(&mut self, weight: usize) {
        self.tail.reserved += 1;
        if self.queue.overflow == Overflow::Wait {
            self.tail.weight_bound.reserve(weight);
        }
    }

    /// Ends a reservation. Follow it with a push, or with [`Self::pass_room_on`].
    pub(crate) fn release(&mut self, weight: usize) {
        self.tail.reserved -= 1;
        if self.queue.overflow == Overflow::Wait {
            self.tail.weight_bound.release(weight);
        }
    }

    /// If so, [make room](Self::make_room) before a push.
    #[inline(always)]
    pub(crate) fn may_have_to_drop(&self, weight: usize) -> bool {
        self.queue.overflow != Overflow::Wait && !self.is_known_to_hold(1, weight)
    }

    /// Has `push` add one item. If there is no room for it, the queue goes over its capacity.
    #[inline(always)]
    pub(crate) fn push(&mut self, push: impl FnOnce(&mut B::Tail)) {
        let Tail { buffer, receivers, .. } = &mut *self.tail;
        push(buffer);
        receivers.grant_one_more(self.wakeups);
    }

    /// For an item that is to be pushed though there is no room for it.
    pub(crate) fn overtake_senders(&mut self, weight: usize) {
        if self.tail.senders.len() > 0 && self.tail.weight_bound.is_set() {
            self.tail.weight_bound.note_overtaking(weight);
        }
    }

    /// Has `waker` woken when there is room for the ticket's holder, which may be at once.
    pub(crate) fn wait(&mut self, ticket: &mut Ticket, waker: &Waker, terms: Terms) {
        self.tail.senders.wait(ticket, waker, terms, self.wakeups);
        self.grant_permits();
    }

    /// Gives up the ticket's place, and passes on any room that is left.
    pub(crate) fn stop_waiting(&mut self, ticket: &mut Ticket) {
        if self.tail.senders.leave(ticket, self.wakeups) || self.tail.senders.len() == 0 {
            self.tail.weight_bound.forget_overtaking();
        }
        self.pass_room_on();
    }

    /// For when room that was kept has not been used.
    pub(crate) fn pass_room_on(&mut self) {
        if self.tail.senders.any_asleep() {
            self.grant_permits();
        }
    }

    /// Wakes whoever can go on.
    fn grant_permits(&mut self) {
        self.with_head(|_, _| ());
    }

    /// Lets `change` reach every item. Then it wakes whoever can go on, so no change can forget to.
    pub(crate) fn with_head<R>(&mut self, change: impl FnOnce(&mut B, &mut B::Tail) -> R) -> R {
        self.with_head_and_wakeups(|head, tail, _| change(head, tail))
    }

    /// As [`Self::with_head`], for a change that has others to wake.
    #[inline(never)]
    pub(crate) fn with_head_and_wakeups<R>(
        &mut self,
        change: impl FnOnce(&mut B, &mut B::Tail, &mut Wakeups) -> R,
    ) -> R {
        let (tail, head) = (&mut *self.tail, &mut *self.queue.head.lock());
        let result = change(&mut head.buffer, &mut tail.buffer, self.wakeups);
        tail.receivers.grant(head.buffer.available() + tail.buffer.len(), self.wakeups);
        self.queue.grant_room(tail, head, self.wakeups);
        result
    }

    /// Wakes every waiter, and is true for the one call that closed the queue. Senders must then
    /// push no more; receivers can still take what is there.
    pub(crate) fn close(&mut self) -> bool {
        self.tail.senders.wake_all(self.wakeups);
        self.tail.receivers.wake_all(self.wakeups);
        !mem::replace(&mut self.tail.closed, true)
    }

    /// Whether there is room for `more` items, the last of this weight, going by what is cached of the head.
    #[inline(always)]
    fn is_known_to_hold(&self, more: usize, weight: usize) -> bool {
        let Tail { buffer, head_len, head_weight, weight_bound, reserved, .. } = &*self.tail;
        buffer.len() + head_len + reserved + more <= self.queue.capacity
            && (weight == 0
                || more == 1 && weight_bound.admits(buffer.weight() + head_weight, weight))
    }

    #[inline(never)]
    fn look_for_room(&mut self, ticket: &Ticket, weight: usize) -> bool {
        let (tail, head) = (&mut *self.tail, &mut *self.queue.head.lock());
        // Room that has been made but not yet shared out belongs to those who wait.
        self.queue.grant_room(tail, head, self.wakeups);
        let room = self.queue.room(tail, head);
        // A sender that keeps up would look after every few items, and slow the receiver down.
        let is_scarce = room > 0 && self.queue.is_small_batch(room);
        if mem::replace(&mut tail.room_was_scarce, is_scarce) && is_scarce {
            self.wakeups.pause(first_pause(self.queue.capacity));
        }
        if weight == 0 || !tail.weight_bound.is_set() {
            return tail.senders.may_take(room, ticket, self.wakeups);
        }
        // The first in line may be waiting for more weight to go than this item needs.
        let is_overtaking = tail.senders.any_asleep() && tail.senders.kept() == 0;
        let fits = match ticket.is_issued() {
            true => tail.admits_weight_in_turn(head, weight),
            false => tail.admits_weight(head, weight),
        };
        tail.senders.may_take((room > 0 && !is_overtaking && fits).into(), ticket, self.wakeups)
    }

    /// Applies the overflow policy, and is false if the new item is the one to drop. `evict_oldest`
    /// says whether it has, since it may spare that item.
    #[inline(never)]
    pub(crate) fn make_room(
        &mut self,
        weight: usize,
        mut evict_oldest: impl FnMut(&mut B, &mut Wakeups) -> bool,
    ) -> bool {
        let (tail, head) = (&mut *self.tail, &mut *self.queue.head.lock());
        let mut evict = |tail: &mut Tail<B::Tail>, head: &mut Head<B>| {
            self.queue.overflow == Overflow::DropOldest && {
                head.buffer.refill(&mut tail.buffer);
                evict_oldest(&mut head.buffer, self.wakeups)
            }
        };
        let mut room = head.buffer.len() + tail.buffer.len() < self.queue.limit(tail, head)
            || evict(tail, head);
        while room && weight > 0 && !tail.admits_weight(head, weight) {
            room = evict(tail, head);
        }
        self.queue.update_cached(tail, head);
        room
    }
}

/// The receivers' end, locked. Items may be taken through it, but not added.
pub(crate) struct HeadGuard<'a, B: HeadBuffer> {
    head: MutexGuard<'a, Head<B>>,
    /// Declared last, so that it is dropped after the unlock.
    grant_room: GrantRoom<'a, B>,
}

impl<'a, B: HeadBuffer> HeadGuard<'a, B> {
    #[inline(always)]
    fn new(queue: &'a Queue<B>, head: MutexGuard<'a, Head<B>>) -> Self {
        Self { head, grant_room: GrantRoom { queue, is_due: false } }
    }

    /// How many items are here that are not kept for woken receivers.
    #[inline]
    pub(crate) fn unclaimed(&self) -> usize {
        self.head.buffer.available().saturating_sub(self.head.kept)
    }
}

impl<B: HeadBuffer> Deref for HeadGuard<'_, B> {
    type Target = B;

    #[inline(always)]
    fn deref(&self) -> &B {
        &self.head.buffer
    }
}

impl<B: HeadBuffer> DerefMut for HeadGuard<'_, B> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut B {
        &mut self.head.buffer
    }
}

impl<B: HeadBuffer> Drop for HeadGuard<'_, B> {
    #[inline(always)]
    fn drop(&mut self) {
        self.grant_room.is_due = self.head.sender_is_asleep;
    }
}

struct GrantRoom<'a, B: HeadBuffer> {
    queue: &'a Queue<B>,
    is_due: bool,
}

impl<B: HeadBuffer> GrantRoom<'_, B> {
    #[cold]
    fn run(&self) {
        self.queue.lock_tail(&mut Wakeups::default()).grant_permits();
    }
}

impl<B: HeadBuffer> Drop for GrantRoom<'_, B> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_due {
            self.run();
        }
    }
}
