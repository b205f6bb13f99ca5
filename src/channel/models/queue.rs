//! loom models of the queue alone.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::harness::{Task, check, check_each, pairs, spawn};
use crate::channel::overflow::Overflow;
use crate::channel::{ExecMode, Gather, Queue, Terms, Ticket, WaiterKind, Wakeups};

type Numbers = Queue<VecDeque<usize>>;

/// A queue that holds the items `0..len`.
fn holding(len: usize, capacity: usize, overflow: Overflow) -> Arc<Numbers> {
    let queue = Queue::new(capacity, overflow, VecDeque::new(), VecDeque::new());
    (0..len).for_each(|item| assert!(try_send(&queue, item)));
    Arc::new(queue)
}

/// Ready with whether the item went in, which it does unless the queue is closed.
fn offer(queue: &Numbers, item: usize, ticket: &mut Ticket, waker: Option<&Waker>) -> Poll<bool> {
    let mut wakeups = Wakeups::default();
    let mut tail = queue.lock_tail(&mut wakeups);
    let is_open = !tail.is_closed();
    if is_open {
        if !tail.has_room(ticket, 0) {
            waker.inspect(|waker| tail.wait(ticket, waker, Terms::of(WaiterKind::Future)));
            return Poll::Pending;
        }
        tail.push(|items| items.push_back(item));
    }
    if ticket.is_issued() {
        tail.stop_waiting(ticket);
    }
    Poll::Ready(is_open)
}

fn try_send(queue: &Numbers, item: usize) -> bool {
    offer(queue, item, &mut Ticket::default(), None) == Poll::Ready(true)
}

async fn send(queue: &Numbers, item: usize) -> bool {
    let mut ticket = Ticket::default();
    poll_fn(|cx| offer(queue, item, &mut ticket, Some(cx.waker()))).await
}

/// Gives the item that the queue's policy drops, if any.
fn send_or_drop(queue: &Numbers, item: usize) -> Option<usize> {
    let mut wakeups = Wakeups::default();
    let mut tail = queue.lock_tail(&mut wakeups);
    assert!(tail.has_room(Ticket::NONE, 0));
    let mut evicted = None;
    let evict = |head: &mut VecDeque<usize>, _: &mut Wakeups| {
        evicted = head.pop_front();
        evicted.is_some()
    };
    if tail.may_have_to_drop(0) && !tail.make_room(0, evict) {
        return Some(item);
    }
    tail.push(|items| items.push_back(item));
    evicted
}

/// As a real receiver does, it goes to the tail only if the head has nothing for it.
fn recv(queue: &Numbers) -> Option<usize> {
    let mut head = queue.lock_head();
    if head.unclaimed() > 0 {
        return head.pop_front();
    }
    drop(head);
    let wait = async {
        Some(
            queue
                .wait_for_item(ExecMode::Task, Gather::No, WaiterKind::Future)
                .await?
                .pop_front()
                .unwrap(),
        )
    };
    Task::start(wait).finish()
}

fn close(queue: &Numbers) -> bool {
    queue.lock_tail(&mut Wakeups::default()).close()
}

fn recv_until_closed(queue: &Arc<Numbers>) -> impl FnOnce() -> Vec<usize> + use<> {
    let queue = Arc::clone(queue);
    move || std::iter::from_fn(|| recv(&queue)).collect()
}

fn reserve(queue: &Numbers) -> bool {
    let mut wakeups = Wakeups::default();
    let mut tail = queue.lock_tail(&mut wakeups);
    tail.has_room(Ticket::NONE, 0).then(|| tail.reserve(0)).is_some()
}

/// Ends a reservation, with an item or without.
fn release(queue: &Numbers, item: Option<usize>) {
    let mut wakeups = Wakeups::default();
    let mut tail = queue.lock_tail(&mut wakeups);
    tail.release(0);
    match item {
        Some(item) => tail.push(|items| items.push_back(item)),
        None => tail.pass_room_on(),
    }
}

