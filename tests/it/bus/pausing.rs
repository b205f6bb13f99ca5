//! Consumers that are paused.

use std::sync::{Arc, OnceLock};

use lanebus::FailureKind::{Abandoned, Dropped};
use lanebus::PublishErrorKind::Full;
use lanebus::snapshot::Operation;
use lanebus::{Backoff, Bus, Lane, Overflow, Subscription};
use tokio::time::{Instant, sleep};

use crate::support::{
    A, AGES, B, Gate, Logs, Rig, Scrape, Seen, Timeline, on_both_lanes, paused, secs, until,
    waiting, watched,
};

fn paused_recorder(rig: &Rig) -> (Subscription, Seen<u32>) {
    let seen = Seen::new();
    let subscription = rig.consumer("c").handle(seen.handler()).unwrap();
    subscription.pause();
    (subscription, seen)
}

#[test]
fn its_queue_takes_exactly_its_capacity_and_a_flush_waits_for_the_resume() {
    for capacity in [0, 3] {
        on_both_lanes(async move |lane| {
            let rig = Rig::new(lane.capacity(capacity as usize));
            let (subscription, seen) = paused_recorder(&rig);
            rig.publish(0..capacity);
            assert_eq!(rig.a.try_publish(9).unwrap_err().kind(), Full);
            let held_up = waiting(rig.a.publish(capacity));
            let flush = (capacity > 0).then(|| waiting(rig.bus.flush()));
            assert!(seen.all().is_empty() && subscription.is_paused());

            subscription.resume();
            held_up.await.unwrap();
            if let Some(flush) = flush {
                flush.await.unwrap();
            }
            assert!(seen.wait_for(capacity as usize + 1).into_iter().eq(0..=capacity));
        });
    }
}

#[test]
fn its_overflow_policy_decides_what_is_kept() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(2).overflow(Overflow::DropOldest));
        let (subscription, seen) = paused_recorder(&rig);
        rig.publish(1..=4);
        subscription.resume();
        rig.flush().await;
        assert_eq!((seen.all(), rig.failures()), (vec![3, 4], vec![(Dropped, 1), (Dropped, 2)]));
    });
}

#[test]
fn a_running_call_ends_and_holds_up_no_flush_after_that() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, seen, subscription) = rig.stick();
        let flush = waiting(rig.bus.flush());
        rig.publish([1]);
        subscription.pause();
        gate.open();
        flush.await.unwrap();
        assert_eq!((seen.all(), rig.bus.snapshot().lanes[0].depth()), (vec![0], 1));
    });
}

#[test]
fn a_handler_may_pause_itself_and_its_retry_waits_for_the_resume() {
    paused(async {
        let (rig, calls) = (Rig::new(Lane::concurrent("lane")), Timeline::new());
        let own = Arc::new(OnceLock::<Subscription>::new());
        let (record, for_handler) = (calls.clone(), Arc::clone(&own));
        let handler = move |n| {
            record.note(n);
            let is_offline = record.all().len() == 1;
            is_offline.then(|| for_handler.get().unwrap().pause());
            std::future::ready(if is_offline { Err("offline".into()) } else { Ok(()) })
        };
        let consumer = rig.consumer("c").timeout(secs(2)).retry(2, Backoff::exponential(secs(1)));
        own.set(consumer.handle_async(handler).unwrap()).unwrap();
        rig.publish([1, 2]);

        sleep(secs(100)).await;
        assert_eq!((rig.books("c").running_for, rig.books("c").retries), (None, 0));
        own.get().unwrap().resume();
        rig.flush().await;
        assert_eq!((calls.all(), rig.failures()), (vec![(0, 1), (100, 1), (100, 2)], vec![]));
    });
}

#[test]
fn several_workers_stop_and_go_on_in_each_keys_order() {
    watched(|| {
        let (rig, gate, seen) = (Rig::new(Lane::concurrent("lane")), Gate::default(), Seen::new());
        let consumer = rig.consumer("c").concurrency(3).ordered_by(|n| n % 2);
        let subscription = consumer.handle_parallel(gate.handler(&seen)).unwrap();
        rig.publish(0..20);
        gate.wait_for(2);
        subscription.pause();
        gate.open();
        until(|| rig.books("c").counts.total() == 2);
        assert_eq!(rig.books("c").queue.unwrap().depth, 18);

        subscription.resume();
        let seen = seen.wait_for(20);
        assert!((0..2).all(|key| seen.iter().filter(|&n| n % 2 == key).is_sorted()));
    });
}

