//! Waiters that are never polled again, and a receiver that never waits.

use std::sync::Arc;
use std::task::Waker;

use super::Form;
use super::harness::{Log, Task, check, check_with_lapses, next, pairs, spawn};
use crate::channel::permits::Permits;
use crate::channel::terms::{Terms, WaiterKind};
use crate::channel::wait_list::Ticket;
use crate::channel::{Wakeups, bounded};

#[test]
fn a_sender_gets_past_one_that_is_parked() {
    check_with_lapses(3, [Form::Thread, Form::Task], |form| {
        let (sender, receiver) = bounded(1);
        sender.try_send(1).unwrap();
        let parked = Task::waiting(sender.send(2));
        let receiving = spawn(move || (receiver.try_recv(), receiver));

        form.send(&sender, 3).unwrap();
        let (first, receiver) = receiving.join();
        assert_eq!([first, receiver.try_recv()], [Ok(1), Ok(3)]);
        drop(parked);
    });
}

#[test]
fn a_sender_between_two_that_are_parked_gets_past_both() {
    check_with_lapses(3, [()], |()| {
        let (sender, receiver) = bounded(1);
        sender.try_send(1).unwrap();
        let [_oldest, polled, _newest] = [2, 3, 4].map(|value| Task::waiting(sender.send(value)));

        assert_eq!(receiver.try_recv(), Ok(1));
        polled.finish().unwrap();
        assert_eq!(receiver.try_recv(), Ok(3));
    });
}

/// Four futures wait, and the first two get permits and never use them. Gives how often each is woken.
fn wakes_after(lapse: fn(&mut Permits, &mut Wakeups)) -> [usize; 4] {
    let (mut permits, wakes) = (Permits::default(), [(); 4].map(|()| Arc::new(Log::default())));
    let mut wakeups = Wakeups::default();
    for log in &wakes {
        let (waker, terms) = (Waker::from(Arc::clone(log)), Terms::of(WaiterKind::Future));
        permits.wait(&mut Ticket::default(), &waker, terms, &mut wakeups);
    }
    permits.grant(2, &mut wakeups);
    lapse(&mut permits, &mut wakeups);
    drop(wakeups);
    wakes.map(|log| log.entries().len())
}

#[test]
fn permits_that_lapse_together_are_all_passed_on_with_a_timer_or_without() {
    check_with_lapses(0, [()], |()| {
        assert_eq!(wakes_after(|_, _| {}), [1, 1, 0, 0]);
        assert_eq!(wakes_after(|permits, wakeups| _ = permits.lapse(wakeups)), [1; 4]);
        assert_eq!(wakes_after(Permits::lapse_all), [1; 4]);
    });
}

#[test]
fn a_receiver_gets_past_one_that_is_parked() {
    let cases = pairs(&[Form::Thread, Form::Stream], &[false, true]);
    check_with_lapses(3, cases, |(form, is_stream_parked)| {
        let (sender, mut receiver) = bounded(1);
        let mut other = receiver.clone();
        let parked = match is_stream_parked {
            true => Task::waiting(next(&mut other)),
            false => Task::waiting(other.recv()),
        };
        let sending = spawn(move || (sender.try_send(1), sender));

        assert_eq!(form.recv(&mut receiver), Some(1));
        assert!(sending.join().0.is_ok());
        drop(parked);
    });
}

#[test]
fn try_recv_takes_from_a_thread_at_capacity_zero() {
    check(4, || {
        let (sender, receiver) = bounded(0);
        let sending = spawn(move || sender.send_blocking(1));

        let value = receiver.try_recv().ok().or_else(|| receiver.recv_blocking());
        assert_eq!((value, sending.join()), (Some(1), Ok(())));
    });
}

#[test]
fn try_recv_wakes_a_future_at_capacity_zero() {
    check(4, || {
        let (sender, receiver) = bounded(0);
        let sending = Task::waiting(sender.send(1));
        let receiving = spawn(move || (receiver.try_recv().ok(), receiver));

        sending.finish().unwrap();
        let (value, receiver) = receiving.join();
        assert_eq!(value.or_else(|| receiver.try_recv().ok()), Some(1));
    });
}
