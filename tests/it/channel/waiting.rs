//! Waiting for room or for a value: order, cancellation and limits.

use std::future::poll_fn;
use std::pin::pin;
use std::thread;

use futures_util::{FutureExt, StreamExt};
use lanebus::channel::{bounded, unbounded};
use tokio::time::{sleep, timeout};

use crate::support::{millis, paused, secs, threaded, waiting, watched};

#[test]
fn threads_and_tasks_mix_freely_and_each_senders_order_holds() {
    const EACH: u32 = 1000;
    for capacity in [0, 1, 16, usize::MAX] {
        threaded(async move {
            let (sender, receiver) = bounded(capacity);
            let (other_sender, other_receiver) = (sender.clone(), receiver.clone());
            thread::spawn(move || (0..EACH).for_each(|n| other_sender.send_blocking(n).unwrap()));
            tokio::spawn(async move {
                for n in EACH..2 * EACH {
                    sender.send(n).await.unwrap();
                }
            });
            let by_task = tokio::spawn(other_receiver.collect::<Vec<_>>());
            let received = [receiver.into_iter().collect(), by_task.await.unwrap()];

            for values in &received {
                assert!(values.iter().filter(|&&n| n < EACH).is_sorted());
                assert!(values.iter().filter(|&&n| n >= EACH).is_sorted());
            }
            let mut all = received.concat();
            all.sort_unstable();
            assert!(all.into_iter().eq(0..2 * EACH));
        });
    }
}

#[test]
fn a_cancelled_send_has_sent_nothing_and_passes_its_wake_up_on() {
    paused(async {
        let (sender, receiver) = bounded(1);
        sender.try_send("first").unwrap();
        let cancelled = waiting(sender.send("cancelled"));
        let other = sender.clone();
        let next = tokio::spawn(async move { other.send("next").await });
        sleep(secs(1)).await;

        assert_eq!(receiver.try_recv(), Ok("first"));
        drop(cancelled);
        next.await.unwrap().unwrap();
        assert_eq!((receiver.try_recv(), receiver.len()), (Ok("next"), 0));
    });
}

#[test]
fn a_cancelled_recv_has_taken_nothing_and_passes_its_wake_up_on() {
    paused(async {
        let (sender, receiver) = bounded(1);
        let cancelled = waiting(receiver.recv());
        let other = receiver.clone();
        let next = tokio::spawn(async move { other.recv().await });
        sleep(secs(1)).await;

        sender.try_send(7).unwrap();
        drop(cancelled);
        assert_eq!(next.await.unwrap(), Some(7));
    });
}

#[test]
fn a_stream_that_is_no_longer_polled_holds_up_no_other_receiver() {
    paused(async {
        let (sender, mut forgotten) = bounded(1);
        let other = forgotten.clone();
        drop(waiting(forgotten.next()));
        let next = tokio::spawn(async move { other.recv().await });
        sleep(secs(1)).await;

        sender.try_send(7).unwrap();
        assert_eq!(next.await.unwrap(), Some(7));
    });
}

#[test]
fn a_newcomer_cannot_take_what_a_waiter_has_been_woken_for() {
    paused(async {
        let (sender, receiver) = bounded(1);
        let receiving = waiting(receiver.recv());
        sender.try_send(1).unwrap();
        assert!(receiver.try_recv().unwrap_err().is_empty());

        let sending = waiting(sender.send(2));
        assert_eq!(receiving.await, Some(1));
        assert!(sender.try_send(3).unwrap_err().is_full());
        sending.await.unwrap();
    });
}

#[test]
fn at_capacity_zero_a_send_succeeds_only_when_a_receiver_waits() {
    paused(async {
        let (sender, receiver) = bounded(0);
        assert!(sender.try_send(1).unwrap_err().is_full());
        let receiving = waiting(receiver.recv());
        sender.try_send(2).unwrap();
        assert!(sender.try_send(3).unwrap_err().is_full());
        assert_eq!(receiving.await, Some(2));
    });
}

#[test]
fn at_capacity_zero_a_value_whose_receiver_cancels_waits_for_the_next() {
    paused(async {
        let (sender, receiver) = bounded(0);
        let cancelled = waiting(receiver.recv());
        sender.try_send(7).unwrap();
        drop((cancelled, sender));
        assert_eq!([receiver.recv().await, receiver.recv().await], [Some(7), None]);
    });
}

