//! loom models of the channel, its queue and the latch.

pub(crate) mod harness;
mod parked;
mod queue;

use std::time::Duration;

use super::{Latch, Receiver, Sender, block_on, bounded};
use harness::{Log, Task, check, check_each, check_with_lapses, next, pairs, spawn};

const CAPACITIES: [usize; 3] = [0, 1, 2];

#[derive(Debug, Clone, Copy)]
enum Form {
    Thread,
    Task,
    Stream,
}

impl Form {
    const ALL: [Self; 3] = [Self::Thread, Self::Task, Self::Stream];

    fn send(self, sender: &Sender<usize>, value: usize) -> Result<(), usize> {
        match self {
            Self::Thread => sender.send_blocking(value),
            Self::Task | Self::Stream => Task::start(sender.send(value)).finish(),
        }
        .inspect_err(|error| assert!(error.is_closed()))
        .map_err(|error| error.into_inner())
    }

    fn recv(self, receiver: &mut Receiver<usize>) -> Option<usize> {
        match self {
            Self::Thread => receiver.recv_blocking(),
            Self::Task => Task::start(receiver.recv()).finish(),
            Self::Stream => Task::start(next(receiver)).finish(),
        }
    }
}

/// A channel that holds the values `0..capacity`.
fn full(capacity: usize) -> (Sender<usize>, Receiver<usize>) {
    let (sender, receiver) = bounded(capacity);
    (0..capacity).for_each(|value| sender.try_send(value).unwrap());
    (sender, receiver)
}

#[test]
fn a_send_against_close_is_received_or_handed_back() {
    check_each(4, pairs(&Form::ALL, &CAPACITIES), |(form, capacity)| {
        let (sender, mut receiver) = bounded(capacity);
        let closer = sender.clone();
        let sending = spawn(move || (form.send(&sender, 7), sender));
        let closing = spawn(move || closer.close());

        let received: Vec<_> = std::iter::from_fn(|| form.recv(&mut receiver)).collect();
        match sending.join().0 {
            Ok(()) => assert_eq!(received, [7]),
            Err(value) => assert_eq!((value, received), (7, vec![])),
        }
        assert!(closing.join());
    });
}

#[test]
fn one_of_two_closes_wins_and_every_waiter_wakes() {
    check(5, || {
        let (sender, receiver) = full(1);
        let closer = receiver.clone();
        let waiters = [1, 2].map(|value| Task::waiting(sender.send(value)));
        let watcher = Task::waiting(sender.closed());
        let closing = spawn(move || closer.close());

        assert_ne!(sender.close(), closing.join());
        let handed_back = waiters.map(|waiter| waiter.finish().unwrap_err().into_inner());
        assert_eq!(handed_back, [1, 2]);
        watcher.finish();
    });
}

#[test]
fn the_last_receiver_to_go_hands_a_waiting_send_back() {
    check_each(4, pairs(&Form::ALL[..2], &CAPACITIES), |(form, capacity)| {
        let (sender, receiver) = full(capacity);
        for receiver in [receiver.clone(), receiver] {
            spawn(move || drop(receiver));
        }
        assert_eq!(form.send(&sender, 7), Err(7));
    });
}

#[test]
fn the_last_sender_to_go_ends_the_channel_after_its_value() {
    check_each(4, pairs(&Form::ALL, &CAPACITIES), |(form, capacity)| {
        let (sender, mut receiver) = bounded(capacity);
        let idle = sender.clone();
        spawn(move || drop(idle));
        spawn(move || form.send(&sender, 7).unwrap());

        assert_eq!(form.recv(&mut receiver), Some(7));
        assert_eq!(form.recv(&mut receiver), None);
    });
}

#[test]
fn no_wake_up_is_lost_between_two_ends() {
    check_each(5, pairs(&Form::ALL, &CAPACITIES), |(form, capacity)| {
        let (sender, mut receiver) = bounded(capacity);
        // The sender outlives the test of its values, since its drop would wake the receiver.
        let sending = spawn(move || {
            (0..capacity + 2).for_each(|value| form.send(&sender, value).unwrap());
            sender
        });
        for value in 0..capacity + 2 {
            assert_eq!(form.recv(&mut receiver), Some(value));
        }
        sending.join();
    });
}

#[test]
fn no_wake_up_is_lost_among_threads_and_tasks() {
    check_each(2, CAPACITIES, |capacity| {
        let (sender, mut receiver) = bounded(capacity);
        for (form, value) in [(Form::Thread, 1), (Form::Task, 2)] {
            let sender = sender.clone();
            spawn(move || form.send(&sender, value).unwrap());
        }
        let mut rival = receiver.clone();
        let rival = spawn(move || Form::Task.recv(&mut rival));

        let mut received = [Form::Thread.recv(&mut receiver), rival.join()];
        received.sort();
        assert_eq!(received, [Some(1), Some(2)]);
    });
}

