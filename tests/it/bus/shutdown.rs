//! The drain, its deadline and its report.

use std::sync::Arc;

use lanebus::FailureKind::Abandoned;
use lanebus::PublishErrorKind::Closed;
use lanebus::snapshot::{BusState, Operation};
use lanebus::{Bus, Lane};
use tokio::time::{Instant, sleep};

use crate::support::{
    A, AGES, B, Gate, OnDrop, Rig, Seen, millis, on_both_lanes, paused, secs, waiting, watched,
};

/// A bus whose one consumer is in a call that never ends.
fn hanging() -> Rig {
    let rig = Rig::new(Lane::concurrent("lane"));
    rig.consumer("hanging").handle_async(|_| std::future::pending()).unwrap();
    rig.publish([1]);
    rig
}

#[test]
fn shutdown_returns_after_the_running_call_and_the_five_that_wait() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, seen, _) = rig.stick();
        rig.publish(1..=5);
        let shutdown = waiting(rig.bus.shutdown(AGES));
        gate.open();
        let report = shutdown.await;
        assert_eq!(seen.all(), [0, 1, 2, 3, 4, 5]);
        assert_eq!(report.to_string(), "clean, 0 abandoned, 0 unread");
    });
}

#[test]
fn outside_publishers_are_refused_at_once_and_waiting_ones_get_their_event_back() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(0));
        let (gate, ..) = rig.stick();
        let (held_up, closing) = (waiting(rig.a.publish(1)), waiting(rig.bus.closing()));
        let shutdown = waiting(rig.bus.shutdown(AGES));

        closing.await;
        let error = held_up.await.unwrap_err();
        assert_eq!((error.kind(), error.into_event()), (Closed, 1));
        assert_eq!(rig.a.try_publish(2).unwrap_err().kind(), Closed);
        assert_eq!(rig.bus.snapshot().state, BusState::Draining);
        gate.open();
        assert!(shutdown.await.is_clean());
    });
}

#[test]
fn the_drain_accepts_what_handlers_publish_even_to_a_lane_that_was_idle() {
    on_both_lanes(async |lane| {
        let source = Lane::blocking("source").topic(&B);
        let rig = Rig::build(Bus::builder().lane(lane.topic(&A)).lane(source));
        let (seen, gate) = (rig.record("sink"), Gate::default());
        let (stop, next) = (gate.clone(), rig.a.clone());
        let relay = move |&n: &u32| {
            stop.pass();
            Ok(next.publish_blocking(n)?)
        };
        rig.bus.consumer(&B, "relay").handle(relay).unwrap();
        rig.bus.publisher(&B).unwrap().try_publish(7).unwrap();

        let shutdown = waiting(rig.bus.shutdown(AGES));
        gate.open();
        assert!(shutdown.await.is_clean());
        assert_eq!(seen.all(), [7]);
    });
}

#[test]
fn at_the_deadline_async_calls_are_cancelled_and_shutdown_returns_on_time() {
    paused(async {
        let (rig, start, call) = (Rig::new(Lane::concurrent("lane")), Instant::now(), Arc::new(()));
        let weak = Arc::downgrade(&call);
        let handler = move |_| {
            let held = weak.upgrade();
            async move {
                let _held = held;
                std::future::pending().await
            }
        };
        rig.consumer("slow").handle_async(handler).unwrap();
        rig.publish([1, 2]);

        let report = rig.bus.shutdown(secs(30)).await;
        assert_eq!((start.elapsed(), Arc::strong_count(&call)), (secs(30), 1));
        assert_eq!(report.to_string(), r#"not clean, 2 abandoned, 0 unread, stuck: ["slow"]"#);
        assert_eq!(rig.failures(), [(Abandoned, 1), (Abandoned, 2)]);
    });
}

#[test]
fn a_stuck_thread_is_left_behind_and_its_late_result_is_not_counted_again() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, seen, subscription) = rig.stick();
        rig.publish([1]);
        let report = rig.bus.shutdown_blocking(millis(10));
        assert_eq!((report.is_clean(), report.abandoned()), (false, 2));
        assert_eq!(report.stuck_consumers(), ["stuck"]);

        gate.open();
        subscription.cancel().await;
        assert_eq!((seen.all(), rig.failures()), (vec![0], vec![(Abandoned, 0), (Abandoned, 1)]));
        assert_eq!(rig.books("stuck").counts.total(), 2);
    });
}

#[test]
fn abandoned_counts_each_event_for_each_consumer_that_had_not_had_it() {
    watched(|| {
        let (rig, gate) = (Rig::new(Lane::blocking("lane")), Gate::default());
        rig.record("before");
        rig.consumer("stuck").handle(gate.handler(&Seen::new())).unwrap();
        rig.record("after");
        rig.publish([1, 2]);
        gate.wait_for(1);

        assert_eq!(rig.bus.shutdown_blocking(secs(0)).abandoned(), 5);
        let counts = ["before", "stuck", "after"].map(|name| rig.count(name, Operation::Abandoned));
        assert_eq!((counts, rig.failures().len()), ([1, 2, 2], 5));
        gate.open();
    });
}