#[test]
fn the_capacity_is_exact_against_a_receiver() {
    check_each(5, [1, 2, 3], |capacity| {
        let queue = holding(capacity, capacity, Overflow::Wait);
        let receiver = Arc::clone(&queue);
        let receiving = spawn(move || recv(&receiver));

        let early = (0..2).filter(|_| try_send(&queue, 9)).count();
        assert!(queue.len() <= capacity);
        assert_eq!(receiving.join(), Some(0));
        let late = (0..2).filter(|_| try_send(&queue, 9)).count();
        assert_eq!((early + late, queue.len()), (1, capacity));
    });
}

#[test]
fn room_made_at_the_head_alone_wakes_a_sender() {
    check(5, || {
        let queue = holding(2, 2, Overflow::Wait);
        assert_eq!(recv(&queue), Some(0));
        assert!(try_send(&queue, 2));
        let receiver = Arc::clone(&queue);
        let receiving = spawn(move || recv(&receiver));

        assert!(Task::start(send(&queue, 3)).finish());
        assert_eq!((receiving.join(), queue.len()), (Some(1), 2));
    });
}

#[test]
fn each_item_is_received_or_dropped_once_and_in_order() {
    let policies = [Overflow::DropOldest, Overflow::DropNewest];
    check_each(4, pairs(&policies, &[0, 1, 2]), |(policy, capacity)| {
        let queue = holding(0, capacity, policy);
        let receiving = spawn(recv_until_closed(&queue));
        let last = capacity + 1;
        let dropped: Vec<_> = (0..=last).filter_map(|item| send_or_drop(&queue, item)).collect();
        assert!(queue.len() <= capacity.max(1));
        close(&queue);

        let received = receiving.join();
        assert!(received.is_sorted() && dropped.is_sorted());
        let mut spared = if policy == Overflow::DropNewest { 0..capacity } else { 2..capacity + 2 };
        assert!(spared.all(|item| received.contains(&item)), "received {received:?}");
        let mut all = [received, dropped].concat();
        all.sort();
        assert!(all.into_iter().eq(0..=last));
    });
}

#[test]
fn a_reservation_and_a_sender_never_get_the_same_room() {
    check(5, || {
        let queue = holding(0, 1, Overflow::Wait);
        let rival = Arc::clone(&queue);
        let sending = spawn(move || try_send(&rival, 8));

        let is_reserved = reserve(&queue);
        if is_reserved {
            release(&queue, Some(7));
        }
        assert_ne!(is_reserved, sending.join());
        assert_eq!(queue.len(), 1);
    });
}

#[test]
fn a_waiting_sender_goes_on_however_a_reservation_ends() {
    check_each(5, [None, Some(7)], |item| {
        let queue = holding(0, 1, Overflow::Wait);
        assert!(reserve(&queue));
        let rival = Arc::clone(&queue);
        let sending = spawn(move || Task::start(send(&rival, 8)).finish());

        release(&queue, item);
        if item.is_some() {
            assert_eq!(recv(&queue), item);
        }
        assert!(sending.join());
        assert_eq!(recv(&queue), Some(8));
    });
}

#[test]
fn a_close_wakes_a_waiting_sender_and_keeps_the_items() {
    check_each(5, [0, 1, 2], |capacity| {
        let queue = holding(capacity, capacity, Overflow::Wait);
        let closer = Arc::clone(&queue);
        spawn(move || close(&closer));

        assert!(!Task::start(send(&queue, 9)).finish());
        assert!(recv_until_closed(&queue)().into_iter().eq(0..capacity));
    });
}

#[test]
fn a_close_ends_a_sender_and_a_receiver_and_loses_nothing() {
    check_each(3, [0, 1], |capacity| {
        let queue = holding(capacity, capacity, Overflow::Wait);
        let (sender, receiving) = (Arc::clone(&queue), spawn(recv_until_closed(&queue)));
        let sending = spawn(move || Task::start(send(&sender, capacity)).finish());

        assert!(close(&queue));
        let sent = capacity + usize::from(sending.join());
        assert!(receiving.join().into_iter().eq(0..sent));
    });
}
