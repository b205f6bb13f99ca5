//! Waiters that are never polled again, and a receiver that never waits.

use super::Form;
use super::harness::{Task, check, check_with_lapses, next, pairs, spawn};
use crate::channel::bounded;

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
