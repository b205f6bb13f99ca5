//! A consumer's workers take turns to lead, and keep each key's events in order.

use std::sync::Arc;
use std::time::Duration;

use super::{A, FailureKind, Gate, LaneKind, ROOMY, Rig, Subscription, key};
use crate::channel::block_on;
use crate::channel::models::harness::{
    Log, check, check_each, idle_runtime, spawn, with_large_stack,
};
use crate::sync;

/// Registers a consumer with two threads, which orders its events by [`key`].
fn keyed_pair(rig: &Rig, call: impl Fn(u32) + Send + Sync + 'static) -> Subscription {
    let consumer = rig.bus.consumer(&A, "pair").concurrency(2).ordered_by(key);
    let handler = move |&event: &u32| {
        call(event);
        Ok(())
    };
    consumer.handle_parallel(handler).unwrap()
}

#[test]
fn the_events_of_one_key_run_one_at_a_time_and_in_order() {
    check_each(2, [0, 1, ROOMY], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let steps = Log::default();
        let log = steps.clone();
        keyed_pair(&rig, move |event| {
            log.push(("began", event));
            log.push(("ended", event));
        });

        (10..=11).for_each(|event| rig.publish(&A, event));
        steps.wait_for(("ended", 11));
        assert_eq!(steps.entries(), [("began", 10), ("ended", 10), ("began", 11), ("ended", 11)]);
        rig.finish();
    });
}

#[test]
fn another_key_goes_past_one_that_is_held() {
    check(2, || {
        let rig = Rig::new(LaneKind::Concurrent, 2);
        let calls = Gate::default();
        let inside = calls.clone();
        [11, 20].into_iter().for_each(|event| calls.release(event));
        keyed_pair(&rig, move |event| inside.stop_at(event));

        [10, 11, 20].into_iter().for_each(|event| rig.publish(&A, event));
        calls.wait_until_at(20);
        assert!(!calls.reached.entries().contains(&11));
        calls.release(10);
        calls.wait_until_at(11);
        rig.finish();
    });
}

#[test]
fn every_worker_exits_at_a_shutdown_or_a_cancel() {
    check_each(2, [false, true], |by_cancel| {
        let rig = Rig::new(LaneKind::Concurrent, ROOMY);
        let handled = Arc::new(Log::default());
        let log = Arc::clone(&handled);
        let subscription = keyed_pair(&rig, move |event| log.push(event));
        (10..=11).for_each(|event| rig.publish(&A, event));

        if by_cancel {
            subscription.cancel_blocking();
        } else {
            assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean());
        }
        assert_eq!(Arc::strong_count(&handled), 1, "the handler has not been dropped");
        let abandoned = rig.reported(FailureKind::Abandoned);
        assert!(by_cancel || abandoned.is_empty());
        assert_eq!([handled.entries(), abandoned].concat(), [10, 11]);
        rig.finish();
    });
}

#[test]
fn a_leader_that_steps_down_wakes_a_follower() {
    check(1, || {
        let rig = Rig::new(LaneKind::Concurrent, ROOMY);
        let began = Log::default();
        let log = began.clone();
        let meet = move |&event: &u32| {
            log.push(event);
            log.wait_for(3);
            Ok(())
        };
        rig.bus.consumer(&A, "trio").concurrency(3).handle_parallel(meet).unwrap();

        (1..=3).for_each(|event| rig.publish(&A, event));
        began.wait_for(3);
        rig.finish();
    });
}

/// tokio runs both tasks on the model's one thread, so there is only one order of events.
#[test]
fn an_async_leader_steps_down_before_its_future_ends() {
    check(2, || {
        with_large_stack(|| {
            let (runtime, rig) = (idle_runtime(), Rig::new(LaneKind::Concurrent, ROOMY));
            let began = Log::default();
            let log = began.clone();
            let endless = move |event| {
                log.push(event);
                std::future::pending()
            };
            let entered = runtime.enter();
            rig.bus.consumer(&A, "pair").concurrency(2).handle_async(endless).unwrap();
            drop(entered);

            for event in 1..=2 {
                runtime.block_on(tokio::task::yield_now());
                rig.publish(&A, event);
            }
            runtime.block_on(tokio::task::yield_now());
            assert_eq!(began.entries(), [1, 2]);
        })
    });
}

#[test]
fn a_publisher_and_an_async_worker_wake_each_other() {
    check_each(3, [0, 1], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let handled = Log::default();
        let log = handled.clone();
        let record = move |event| {
            log.push(event);
            std::future::ready(Ok(()))
        };
        let consumer = rig.bus.consumer(&A, "task");
        let (_, task) = sync::intercept_task(|| consumer.handle_async(record).unwrap());
        let worker = spawn(move || block_on(task));

        (1..=3).for_each(|event| rig.publish(&A, event));
        handled.wait_for(3);
        assert_eq!(handled.entries(), [1, 2, 3]);
        rig.finish();
        worker.join();
    });
}
