//! A component's task, which waits for two queues and for its orders at once.

use std::time::Duration;

use super::{A, B, Bus, FailureKind, LaneKind, Publisher, Rig, Subscription, lane};
use crate::channel::block_on;
use crate::channel::models::harness::{
    Log, Task, check, check_each, spawn_with_large_stack, with_large_stack,
};
use crate::error::HandlerError;
use crate::sync;

const FINISHED: u32 = 0;

async fn record(calls: &mut Log<u32>, &event: &u32) -> Result<(), HandlerError> {
    calls.push(event);
    Ok(())
}

async fn finish(calls: &mut Log<u32>) -> Result<(), HandlerError> {
    record(calls, &FINISHED).await
}

/// Its task runs on a thread of its own.
fn start(capacity: usize) -> (Rig, Subscription, Log<u32>) {
    let (rig, calls) = (
        Rig::with([lane(LaneKind::Concurrent, "lane", capacity).topic(&A).topic(&B)]),
        Log::default(),
    );
    let component = rig
        .bus
        .component("c", calls.clone())
        .on(&A, record)
        .on_urgent(&B, record)
        .on_finish(finish);
    let (subscription, task) = sync::intercept_task(|| component.start().unwrap());
    spawn_with_large_stack(move || block_on(task));
    (rig, subscription, calls)
}

#[test]
fn an_event_in_either_queue_wakes_it() {
    check_each(3, [0, 1], |capacity| {
        with_large_stack(move || {
            let (rig, _, calls) = start(capacity);
            rig.publish(&A, 1);
            rig.publish(&B, 2);
            [1, 2].into_iter().for_each(|event| calls.wait_for(event));
            rig.finish();
        });
    });
}

#[test]
fn a_resume_wakes_it_however_short_the_pause() {
    check(3, || {
        with_large_stack(|| {
            let (rig, subscription, calls) = start(1);
            rig.publish(&A, 1);
            subscription.pause();
            subscription.resume();
            calls.wait_for(1);
            rig.finish();
        });
    });
}

#[test]
fn it_finishes_once_after_its_last_event_at_a_drain_or_a_cancel() {
    check_each(3, [false, true], |cancels| {
        with_large_stack(move || {
            let (rig, subscription, calls) = start(1);
            rig.publish(&A, 1);
            match cancels {
                true => subscription.cancel_blocking(),
                false => assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean()),
            }
            let abandoned = rig.reported(FailureKind::Abandoned);
            assert_eq!([abandoned, calls.entries()].concat(), [1, FINISHED]);
            rig.finish();
        });
    });
}

#[test]
fn what_it_publishes_as_it_finishes_is_drained_though_a_cancel_races_the_shutdown() {
    async fn report(onward: &mut Publisher<u32>) -> Result<(), HandlerError> {
        Ok(onward.publish_blocking(1)?)
    }

    check(2, || {
        with_large_stack(|| {
            let rig = Rig::new(LaneKind::Concurrent, 1);
            let (sink, component) =
                (rig.record(&A), rig.bus.component("c", rig.publisher(&A)).on_finish(report));
            let (subscription, task) = sync::intercept_task(|| component.start().unwrap());
            spawn_with_large_stack(move || block_on(task));
            drop(Task::start(subscription.cancel()));

            assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean());
            assert_eq!(sink.handled.entries(), [1]);
        });
    });
}

#[test]
fn a_zero_grace_ends_its_task_in_the_middle_of_a_job() {
    async fn hang(calls: &mut Log<u32>) -> Result<(), HandlerError> {
        finish(calls).await?;
        std::future::pending().await
    }

    check(3, || {
        with_large_stack(|| {
            let lane = lane(LaneKind::Concurrent, "lane", 1).topic(&A);
            let (bus, calls) = (Bus::builder().lane(lane).build().unwrap(), Log::default());
            let component = bus.component("c", calls.clone()).on_finish(hang);
            let (subscription, task) = sync::intercept_task(|| component.start().unwrap());
            spawn_with_large_stack(move || block_on(task));
            let cancel = Task::waiting(subscription.cancel());
            calls.wait_for(FINISHED);

            assert!(!bus.shutdown_blocking(Duration::ZERO).is_clean());
            cancel.finish();
        });
    });
}
