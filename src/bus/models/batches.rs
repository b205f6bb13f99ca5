//! A batch that waits to fill. Time stands still, so only an event, a flush or a drain ends the wait.

use std::time::Duration;

use super::{A, FailureKind, LaneKind, Rig, Subscription};
use crate::channel::models::harness::{Log, check, check_each};

fn record_batches(rig: &Rig, max_events: usize) -> (Subscription, Log<u32>) {
    let handled = Log::default();
    let log = handled.clone();
    let handler = move |batch: &[u32]| {
        batch.iter().for_each(|&event| log.push(event));
        Ok(())
    };
    (
        rig.bus.consumer(&A, "batches").batch(max_events, Duration::MAX).handle(handler).unwrap(),
        handled,
    )
}

#[test]
fn a_batch_that_is_larger_than_its_queue_fills() {
    check_each(3, [0, 1], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let (_, handled) = record_batches(&rig, 2);
        (1..=2).for_each(|event| rig.publish(&A, event));
        handled.wait_for(2);
        rig.finish();
    });
}

#[test]
fn a_flush_or_a_drain_cuts_a_batchs_wait_short() {
    check_each(3, [false, true], |flushes| {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (_, handled) = record_batches(&rig, 2);
        rig.publish(&A, 1);
        match flushes {
            true => rig.bus.flush_blocking().unwrap(),
            false => assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean()),
        }
        assert_eq!(handled.entries(), [1]);
        rig.finish();
    });
}

#[test]
fn each_event_is_handled_or_reported_once_whenever_a_cancel_comes() {
    check(3, || {
        let rig = Rig::new(LaneKind::Concurrent, 2);
        let (subscription, handled) = record_batches(&rig, 2);
        (1..=2).for_each(|event| rig.publish(&A, event));
        subscription.cancel_blocking();
        let mut all = [handled.entries(), rig.reported(FailureKind::Abandoned)].concat();
        all.sort();
        assert_eq!(all, [1, 2]);
        rig.finish();
    });
}

#[test]
fn a_batch_that_is_due_during_a_pause_goes_at_the_resume() {
    check(3, || {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (subscription, handled) = record_batches(&rig, 1);
        rig.publish(&A, 1);
        subscription.pause();
        subscription.resume();
        handled.wait_for(1);
        rig.finish();
    });
}
