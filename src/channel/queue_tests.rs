//! Tests of the queue alone, on one thread. Its races are in `models/queue.rs`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Poll, Wake, Waker};

use super::overflow::Overflow;
use super::{Queue, TailGuard, Terms, Ticket, WaiterKind, Wakeups};

struct Numbers(Queue<VecDeque<u32>>);

impl Numbers {
    fn holding(items: &[u32], capacity: usize, overflow: Overflow) -> Self {
        let queue = Self(Queue::new(capacity, overflow, VecDeque::new(), VecDeque::new()));
        items.iter().for_each(|&item| assert!(queue.try_send(item)));
        queue
    }

    fn at_tail<R>(&self, work: impl FnOnce(&mut TailGuard<'_, VecDeque<u32>>) -> R) -> R {
        work(&mut self.0.lock_tail(&mut Wakeups::default()))
    }

    fn try_send(&self, item: u32) -> bool {
        self.at_tail(|tail| {
            tail.has_room(Ticket::NONE, 0)
                .then(|| tail.push(|items| items.push_back(item)))
                .is_some()
        })
    }

    fn poll(&self, ticket: &mut Ticket, waker: Option<&Waker>) -> Poll<Option<u32>> {
        self.0
            .poll_item(ticket, waker.map(|waker| (waker, WaiterKind::Dedicated)))
            .map(|head| head.map(|mut head| head.pop_front().unwrap()))
    }

    fn try_recv(&self) -> Poll<Option<u32>> {
        self.poll(&mut Ticket::default(), None)
    }

    fn waiting_sender(&self) -> (Ticket, Arc<Flag>) {
        let (mut ticket, flag) = <(Ticket, Arc<Flag>)>::default();
        self.at_tail(|tail| {
            tail.wait(&mut ticket, &Arc::clone(&flag).into(), Terms::of(WaiterKind::Dedicated))
        });
        (ticket, flag)
    }

    fn waiting_receiver(&self) -> (Ticket, Arc<Flag>) {
        let (mut ticket, flag) = <(Ticket, Arc<Flag>)>::default();
        assert!(self.poll(&mut ticket, Some(&Arc::clone(&flag).into())).is_pending());
        (ticket, flag)
    }

    /// `None` if it finds none, and otherwise any item that it has evicted.
    fn make_room(&self) -> Option<Option<u32>> {
        let mut evicted = None;
        let evict = |head: &mut VecDeque<u32>, _: &mut Wakeups| {
            evicted = head.pop_front();
            evicted.is_some()
        };
        self.at_tail(|tail| tail.make_room(0, evict)).then_some(evicted)
    }
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Flag {
    fn is_woken(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn order_and_capacity_hold_across_both_buffers() {
    let queue = Numbers::holding(&[0, 1, 2], 3, Overflow::Wait);
    for item in 0..10 {
        assert!(!queue.try_send(99));
        assert_eq!(queue.try_recv(), Poll::Ready(Some(item)));
        assert!(queue.try_send(item + 3));
        assert_eq!(queue.0.len(), 3);
    }
}

#[test]
fn at_capacity_zero_each_waiting_receiver_makes_room_for_one() {
    let queue = Numbers::holding(&[], 0, Overflow::Wait);
    assert!(!queue.try_send(1));
    let (mut ticket, receiver) = queue.waiting_receiver();

    assert!(queue.try_send(1) && !queue.try_send(2));
    assert!(receiver.is_woken());
    assert!(queue.try_recv().is_pending(), "the item is kept for the receiver");
    assert_eq!(queue.poll(&mut ticket, None), Poll::Ready(Some(1)));
}

#[test]
fn drop_oldest_evicts_from_whichever_buffer_has_the_oldest() {
    let queue = Numbers::holding(&[1, 2], 2, Overflow::DropOldest);
    for oldest in 1..=4 {
        assert_eq!(queue.make_room(), Some(Some(oldest)));
        assert!(queue.try_send(oldest + 2));
    }
    assert!(!queue.at_tail(|tail| tail.make_room(0, |_, _| false)));
}

#[test]
fn drop_newest_rejects_only_while_the_queue_is_full() {
    let queue = Numbers::holding(&[1, 2], 2, Overflow::DropNewest);
    assert_eq!(queue.make_room(), None);
    assert_eq!(queue.try_recv(), Poll::Ready(Some(1)));
    assert_eq!(queue.make_room(), Some(None));
}

#[test]
fn room_goes_to_waiting_senders_in_order() {
    let queue = Numbers::holding(&[1], 1, Overflow::Wait);
    let [(mut ticket, first), (_, second)] = [(); 2].map(|()| queue.waiting_sender());

    assert_eq!(queue.try_recv(), Poll::Ready(Some(1)));
    assert!(first.is_woken() && !second.is_woken());
    assert!(!queue.try_send(9), "the room is kept for the first");
    queue.0.stop_sending(&mut ticket);
    assert!(second.is_woken());
}

#[test]
fn a_reservation_takes_room_until_it_is_passed_on() {
    let queue = Numbers::holding(&[], 1, Overflow::Wait);
    queue.at_tail(|tail| tail.reserve(0));
    let (ticket, sender) = queue.waiting_sender();
    assert!(!queue.try_send(1) && !sender.is_woken());

    queue.at_tail(|tail| {
        tail.release(0);
        tail.pass_room_on();
    });
    assert!(sender.is_woken() && queue.at_tail(|tail| tail.has_room(&ticket, 0)));
}

#[test]
fn after_the_close_no_item_is_kept_for_a_woken_receiver() {
    let queue = Numbers::holding(&[], 1, Overflow::Wait);
    let [(_, first), (_, second)] = [(); 2].map(|()| queue.waiting_receiver());
    assert!(queue.try_send(1));
    assert!(first.is_woken() && !second.is_woken());

    assert_eq!([(); 2].map(|()| queue.at_tail(|tail| tail.close())), [true, false]);
    assert!(second.is_woken());
    assert_eq!([(); 2].map(|()| queue.try_recv()), [Some(1), None].map(Poll::Ready));
}
