//! Shutdown accounts for every accepted event, and leaves nobody waiting.

use std::sync::Arc;
use std::time::Duration;

use super::{A, B, Gate, KINDS, LaneKind, ROOMY, Rig};
use crate::bus::snapshot::{BusState, Operation};
use crate::bus::{FailureKind, PublishErrorKind, Publisher};
use crate::channel::models::harness::{Log, Task, check, check_each, idle_runtime, pairs, spawn};

const GRACES: [Duration; 2] = [Duration::ZERO, Duration::MAX];

/// Publishes two events, and gives those that were accepted.
fn publish_until_closed(publisher: &Publisher<u32>) -> Vec<u32> {
    let is_accepted = |&event: &u32| {
        let result = publisher.publish_blocking(event);
        let refusal = result.map_err(|error| (error.kind(), error.into_event()));
        assert!(refusal.is_ok() || refusal == Err((PublishErrorKind::Closed, event)));
        refusal.is_ok()
    };
    (1..=2).filter(is_accepted).collect()
}

#[test]
fn an_endless_grace_handles_all_that_was_accepted() {
    check_each(3, pairs(&KINDS, &[0, 1, ROOMY]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        let publishing = spawn(move || publish_until_closed(&publisher));

        assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean());
        assert_eq!(consumer.handled.entries(), publishing.join());
        assert_eq!(rig.failures.entries(), []);
    });
}

#[test]
fn a_zero_grace_handles_or_reports_all_that_was_accepted() {
    check_each(3, pairs(&KINDS, &[0, 1, ROOMY]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        let publishing = spawn(move || publish_until_closed(&publisher));

        let report = rig.bus.shutdown_blocking(Duration::ZERO);
        let abandoned = rig.reported(FailureKind::Abandoned);
        let accepted = publishing.join();
        loom::stop_exploring();
        consumer.subscription.cancel_blocking();

        // A call that was running when the grace ran out goes on, but counts as abandoned.
        let mut handled = consumer.handled.entries();
        handled.truncate(handled.len() - report.stuck_consumers().len());
        assert_eq!([&handled[..], &abandoned[..]].concat(), accepted);
        assert_eq!(report.abandoned(), abandoned.len() as u64);
        assert_eq!(report.is_clean(), abandoned.is_empty());

        let snapshot = rig.bus.snapshot();
        let counts = &snapshot.topic("a").unwrap().consumers[0].counts;
        assert_eq!(counts.get(Operation::Success), handled.len() as u64);
        assert_eq!(counts.total(), accepted.len() as u64);
    });
}

#[test]
fn a_drain_hands_a_waiting_publisher_its_event_back() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, 0);
        let ((_, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        rig.publish(&A, 1);
        let bus = rig.bus.clone();
        let shutdown = spawn(move || bus.shutdown_blocking(Duration::MAX));

        assert_eq!(publisher.publish_blocking(2).unwrap_err().into_event(), 2);
        calls.release(1);
        assert!(shutdown.join().is_clean());
    });
}

#[test]
fn a_drain_accepts_a_handlers_events_and_no_outsiders() {
    check_each(4, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (outsider, own_lane) = (rig.publisher(&A), rig.publisher(&A));
        let calls = Gate::default();
        let inside = calls.clone();
        let consumer = rig.handle(&A, move |event| {
            if event == 1 {
                inside.stop_at(1);
                own_lane.publish_blocking(2).unwrap();
                inside.stop_at(2);
            }
        });
        rig.publish(&A, 1);
        drop(rig);

        assert!(outsider.try_publish(8).is_err());
        calls.release(1);
        calls.wait_until_at(2);
        assert!(outsider.try_publish(9).is_err());
        calls.release(2);
        consumer.handled.wait_for(2);
    });
}

#[test]
fn a_drain_waits_for_events_on_both_sides_of_a_flush() {
    check_each(2, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        let flush = Task::waiting(rig.bus.flush());
        rig.publish(&A, 2);
        let shutdown = Task::waiting(rig.bus.shutdown(Duration::MAX));

        (1..=2).for_each(|event| calls.release(event));
        assert!(shutdown.finish().is_clean());
        assert_eq!(consumer.handled.entries(), [1, 2]);
        flush.finish().unwrap();
    });
}

#[test]
fn a_zero_grace_releases_a_flush_that_waits_for_a_stuck_call() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (_, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        let bus = rig.bus.clone();
        spawn(move || bus.shutdown_blocking(Duration::ZERO));

        rig.bus.flush_blocking().unwrap();
        assert_eq!(rig.failures.entries(), [(FailureKind::Abandoned, 1)]);
        calls.release(1);
    });
}