#[test]
fn a_blocking_wait_gives_up_at_its_limit_and_leaves_no_claim() {
    watched(|| {
        let (sender, receiver) = bounded(1);
        assert!(receiver.recv_blocking_timeout(millis(5)).unwrap_err().is_timeout());
        sender.try_send(1).unwrap();
        let error = sender.send_blocking_timeout(2, millis(5)).unwrap_err();
        assert!(error.is_timeout());
        assert_eq!(error.into_inner(), 2);

        assert_eq!(receiver.try_recv(), Ok(1));
        sender.try_send(3).unwrap();
    });
}

#[test]
fn recv_many_appends_up_to_its_limit_and_gives_zero_at_the_end() {
    paused(async {
        let (sender, receiver) = unbounded();
        let mut values = vec![0];
        drop(waiting(receiver.recv_many(&mut values, 9)));
        (1..=5).for_each(|value| sender.try_send(value).unwrap());
        drop(sender);

        for (limit, count) in [(0, 0), (3, 3), (usize::MAX, 2), (9, 0)] {
            assert_eq!(receiver.recv_many(&mut values, limit).await, count);
        }
        assert_eq!(values, [0, 1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_task_that_never_has_to_wait_still_lets_others_run() {
    paused(async {
        let (sender, receiver) = unbounded();
        let closer = receiver.clone();
        tokio::spawn(async move { closer.close() });
        while sender.send(()).await.is_ok() {
            receiver.recv().await;
        }
        assert!(receiver.is_closed());
    });
}

#[test]
fn a_new_recv_is_ready_at_once_if_a_value_waits_and_sleeps_if_none_does() {
    paused(async {
        for burst in [1, 2, 40, 300] {
            let (sender, receiver) = bounded(1024);
            for _ in 0..3 {
                (0..burst).for_each(|n| sender.try_send(n).unwrap());
                for n in 0..burst {
                    tokio::task::yield_now().await;
                    assert_eq!(receiver.recv().now_or_never(), Some(Some(n)));
                }
            }

            let mut polls = 0;
            let anew_each_time = poll_fn(|cx| {
                polls += 1;
                assert!(polls < 5, "it keeps waking itself");
                pin!(receiver.recv()).poll(cx)
            });
            timeout(secs(1), anew_each_time).await.unwrap_err();
        }
    });
}

#[test]
fn a_tasks_limits_follow_its_clock_and_lose_nothing() {
    paused(async {
        let (sender, receiver) = bounded(1);
        let began = tokio::time::Instant::now();
        assert!(receiver.recv_timeout(secs(5)).await.unwrap_err().is_timeout());
        sender.send_timeout(1, secs(0)).await.unwrap();
        assert!(sender.is_full() && receiver.is_full());
        let refused = sender.send_timeout(2, secs(7)).await.unwrap_err();
        assert!(refused.is_timeout());
        assert_eq!((refused.into_inner(), began.elapsed()), (2, secs(12)));

        let both = tokio::join!(sender.send_timeout(3, secs(1)), receiver.recv_timeout(secs(0)));
        assert_eq!(both, (Ok(()), Ok(1)));
        sender.close();
        assert_eq!(receiver.recv_timeout(secs(1)).await, Ok(3));
        assert!(!receiver.is_full());
        assert!(receiver.recv_timeout(secs(1)).await.unwrap_err().is_closed());
    });
}

#[test]
fn a_thread_takes_many_values_at_once_or_all_that_wait() {
    watched(|| {
        let (sender, receiver) = bounded(8);
        (1..=5).for_each(|n| sender.try_send(n).unwrap());
        let mut taken = Vec::new();
        assert_eq!(receiver.recv_many_blocking(&mut taken, 2), 2);
        taken.extend(receiver.try_iter());
        assert_eq!(receiver.try_iter().next(), None);

        thread::spawn(move || sender.send_blocking(6));
        assert_eq!([(); 2].map(|()| receiver.recv_many_blocking(&mut taken, 9)), [1, 0]);
        assert_eq!(taken, [1, 2, 3, 4, 5, 6]);
    });
}
