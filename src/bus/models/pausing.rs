//! A worker or a retry that waits out a pause is woken by whatever ends that.

use std::time::Duration;

use super::{A, B, FailureKind, KINDS, LaneKind, Overflow, Rig, lane};
use crate::Backoff;
use crate::channel::models::harness::{Log, check, check_each, pairs, spawn};

#[test]
fn a_resume_wakes_the_worker_and_a_waiting_publisher() {
    check_each(3, pairs(&KINDS, &[0, 1]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        consumer.subscription.pause();
        let publishing = spawn(move || publisher.publish_blocking(1).unwrap());

        assert!(consumer.handled.entries().is_empty());
        consumer.subscription.resume();
        consumer.handled.wait_for(1);
        publishing.join();
        rig.finish();
    });
}

#[test]
fn a_drain_or_a_cancel_abandons_what_a_paused_consumer_is_owed() {
    check_each(3, pairs(&KINDS, &[false, true]), |(kind, cancels)| {
        let rig = Rig::new(kind, 1);
        let consumer = rig.record(&A);
        consumer.subscription.pause();
        rig.publish(&A, 1);

        if cancels {
            consumer.subscription.cancel_blocking();
        }
        assert_eq!(rig.bus.shutdown_blocking(Duration::MAX).abandoned(), u64::from(!cancels));
        assert_eq!(
            (rig.reported(FailureKind::Abandoned), consumer.handled.entries()),
            (vec![1], vec![])
        );
    });
}

#[test]
fn a_pause_and_a_drain_cut_a_backoff_short_in_either_order() {
    check(3, || {
        let (rig, attempts) = (Rig::new(LaneKind::Concurrent, 1), Log::default());
        let log = attempts.clone();
        let failing = move |&event: &u32| {
            log.push(event);
            Err("failed".into())
        };
        let consumer =
            rig.bus.consumer(&A, "failing").retry(2, Backoff::exponential(Duration::from_secs(1)));
        let subscription = consumer.handle(failing).unwrap();
        rig.publish(&A, 1);
        attempts.wait_for(1);
        spawn(move || subscription.pause());

        assert_eq!(rig.bus.shutdown_blocking(Duration::MAX).abandoned(), 1);
    });
}

#[test]
fn a_lane_goes_on_when_the_event_that_stopped_it_is_dropped() {
    check(3, || {
        let rig = Rig::with([lane(LaneKind::Blocking, "lane", 1)
            .overflow(Overflow::DropOldest)
            .topic(&A)
            .topic(&B)]);
        let (paused, other) = (rig.record(&A), rig.record(&B));
        paused.subscription.pause();
        rig.publish(&A, 1);
        rig.publish(&B, 2);
        other.handled.wait_for(2);
        rig.finish();
    });
}
