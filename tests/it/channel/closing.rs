//! Closing, from either end and at any time.

use std::sync::{Arc, Barrier};
use std::thread;

use futures_util::StreamExt;
use lanebus::channel::{Sender, bounded, unbounded};
use tokio::time::sleep;

use crate::support::{OnDrop, Seen, paused, secs, waiting, watched};

#[test]
fn a_channel_that_is_filled_and_closed_delivers_everything() {
    watched(|| {
        let (sender, receiver) = bounded(3);
        (1..=3).for_each(|value| sender.try_send(value).unwrap());
        sender.close();
        assert_eq!(receiver.iter().collect::<Vec<_>>(), [1, 2, 3]);
        assert!(receiver.try_recv().unwrap_err().is_closed());
    });
}

#[test]
fn either_end_may_close_any_number_of_times_and_only_the_first_is_true() {
    let (sender, receiver) = bounded::<u8>(1);
    assert_eq!([receiver.close(), sender.close(), receiver.close()], [true, false, false]);
    assert!(sender.is_closed() && receiver.is_closed());
}

#[test]
fn only_the_last_handle_of_an_end_closes_it_when_dropped() {
    let (sender, receiver) = unbounded::<u8>();
    drop((sender.clone(), receiver.clone()));
    assert!(!receiver.is_closed());
    drop(sender);
    assert!(receiver.is_closed());

    let (sender, receiver) = unbounded::<u8>();
    drop(receiver);
    assert!(sender.is_closed());
}

#[test]
fn every_form_of_send_hands_its_value_back_after_the_close() {
    paused(async {
        let (sender, receiver) = bounded(1);
        receiver.close();
        let results = [
            sender.send(7).await,
            sender.try_send(7),
            sender.send_blocking(7),
            sender.send_blocking_timeout(7, secs(1)),
        ];
        for error in results.map(Result::unwrap_err) {
            assert!(error.is_closed() && !error.is_full() && !error.is_timeout());
            assert_eq!(error.into_inner(), 7);
        }
    });
}

#[test]
fn closing_wakes_every_waiting_task() {
    paused(async {
        let (full, _unread) = bounded(0);
        let (_silent, empty) = bounded::<u8>(1);
        let (sender, watcher) = (full.clone(), full.clone());
        let (receiver, mut stream) = (empty.clone(), empty.clone());
        let tasks = [
            tokio::spawn(async move { sender.send(1).await.is_err() }),
            tokio::spawn(async move { receiver.recv().await.is_none() }),
            tokio::spawn(async move { stream.next().await.is_none() }),
            tokio::spawn(async move {
                watcher.closed().await;
                watcher.is_closed()
            }),
        ];
        sleep(secs(1)).await;
        assert!(!tasks.iter().any(|task| task.is_finished()));

        full.close();
        empty.close();
        for task in tasks {
            assert!(task.await.unwrap());
        }
    });
}

#[test]
fn closing_wakes_every_waiting_thread() {
    watched(|| {
        let (full, _unread) = bounded(0);
        let (_silent, empty) = bounded::<u8>(1);
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert!(full.send_blocking(1).unwrap_err().is_closed()));
                scope.spawn(|| assert_eq!(empty.recv_blocking(), None));
            }
            full.close();
            empty.close();
        });
    });
}

#[test]
fn a_sender_that_was_given_room_but_has_not_used_it_is_refused_after_the_close() {
    paused(async {
        let (sender, receiver) = bounded(1);
        sender.try_send(1).unwrap();
        let late = waiting(sender.send(2));
        assert_eq!(receiver.try_recv(), Ok(1));
        receiver.close();
        assert_eq!(receiver.recv().await, None);
        assert_eq!(late.await.unwrap_err().into_inner(), 2);
    });
}

#[test]
fn a_send_that_races_the_last_receivers_drop_loses_no_value() {
    watched(|| {
        for round in 0..300 {
            let (sender, receiver) = bounded(round % 3);
            let (value, start) = (Arc::new(()), Barrier::new(2));
            thread::scope(|scope| {
                scope.spawn(|| {
                    start.wait();
                    while sender.send_blocking(Arc::clone(&value)).is_ok() {}
                });
                start.wait();
                receiver.iter().take(round % 4).for_each(drop);
                drop(receiver);
            });
            assert_eq!(Arc::strong_count(&value), 1, "a value outlived the receiver");
        }
    });
}

#[test]
fn a_values_drop_may_use_its_own_channel() {
    watched(|| {
        let (sender, receiver): (Sender<Box<dyn Send>>, _) = unbounded();
        let (own, closed) = (sender.clone(), Seen::new());
        let record = closed.clone();
        sender.try_send(Box::new(OnDrop(move || record.push(own.is_closed())))).unwrap();
        drop(receiver);
        assert_eq!(closed.all(), [true]);
    });
}