#[test]
fn an_idle_consumer_of_a_stuck_lane_can_be_cancelled_after_shutdown() {
    watched(|| {
        let rig = Rig::new(Lane::blocking("lane"));
        let idle = rig.bus.consumer(&B, "idle").handle(|_| Ok(())).unwrap();
        let (gate, ..) = rig.stick();
        assert_eq!(rig.bus.shutdown_blocking(secs(0)).stuck_consumers(), ["stuck"]);
        idle.cancel_blocking();
        gate.open();
    });
}

#[test]
fn with_several_callers_the_earliest_deadline_wins_and_all_get_one_report() {
    paused(async {
        let (rig, start) = (hanging(), Instant::now());
        let bus = &rig.bus;
        let reports =
            tokio::join!(bus.shutdown(AGES), bus.shutdown(secs(5)), bus.shutdown(secs(9)));
        assert_eq!((start.elapsed(), reports.0.abandoned()), (secs(5), 1));
        assert_eq!([&reports.1, &reports.2, &bus.shutdown(AGES).await], [&reports.0; 3]);
    });
}

#[test]
fn no_caller_returns_while_another_is_still_telling_the_hook() {
    paused(async {
        let gate = Gate::default();
        let (in_hook, lane) = (gate.clone(), Lane::concurrent("lane").topic(&A));
        let rig = Rig::build(Bus::builder().lane(lane).on_failure(move |_| in_hook.pass()));
        rig.consumer("hanging").handle_async(|_| std::future::pending()).unwrap();
        rig.publish([1, 2]);
        let bus = rig.bus.clone();
        std::thread::spawn(move || bus.shutdown_blocking(secs(0)));
        gate.wait_for(1);

        let mut second = Box::pin(rig.bus.shutdown(secs(1)));
        tokio::time::timeout(AGES, &mut second).await.unwrap_err();
        gate.open();
        assert_eq!((second.await.abandoned(), rig.failures().len()), (2, 2));
    });
}

#[test]
fn dropping_the_future_stops_neither_the_drain_nor_the_deadline() {
    paused(async {
        let rig = hanging();
        drop(waiting(rig.bus.shutdown(secs(5))));
        sleep(secs(4)).await;
        assert_eq!(rig.failures(), []);
        sleep(secs(2)).await;
        assert_eq!(rig.failures(), [(Abandoned, 1)]);
    });
}

#[test]
fn from_a_handler_shutdown_starts_the_drain_and_returns_at_once_not_clean() {
    on_both_lanes(async |lane| {
        let (rig, clean) = (Rig::new(lane), Seen::new());
        let (bus, record) = (rig.bus.downgrade(), clean.handler());
        let handler =
            move |_: &u32| record(&bus.upgrade().unwrap().shutdown_blocking(AGES).is_clean());
        rig.consumer("c").handle(handler).unwrap();
        rig.publish([1]);
        rig.bus.closing().await;
        assert!(rig.bus.shutdown(AGES).await.is_clean());
        assert_eq!(clean.all(), [false]);
    });
}

#[test]
fn after_a_clean_shutdown_every_handler_and_filter_has_been_dropped() {
    on_both_lanes(async |lane| {
        let (rig, owned) = (Rig::new(lane), Arc::new(Seen::new()));
        let [in_sync, in_async, in_filter] = [(); 3].map(|()| Arc::clone(&owned));
        let _kept = rig.consumer("sync").handle(move |n| in_sync.handler()(n)).unwrap();
        let consumer = rig.consumer("async").filter(move |_| in_filter.all().len() < 9);
        consumer.handle_async(move |n| in_async.async_handler()(n)).unwrap();
        rig.publish([1]);
        assert!(rig.bus.shutdown(std::time::Duration::MAX).await.is_clean());
        assert_eq!((owned.all(), Arc::strong_count(&owned)), (vec![1, 1], 1));
    });
}

#[test]
fn dropping_the_last_bus_drains_in_the_background_whatever_publishers_are_left() {
    on_both_lanes(async |lane| {
        let (rig, dropped) = (Rig::new(lane), Seen::new());
        let (gate, seen, _) = rig.stick();
        let record = dropped.clone();
        let owned = (rig.a.clone(), OnDrop(move || record.push(())));
        let other = rig.consumer("other").handle(move |_| {
            let _ = &owned;
            Ok(())
        });
        other.unwrap();
        rig.publish([1, 2]);

        let (weak, closing) = (rig.bus.downgrade(), rig.bus.closing());
        drop(rig.bus);
        closing.await;
        assert!(weak.upgrade().is_none());
        assert_eq!(rig.a.try_publish(3).unwrap_err().kind(), Closed);
        gate.open();
        assert_eq!(seen.wait_for(3), [0, 1, 2]);
        dropped.wait_for(1);
    });
}