#[test]
fn shutdown_abandons_its_backlog_and_its_retry_without_waiting() {
    paused(async {
        let (rig, start) = (Rig::new(Lane::concurrent("lane").capacity(2)), Instant::now());
        let consumer = rig.consumer("c").retry(9, Backoff::exponential(secs(10)));
        let subscription = consumer.handle_async(async |_| Err("offline".into())).unwrap();
        let onward = rig.a.clone();
        let relay = move |_| {
            let onward = onward.clone();
            async move { Ok(onward.publish_batch(&mut (1..=9).collect()).await?) }
        };
        rig.bus.consumer(&B, "relay").handle_async(relay).unwrap();
        rig.bus.publisher(&B).unwrap().publish(0).await.unwrap();
        sleep(secs(1)).await;
        subscription.pause();

        let report = rig.bus.shutdown(AGES).await;
        assert_eq!(
            (report.to_string(), start.elapsed()),
            ("not clean, 9 abandoned, 0 unread".into(), secs(1))
        );
        assert!(rig.failures().into_iter().eq((1..=9).map(|n| (Abandoned, n))));
        assert_eq!(rig.count("c", Operation::Abandoned), 9);
    });
}

#[test]
fn with_no_backlog_it_shuts_down_cleanly_and_with_one_it_can_be_cancelled() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (subscription, _) = paused_recorder(&rig);
        let receipt = rig.a.publish_tracked(1).await.unwrap();
        subscription.cancel().await;
        assert_eq!(receipt.await, Err(Abandoned));
        paused_recorder(&rig);
        assert!(rig.bus.shutdown(AGES).await.is_clean());
    });
}

#[test]
fn a_blocking_lane_stops_at_the_first_event_for_a_paused_consumer() {
    for ending in ["resume", "cancel", "shutdown"] {
        watched(move || {
            let (rig, others) = (Rig::new(Lane::blocking("lane")), Seen::new());
            rig.bus.consumer(&B, "other").handle(others.handler()).unwrap();
            let before = rig.record("before");
            let ((subscription, seen), after) = (paused_recorder(&rig), rig.record("after"));
            let other = rig.bus.publisher(&B).unwrap();
            other.try_publish(10).unwrap();
            rig.publish([1]);
            other.try_publish(11).unwrap();
            until(|| rig.count("before", Operation::Success) == 1);
            assert_eq!([before.all(), after.all(), others.all()], [vec![1], vec![], vec![10]]);

            match ending {
                "resume" => subscription.resume(),
                "cancel" => subscription.cancel_blocking(),
                _ => assert_eq!(rig.bus.shutdown_blocking(AGES).abandoned(), 1),
            }
            assert_eq!([others.wait_for(2), after.all()], [vec![10, 11], vec![1]]);
            assert_eq!(seen.all().len() + rig.failures().len(), 1);
        });
    }
}

#[test]
fn a_blocking_lane_goes_on_if_the_event_that_stopped_it_is_dropped() {
    watched(|| {
        let lane = Lane::blocking("lane").capacity(1).overflow(Overflow::DropOldest);
        let (rig, others) = (Rig::new(lane), Seen::new());
        rig.bus.consumer(&B, "other").handle(others.handler()).unwrap();
        paused_recorder(&rig);
        for round in 0..200 {
            rig.publish([1]);
            std::thread::yield_now();
            rig.bus.publisher(&B).unwrap().try_publish(2).unwrap();
            others.wait_for(round + 1);
        }
    });
}

#[test]
fn it_is_shown_as_paused_in_the_snapshot_the_metrics_and_the_stall_warning() {
    paused(async {
        let logs = Logs::about("offline");
        let rig =
            Rig::build(Bus::builder().lane(Lane::concurrent("offline").capacity(0).topic(&A)));
        let subscription = rig.consumer("c").handle_async(async |_| Ok(())).unwrap();
        let shown = || {
            (
                rig.books("c").is_paused,
                Scrape::of(&rig.bus).value("pubsub_lane_consumer_paused", "consumer_id=c"),
            )
        };
        subscription.pause();
        assert_eq!(shown(), (true, 1.0));
        rig.a.publish_timeout(1, secs(2)).await.unwrap_err();
        assert_eq!(logs.at(tracing::Level::WARN)[0].field("paused"), "true");
        subscription.resume();
        assert_eq!(shown(), (false, 0.0));
    });
}
