//! Consumers that take their events when they like: streams and `forward_to`.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::StreamExt;
use lanebus::FailureKind::Abandoned;
use lanebus::channel::bounded;
use lanebus::snapshot::Operation;
use lanebus::{Lane, PublishErrorKind};
use tokio::time::timeout;

use crate::support::{
    AGES, B, Rig, millis, on_both_lanes, paused, poll_once, secs, threaded, until, waiting, watched,
};

#[test]
fn every_form_of_receiving_takes_the_next_event_and_only_then_is_it_counted() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let mut stream = rig.consumer("c").stream().unwrap();
        assert!(stream.try_recv().unwrap_err().is_empty());
        assert!(stream.recv_blocking_timeout(millis(5)).unwrap_err().is_timeout());
        rig.publish(1..=6);
        assert_eq!(rig.count("c", Operation::Success), 0);

        let taken = [
            stream.recv().await,
            stream.next().await,
            stream.recv_blocking(),
            stream.recv_blocking_timeout(AGES).ok(),
            stream.try_recv().ok(),
        ];
        assert_eq!(taken, [1, 2, 3, 4, 5].map(Some));
        assert_eq!(rig.count("c", Operation::Success), 5);
    });
}

#[test]
fn flush_and_shutdown_do_not_wait_for_a_stream_which_then_yields_what_it_holds() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let mut stream = rig.consumer("c").stream().unwrap();
        rig.publish([1, 2]);
        rig.flush().await;
        let report = rig.bus.shutdown(AGES).await;
        assert_eq!((report.is_clean(), report.unread()), (true, 2));
        assert_eq!(stream.by_ref().collect::<Vec<_>>().await, [1, 2]);
        assert!(stream.try_recv().unwrap_err().is_closed());
    });
}

#[test]
fn a_waiting_reader_is_woken_when_the_bus_ends() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let reader = tokio::spawn(rig.consumer("c").stream().unwrap().count());
        tokio::time::sleep(secs(1)).await;
        drop(rig);
        assert_eq!(reader.await.unwrap(), 0);
    });
}

#[test]
fn dropping_a_stream_unregisters_it_and_abandons_what_it_held() {
    let rig = Rig::new(Lane::concurrent("lane"));
    let stream = rig.consumer("c").stream().unwrap();
    rig.publish([1, 2]);
    drop(stream);
    assert_eq!(rig.failures(), [(Abandoned, 1), (Abandoned, 2)]);
    assert_eq!((rig.topic().consumers.len(), rig.topic().cancelled.total()), (0, 2));
}

#[test]
fn selecting_over_two_streams_loses_and_repeats_nothing() {
    for capacity in [0, 1, 64] {
        threaded(async move {
            let rig = Rig::new(Lane::concurrent("lane").capacity(capacity));
            let mut first = rig.consumer("c").stream().unwrap();
            let mut second = rig.bus.consumer(&B, "c").stream().unwrap();
            for publisher in [rig.a.clone(), rig.bus.publisher(&B).unwrap()] {
                tokio::spawn(
                    async move { publisher.publish_batch(&mut (0..1000).collect()).await },
                );
            }
            let mut seen = [vec![], vec![]];
            for _ in 0..2000 {
                tokio::select! {
                    Some(n) = first.recv() => seen[0].push(n),
                    Some(n) = second.next() => seen[1].push(n),
                }
            }
            assert!(seen.into_iter().all(|seen| seen.into_iter().eq(0..1000)));
        });
    }
}

#[test]
fn at_capacity_zero_a_stream_takes_an_event_only_while_it_is_being_read() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(0));
        let mut stream = rig.consumer("c").stream().unwrap();
        drop(waiting(stream.recv()));
        rig.a.try_publish(1).unwrap_err();
        let reading = waiting(stream.recv());
        rig.a.try_publish(2).unwrap();
        assert_eq!(reading.await, Some(2));
    });
}

#[test]
fn code_that_reads_a_stream_is_an_outside_publisher() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1));
        let mut stream = rig.consumer("c").stream().unwrap();
        rig.publish([1]);
        stream.recv().await;
        rig.publish([2]);
        let error = rig.a.publish_timeout(3, secs(5)).await.unwrap_err();
        assert_eq!(error.kind(), PublishErrorKind::TimedOut);
    });
}

#[test]
fn an_endless_run_of_filtered_events_does_not_outlast_a_time_limit() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane"));
        let own = rig.a.clone();
        let refill_and_refuse = move |&n: &u32| own.try_publish(n).is_err();
        let mut stream = rig.consumer("c").filter(refill_and_refuse).stream().unwrap();
        rig.publish([1]);
        assert!(stream.try_recv().unwrap_err().is_empty());
        assert!(stream.recv_blocking_timeout(millis(5)).unwrap_err().is_timeout());
    });
}

