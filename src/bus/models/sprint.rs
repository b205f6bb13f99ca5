//! A worker's sprint through a backlog cannot be told from the long way.

use std::time::Duration;

use super::{A, B, Consumer, KINDS, LaneKind, ROOMY, Rig, lane};
use crate::bus::{FailureKind, Topic};
use crate::channel::block_on;
use crate::channel::models::harness::{Log, Task, check, check_each};

/// Registers a consumer of [`A`], and has it stuck while `fill` builds a backlog behind event 0.
fn behind_a_backlog<R>(rig: &Rig, fill: impl FnOnce() -> R) -> (Consumer, R) {
    let start = Log::default();
    let inside = start.clone();
    let consumer = rig.handle(&A, move |_| inside.wait_for(()));
    rig.publish(&A, 0);
    let filled = fill();
    start.push(());
    (consumer, filled)
}

#[test]
fn a_cancel_recalls_a_sprint() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, ()) = behind_a_backlog(&rig, || (1..=2).for_each(|n| rig.publish(&A, n)));

        consumer.subscription.cancel_blocking();
        let abandoned = rig.reported(FailureKind::Abandoned);
        assert_eq!([consumer.handled.entries(), abandoned].concat(), [0, 1, 2]);
        rig.finish();
    });
}

#[test]
fn a_deadline_recalls_a_sprint() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, ()) = behind_a_backlog(&rig, || (1..=2).for_each(|n| rig.publish(&A, n)));

        let report = rig.bus.shutdown_blocking(Duration::ZERO);
        loom::stop_exploring();
        consumer.subscription.cancel_blocking();
        let mut handled = consumer.handled.entries();
        handled.truncate(handled.len() - report.stuck_consumers().len());
        let abandoned = rig.reported(FailureKind::Abandoned);
        assert_eq!([handled, abandoned].concat(), [0, 1, 2]);
    });
}

/// A lane whose backlog goes from [`A`] to [`B`] and back, with a consumer of each.
fn across_two_topics() -> (Rig, [Consumer; 2]) {
    let rig = Rig::with([lane(LaneKind::Blocking, "both", ROOMY).topic(&A).topic(&B)]);
    let (of_a, of_b) = behind_a_backlog(&rig, || {
        let of_b = rig.record(&B);
        rig.publish(&A, 1);
        rig.publish(&B, 2);
        rig.publish(&A, 3);
        of_b
    });
    (rig, [of_a, of_b])
}

#[test]
fn a_cancel_recalls_a_sprint_across_topics() {
    check(3, || {
        let (rig, [of_a, of_b]) = across_two_topics();

        of_b.subscription.cancel_blocking();
        of_a.handled.wait_for(3);
        assert_eq!(of_a.handled.entries(), [0, 1, 3]);
        assert_eq!([of_b.handled.entries(), rig.reported(FailureKind::Abandoned)].concat(), [2]);
        rig.finish();
    });
}

#[test]
fn a_sprint_across_topics_counts_each_call_at_its_own_table() {
    check(3, || {
        let (rig, _consumers) = across_two_topics();
        let books = |topic| {
            let snapshot = rig.bus.snapshot();
            let consumer = &snapshot.topic(topic).unwrap().consumers[0];
            consumer.counts.total() + consumer.running_calls as u64
        };

        assert!(books("b") <= 1);
        rig.bus.flush_blocking().unwrap();
        assert_eq!((books("a"), books("b")), (3, 1));
        rig.finish();
    });
}

#[test]
fn a_sprint_stops_for_another_type() {
    const TEXT: Topic<char> = Topic::new("text");

    check(3, || {
        let rig = Rig::with([lane(LaneKind::Blocking, "both", ROOMY).topic(&A).topic(&TEXT)]);
        let (consumer, ()) = behind_a_backlog(&rig, || {
            rig.bus.consumer(&TEXT, "reader").handle(|_| Ok(())).unwrap();
            rig.publish(&A, 1);
            rig.bus.publisher(&TEXT).unwrap().publish_blocking('2').unwrap();
            rig.publish(&A, 3);
        });

        consumer.handled.wait_for(3);
        let snapshot = rig.bus.snapshot();
        assert_eq!(snapshot.topic("text").unwrap().consumers[0].counts.total(), 1);
        rig.finish();
    });
}

#[test]
fn a_sprint_heeds_a_new_audience_and_a_receipt() {
    check(3, || {
        let rig = Rig::new(LaneKind::Blocking, ROOMY);
        let late = Log::default();
        let log = late.clone();
        let (_, receipt) = behind_a_backlog(&rig, || {
            rig.publish(&A, 1);
            let handler = move |&event: &u32| {
                log.push(event);
                (event != 3).then_some(()).ok_or("failed".into())
            };
            rig.bus.consumer(&A, "late").handle(handler).unwrap();
            rig.publish(&A, 2);
            block_on(rig.publisher(&A).publish_tracked(3)).unwrap()
        });

        assert_eq!(Task::start(receipt).finish(), Err(FailureKind::Error));
        assert_eq!(late.entries(), [2, 3]);
        rig.finish();
    });
}
