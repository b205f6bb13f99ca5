//! Waiters that have been woken, and are polled late or never.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use futures_util::{FutureExt, StreamExt};
use lanebus::channel::bounded;
use tokio::time::{Instant, sleep};

use crate::support::{millis, paused, polled_late, secs, until, waiting, watched};

#[test]
fn room_that_is_kept_for_a_parked_send_goes_to_those_who_wait_behind_it() {
    for parked in [1, 50] {
        paused(async move {
            let (sender, receiver) = bounded(1);
            sender.try_send(0).unwrap();
            let parked: Vec<_> = (0..parked).map(|_| waiting(sender.send(1))).collect();
            let other = sender.clone();
            let live = tokio::spawn(async move { other.send(2).await });
            sleep(secs(1)).await;

            let began = Instant::now();
            assert_eq!(receiver.try_recv(), Ok(0));
            live.await.unwrap().unwrap();
            assert_eq!((began.elapsed(), receiver.try_recv()), (millis(10), Ok(2)));
            parked.into_iter().next().unwrap().await.unwrap();
        });
    }
}

#[test]
fn a_parked_waiters_claim_lapses_for_one_who_does_not_wait() {
    paused(async {
        let (sender, receiver) = bounded(1);
        let _receiving = waiting(receiver.recv());
        sender.try_send(1).unwrap();
        let _sending = waiting(sender.send(2));
        sleep(millis(10)).await;
        assert_eq!(receiver.try_recv(), Ok(1));
        sleep(millis(9)).await;
        assert!(sender.try_send(3).unwrap_err().is_full());
        sleep(millis(1)).await;
        sender.try_send(3).unwrap();
    });
}

#[test]
fn a_thread_gets_past_a_parked_future_whose_runtime_it_blocks() {
    paused(async {
        let (sender, receiver) = bounded(1);
        let _receiving = [waiting(receiver.recv()), waiting(receiver.recv())];
        sender.try_send(1).unwrap();
        let _sending = waiting(sender.send(2));
        assert_eq!(receiver.recv_blocking(), Some(1));
        sender.send_blocking(3).unwrap();
    });
}

#[test]
fn a_claim_lapses_when_the_runtime_that_would_time_it_has_gone() {
    watched(|| {
        let (sender, receiver) = bounded(1);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let entered = runtime.enter();
        let _parked = [waiting(receiver.recv()), waiting(receiver.recv())];
        drop(entered);
        drop(runtime);
        sender.try_send(1).unwrap();
        assert_eq!(receiver.try_recv(), Ok(1));
    });
}

#[test]
fn a_slow_sender_is_not_starved_by_quick_ones() {
    for delay in [millis(30), secs(5)] {
        paused(async move {
            let (sender, receiver) = bounded(1);
            for quick in [sender.clone(), sender.clone()] {
                tokio::spawn(async move { while quick.send("quick").await.is_ok() {} });
            }
            tokio::spawn(async move {
                while receiver.recv().await.is_some() {
                    sleep(millis(5)).await;
                }
            });
            sleep(millis(1)).await;
            let began = Instant::now();
            polled_late(delay, sender.send("slow")).await.unwrap();
            assert!(began.elapsed() < delay * 8, "{:?}", began.elapsed());
        });
    }
}

#[test]
fn one_value_wakes_one_of_a_thousand_streams() {
    paused(async {
        let ((sender, receiver), polls) = (bounded(16), Arc::new(AtomicUsize::new(0)));
        for _ in 0..1000 {
            let (mut receiver, polls) = (receiver.clone(), Arc::clone(&polls));
            tokio::spawn(poll_fn(move |cx| {
                polls.fetch_add(1, Relaxed);
                receiver.poll_next_unpin(cx)
            }));
        }
        sleep(secs(1)).await;
        sender.try_send(1).unwrap();
        sleep(secs(60)).await;
        assert_eq!((polls.load(Relaxed), receiver.len()), (1001, 0));
    });
}

#[test]
fn a_stream_that_is_polled_now_and_then_delays_a_waiting_receiver_by_one_lease() {
    paused(async {
        let (sender, mut stream) = bounded(1);
        let receiver = stream.clone();
        for value in 0..5 {
            assert_eq!(stream.next().now_or_never(), None);
            let receiver = receiver.clone();
            let waiting = tokio::spawn(async move { receiver.recv().await });
            sleep(secs(1)).await;
            let began = Instant::now();
            sender.try_send(value).unwrap();
            assert_eq!((waiting.await.unwrap(), began.elapsed()), (Some(value), millis(10)));
        }
    });
}

#[test]
fn nothing_is_kept_for_a_stream() {
    paused(async {
        let (sender, mut receiver) = bounded(1);
        assert_eq!(receiver.next().now_or_never(), None);
        sender.try_send(1).unwrap();
        assert_eq!(receiver.try_recv(), Ok(1));
    });
}

#[test]
fn at_capacity_zero_try_recv_takes_from_a_waiting_thread() {
    watched(|| {
        let (sender, receiver) = bounded(0);
        thread::spawn(move || (0..100).try_for_each(|n| sender.send_blocking(n)));
        let mut taken = Vec::new();
        until(|| {
            taken.extend(receiver.try_iter());
            taken.len() == 100
        });
        assert!(taken.into_iter().eq(0..100));
    });
}

#[test]
fn at_capacity_zero_try_recv_lets_a_waiting_future_in_and_no_other() {
    paused(async {
        let (sender, receiver) = bounded(0);
        assert!(receiver.try_recv().unwrap_err().is_empty());
        let mut sending = pin!(sender.send(1));
        assert!(sending.as_mut().now_or_never().is_none());
        assert!(receiver.try_recv().unwrap_err().is_empty());
        sending.await.unwrap();
        assert_eq!(receiver.try_recv(), Ok(1));
        assert!(sender.try_send(2).unwrap_err().is_full());
    });
}