#[test]
fn try_recv_finds_an_event_behind_any_number_of_filtered_ones() {
    let rig = Rig::new(Lane::concurrent("lane").capacity(usize::MAX));
    let mut stream = rig.consumer("c").filter(|&n| n == 5000).stream().unwrap();
    rig.publish(0..=5000);
    assert_eq!(stream.try_recv(), Ok(5000));
}

#[test]
fn forward_to_sends_each_event_on_and_hangs_up_at_shutdown() {
    on_both_lanes(async |lane| {
        let (rig, (sender, receiver)) = (Rig::new(lane), crossbeam_channel::bounded(0));
        rig.consumer("c").filter(|n| n % 2 == 1).forward_to(sender).unwrap();
        rig.publish(1..=5);
        let shutdown = waiting(rig.bus.shutdown(AGES));
        assert_eq!(receiver.iter().collect::<Vec<_>>(), [1, 3, 5]);
        assert!(shutdown.await.is_clean());
    });
}

#[test]
fn forward_to_unregisters_when_its_receiver_has_gone() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        rig.consumer("c").forward_to(crossbeam_channel::bounded(1).0).unwrap();
        rig.publish([1]);
        rig.flush().await;
        assert_eq!((rig.topic().consumers.len(), rig.failures()), (0, vec![(Abandoned, 1)]));
    });
}

#[test]
fn cancel_and_shutdowns_deadline_interrupt_a_stuck_forward() {
    for by_shutdown in [false, true] {
        on_both_lanes(async move |lane| {
            let (rig, (sender, _unread)) = (Rig::new(lane), crossbeam_channel::bounded(0));
            let subscription = rig.consumer("c").forward_to(sender).unwrap();
            rig.publish([1]);
            until(|| rig.books("c").running_calls == 1);
            if by_shutdown {
                rig.bus.shutdown(secs(0)).await;
            }
            subscription.cancel().await;
            rig.flush().await;
            assert_eq!(rig.failures(), [(Abandoned, 1)]);
        });
    }
}

#[test]
fn idle_streams_cost_their_task_no_budget() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let idle = |n| rig.bus.consumer(&B, format!("idle {n}")).stream().unwrap().boxed();
        let (_senders, receivers): (Vec<_>, Vec<_>) = (0..200).map(|_| bounded::<u32>(1)).unzip();
        let mut streams: Vec<_> =
            (0..200).map(idle).chain(receivers.into_iter().map(StreamExt::boxed)).collect();
        streams.push(rig.consumer("last").stream().unwrap().boxed());

        let mut polls = 0;
        let mut any = poll_fn(|cx| {
            polls += 1;
            assert!(polls < 10, "the task keeps waking itself");
            let mut polled = streams.iter_mut().map(|stream| stream.poll_next_unpin(cx));
            polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        timeout(secs(1), &mut any).await.unwrap_err();
        rig.publish([7]);
        assert_eq!(any.await, Some(7));
    });
}

#[test]
fn a_busy_stream_yields_to_other_tasks_and_works_under_a_nested_executor() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let (sender, receiver) = bounded(1000);
        let events = rig.consumer("c").stream().unwrap();
        for mut stream in [events.boxed(), receiver.boxed()] {
            (0..1000).for_each(|n| _ = (sender.try_send(n), rig.a.try_publish(n)));
            let other = tokio::spawn(async {});
            // This adapter swallows a yield whenever it has an item.
            let (mut chunks, mut read) = (stream.by_ref().take(500).ready_chunks(50), Vec::new());
            while let Some(chunk) = chunks.next().await {
                read.extend(chunk);
            }
            assert!(read.into_iter().eq(0..500) && other.is_finished());

            // This never returns to tokio, so the task's budget is not renewed.
            for n in 500..1000 {
                let mut polls = (0..20).map(|_| poll_once(pin!(stream.next())));
                assert_eq!(polls.find(Poll::is_ready), Some(Poll::Ready(Some(n))));
            }
            let wakes = Arc::new(Wakes::default());
            let waker = Waker::from(Arc::clone(&wakes));
            for _ in 0..100 {
                assert!(stream.poll_next_unpin(&mut Context::from_waker(&waker)).is_pending());
            }
            assert!(wakes.0.load(Relaxed) < 20, "it never sleeps");
            tokio::task::yield_now().await;
        }
    });
}