#[test]
fn a_cancelled_send_passes_its_wake_up_on() {
    check_each(5, CAPACITIES, |capacity| {
        let (sender, receiver) = full(capacity);
        let cancelled = Task::waiting(sender.send(8));
        let patient = Task::waiting(sender.send(9));
        let receiving = spawn(move || (receiver.recv_blocking(), receiver));

        drop(cancelled);
        patient.finish().unwrap();
        let (first, receiver) = receiving.join();
        sender.close();
        let received = first.into_iter().chain(receiver);
        assert!(received.eq((0..capacity).chain([9])));
    });
}

#[test]
fn a_cancelled_receive_passes_its_wake_up_on() {
    check_each(5, CAPACITIES, |capacity| {
        let (sender, receiver) = bounded(capacity);
        let cancelled = Task::waiting(receiver.recv());
        let mut patient = Task::waiting(receiver.recv());
        assert!(!patient.poll(), "only its newest waker counts from here on");
        let sending = spawn(move || (sender.send_blocking(7), sender));

        drop(cancelled);
        assert_eq!(patient.finish(), Some(7));
        sending.join().0.unwrap();
    });
}

#[test]
fn a_receive_that_times_out_leaves_the_value_for_the_next() {
    check_each(5, CAPACITIES, |capacity| {
        let (sender, receiver) = bounded(capacity);
        let sending = spawn(move || (sender.send_blocking(7), sender));

        let early = receiver.recv_blocking_timeout(Duration::ZERO).ok();
        assert_eq!(early.or_else(|| receiver.recv_blocking()), Some(7));
        sending.join().0.unwrap();
    });
}

#[test]
fn a_stream_that_loses_interest_holds_up_nobody() {
    check_with_lapses(3, CAPACITIES, |capacity| {
        let (sender, receiver) = bounded(capacity);
        let mut stream = receiver.clone();
        drop(Task::waiting(next(&mut stream)));
        let sending = spawn(move || (sender.send_blocking(7), sender));

        assert_eq!(receiver.recv_blocking(), Some(7));
        sending.join().0.unwrap();
    });
}

#[test]
fn a_dropped_stream_is_no_longer_a_waiting_receiver() {
    check(5, || {
        let (sender, receiver) = bounded(0);
        let mut stream = receiver.clone();
        drop(Task::waiting(next(&mut stream)));
        drop(stream);
        assert!(sender.try_send(7).unwrap_err().is_full());
    });
}

#[test]
fn room_is_kept_for_a_waiting_sender() {
    check(5, || {
        let (sender, receiver) = full(1);
        let patient = Task::waiting(sender.send(1));
        let receiving = spawn(move || (receiver.try_recv(), receiver));

        assert!(sender.try_send(2).unwrap_err().is_full());
        patient.finish().unwrap();
        assert_eq!(receiving.join().0.ok(), Some(0));
    });
}

#[test]
fn values_are_kept_for_waiting_receivers_until_the_close() {
    check(5, || {
        let (sender, receiver) = bounded(2);
        let waiters = [(); 2].map(|()| Task::waiting(receiver.recv()));
        let sending = spawn(move || ([1, 2].map(|value| sender.try_send(value)), sender));
        assert!(receiver.try_recv().unwrap_err().is_empty());
        drop(sending.join());

        let mut received = Vec::new();
        block_on(receiver.recv_many(&mut received, 2));
        assert_eq!(received, [1, 2]);
        assert_eq!(waiters.map(Task::finish), [None, None]);
    });
}

#[test]
fn a_latch_wakes_every_waiter() {
    check(5, || {
        let latch = std::sync::Arc::new(Latch::default());
        let (setter, sleeper) = (latch.clone(), latch.clone());
        let cancelled = Task::waiting(latch.wait());
        spawn(move || setter.set());
        spawn(move || block_on(sleeper.wait()));

        let task = Task::start(latch.wait());
        drop(cancelled);
        task.finish();
        assert!(latch.is_set());
    });
}

#[test]
fn a_latch_interrupts_work_without_polling_it_again() {
    check(5, || {
        let latch = std::sync::Arc::new(Latch::default());
        let setter = latch.clone();
        spawn(move || setter.set());

        let polls = Log::default();
        let endless = std::future::poll_fn(|_| {
            polls.push(());
            std::task::Poll::<()>::Pending
        });
        assert_eq!(Task::start(latch.interrupts(endless)).finish(), None);
        assert_eq!(polls.entries().len(), 1);
    });
}