#[test]
fn a_zero_grace_releases_a_handler_that_waits_for_room() {
    check(3, || {
        let rig = Rig::two_lanes(LaneKind::Concurrent, 0);
        let (_unread, onward) = (rig.stream("unread"), rig.publisher(&A));
        let began = Log::default();
        let log = began.clone();
        let relay = rig.handle(&B, move |event| {
            log.push(event);
            let refused = onward.publish_blocking(event).unwrap_err();
            assert_eq!(refused.kind(), PublishErrorKind::Closed);
        });
        rig.publish(&B, 1);
        began.wait_for(1);

        rig.bus.shutdown_blocking(Duration::ZERO);
        relay.handled.wait_for(1);
    });
}

#[test]
fn a_zero_grace_interrupts_an_async_call_cancelled_or_not() {
    check_each(4, [false, true], |cancelled| {
        let runtime = idle_runtime();
        let rig = Rig::new(LaneKind::Blocking, ROOMY);
        let (subscription, began) = rig.hang_on(&runtime);
        rig.publish(&A, 1);
        began.wait_for(1);
        let _cancel = cancelled.then(|| Task::waiting(subscription.cancel()));

        let report = rig.bus.shutdown_blocking(Duration::ZERO);
        assert_eq!(report.stuck_consumers(), ["endless"]);
        assert_eq!(rig.failures.entries(), [(FailureKind::Abandoned, 1)]);
    });
}

#[test]
fn a_stream_yields_what_it_holds_and_then_ends() {
    check_each(3, GRACES, |grace| {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        let publishing = spawn(move || publish_until_closed(&publisher));
        let reading = spawn(move || Vec::from_iter(std::iter::from_fn(|| stream.recv_blocking())));

        assert!(rig.bus.shutdown_blocking(grace).is_clean());
        assert_eq!(reading.join(), publishing.join());
    });
}

#[test]
fn two_callers_get_one_report_by_the_earlier_deadline() {
    check_each(4, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (_, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        calls.wait_until_at(1);
        let bus = rig.bus.clone();
        let patient = spawn(move || bus.shutdown_blocking(Duration::MAX));

        let report = rig.bus.shutdown_blocking(Duration::ZERO);
        assert_eq!(patient.join(), report);
        assert_eq!(rig.failures.entries(), [(FailureKind::Abandoned, 1)]);

        loom::stop_exploring();
        calls.release(1);
        assert_eq!(rig.bus.shutdown_blocking(Duration::MAX), report);
        assert_eq!(rig.bus.snapshot().state, BusState::Stopped);
    });
}

#[test]
fn an_async_shutdown_keeps_its_deadline_when_cancelled() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (_, calls) = rig.hold(&A);
        rig.publish(&A, 1);

        drop(Task::start(rig.bus.shutdown(Duration::ZERO)));
        rig.failures.wait_for((FailureKind::Abandoned, 1));
        calls.release(1);
    });
}

#[test]
fn dropping_the_bus_drains_it() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        let closing = Task::waiting(rig.bus.closing());
        spawn(move || drop(rig));

        let accepted = publish_until_closed(&publisher);
        closing.finish();
        accepted.iter().for_each(|&event| consumer.handled.wait_for(event));
        assert_eq!(consumer.handled.entries(), accepted);
    });
}

#[test]
fn a_clean_shutdown_leaves_no_handler_that_raced_it() {
    check_each(4, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let state = Arc::new(());
        let (owned, consumer) = (Arc::clone(&state), rig.bus.consumer(&A, "late"));
        let handler = move |_: &u32| {
            let _ = &owned;
            Ok(())
        };
        let registering = spawn(move || consumer.handle(handler).is_ok());

        assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean());
        let was_dropped = Arc::strong_count(&state) == 1;
        let has_joined = registering.join();
        assert!(was_dropped || !has_joined);
    });
}

#[test]
fn a_cancel_that_races_the_end_of_the_grace_reports_each_delivery_once() {
    check(2, || {
        let rig = Rig::new(LaneKind::Blocking, ROOMY);
        let (_, calls) = rig.hold(&A);
        let second = rig.bus.consumer(&A, "second").handle(|_| Ok(())).unwrap();
        (1..=2).for_each(|event| rig.publish(&A, event));
        calls.wait_until_at(1);
        let cancel = spawn(move || second.cancel_blocking());

        rig.bus.shutdown_blocking(Duration::ZERO);
        loom::stop_exploring();
        calls.release(1);
        cancel.join();
        let mut abandoned = rig.reported(FailureKind::Abandoned);
        abandoned.sort_unstable();
        assert_eq!(abandoned, [1, 1, 2, 2]);
    });
}

#[test]
fn a_deadline_cuts_short_a_backoff_that_would_outlast_it() {
    check_each(2, KINDS, |kind| {
        let (rig, hour) = (Rig::new(kind, 1), Duration::from_secs(3600));
        let consumer = rig.bus.consumer(&A, "failing").retry(2, crate::Backoff::exponential(hour));
        consumer.handle(|_| Err("failed".into())).unwrap();

        rig.publish(&A, 1);
        assert_eq!(rig.bus.shutdown_blocking(hour / 2).abandoned(), 1);
        assert_eq!(rig.reported(FailureKind::Abandoned), [1]);
    });
}
