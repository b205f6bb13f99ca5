//! A flush waits for earlier events and what follows from them, and for nothing else.

use super::{A, B, Gate, KINDS, Lane, LaneKind, ROOMY, Rig, Topic};
use crate::bus::FailureKind;
use crate::channel::models::harness::{Task, check, check_each, spawn};

/// A topic whose every event replaces a waiting one.
const LATEST: Topic<u32> = Topic::new("latest");

/// A lane that carries [`A`] and [`LATEST`].
fn mixed_lane() -> Lane {
    let lane = Lane::blocking("mixed").topic(&A);
    lane.topic(LATEST.coalesce_by(|_| ())).capacity(ROOMY)
}

#[test]
fn each_flush_covers_what_was_accepted_before_it() {
    check_each(2, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let consumer = rig.record(&A);
        let (bus, publisher) = (rig.bus.clone(), rig.publisher(&A));
        let handled = consumer.handled.clone();
        let rival = spawn(move || {
            publisher.publish_blocking(2).unwrap();
            bus.flush_blocking().unwrap();
            assert!(handled.entries().contains(&2));
        });

        rig.publish(&A, 1);
        Task::start(rig.bus.flush()).finish().unwrap();
        assert!(consumer.handled.entries().contains(&1));
        rival.join();
        rig.finish();
    });
}

#[test]
fn a_flush_covers_what_a_handler_publishes_in_turn() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::two_lanes(kind, ROOMY);
        let (last, onward) = (rig.record(&B), rig.publisher(&B));
        rig.handle(&A, move |_| {
            (2..=3).for_each(|event| onward.publish_blocking(event).unwrap());
        });

        rig.publish(&A, 1);
        rig.bus.flush_blocking().unwrap();
        assert_eq!(last.handled.entries(), [2, 3]);
        rig.finish();
    });
}

#[test]
fn a_flush_does_not_wait_for_later_events() {
    check_each(4, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (_, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        let first = Task::waiting(rig.bus.flush());
        rig.publish(&A, 2);

        calls.release(1);
        first.finish().unwrap();
        let second = Task::waiting(rig.bus.flush());
        calls.release(2);
        second.finish().unwrap();
        rig.finish();
    });
}

#[test]
fn a_flush_covers_the_failure_hook() {
    check(5, || {
        let rig = Rig::with([Lane::concurrent("a").topic(&A)]);
        let stream = rig.stream("unread");
        rig.publish(&A, 1);
        let dropping = spawn(move || drop(stream));

        let has_left = rig.bus.snapshot().topic("a").unwrap().consumers.is_empty();
        rig.bus.flush_blocking().unwrap();
        assert!(!has_left || rig.reported(FailureKind::Abandoned) == [1]);
        dropping.join();
        rig.finish();
    });
}

#[test]
fn a_flush_waits_for_a_replacement_but_not_for_the_event_after_it() {
    check(4, || {
        let rig = Rig::with([mixed_lane()]);
        let ((_, calls), _) = (rig.hold(&A), rig.record(&LATEST));
        rig.publish(&A, 1);
        rig.publish(&LATEST, 2);
        let first = Task::waiting(rig.bus.flush());
        rig.publish(&LATEST, 3);
        rig.publish(&A, 4);

        calls.release(1);
        first.finish().unwrap();
        let second = Task::waiting(rig.bus.flush());
        calls.release(4);
        second.finish().unwrap();
        rig.finish();
    });
}

/// Has a handler on the lane of [`B`] publish to each of `topics` in turn, in the bus's first
/// epoch. It stops before each publish and after the last, at points numbered from 0.
fn relay_in_first_epoch(rig: &Rig, topics: &[Topic<u32>]) -> Gate {
    let publishers: Vec<_> = topics.iter().map(|topic| rig.publisher(topic)).collect();
    let steps = Gate::default();
    let inside = steps.clone();
    rig.handle(&B, move |event| {
        inside.stop_at(0);
        for (point, publisher) in (1..).zip(&publishers) {
            publisher.publish_blocking(event).unwrap();
            inside.stop_at(point);
        }
    });
    rig.publish(&B, 9);
    steps
}

#[test]
fn a_flush_covers_a_handlers_events_behind_later_ones() {
    check(2, || {
        let rig = Rig::with([mixed_lane(), Lane::blocking("relay").topic(&B)]);
        let ((consumer, calls), _) = (rig.hold(&A), rig.record(&LATEST));
        let relay = relay_in_first_epoch(&rig, &[LATEST, A]);
        let flush = Task::waiting(rig.bus.flush());
        rig.publish(&A, 1);
        rig.publish(&LATEST, 2);
        rig.publish(&A, 3);

        // The relay's event replaces 2, so its epoch ends here while the worker still has 3.
        relay.release(0);
        relay.wait_until_at(1);
        calls.release(1);
        calls.wait_until_at(3);

        (1..=2).for_each(|point| relay.release(point));
        [3, 9].into_iter().for_each(|event| calls.release(event));
        flush.finish().unwrap();
        assert_eq!(consumer.handled.entries(), [1, 3, 9]);
        rig.finish();
    });
}

#[test]
fn a_flush_waits_for_a_handlers_replacement_but_not_for_the_event_after_it() {
    check(2, || {
        let rig = Rig::with([mixed_lane(), Lane::blocking("relay").topic(&B)]);
        let ((_, calls), _) = (rig.hold(&A), rig.record(&LATEST));
        let relay = relay_in_first_epoch(&rig, &[LATEST]);
        rig.publish(&A, 1);
        let first = Task::waiting(rig.bus.flush());
        rig.publish(&LATEST, 2);
        (0..=1).for_each(|point| relay.release(point));
        relay.wait_until_at(1);
        rig.publish(&A, 3);

        calls.release(1);
        first.finish().unwrap();
        let second = Task::waiting(rig.bus.flush());
        calls.release(3);
        second.finish().unwrap();
        rig.finish();
    });
}

#[test]
fn a_cancel_ends_a_flush_that_waits_behind_a_later_call() {
    check(2, || {
        let rig = Rig::with([mixed_lane(), Lane::blocking("relay").topic(&B)]);
        let ((_, calls), cancelled) = (rig.hold(&A), rig.record(&LATEST));
        let relay = relay_in_first_epoch(&rig, &[LATEST]);
        let flush = Task::waiting(rig.bus.flush());
        rig.publish(&A, 1);
        (0..=1).for_each(|point| relay.release(point));
        relay.wait_until_at(1);

        cancelled.subscription.cancel_blocking();
        flush.finish().unwrap();
        assert_eq!(rig.reported(FailureKind::Abandoned), [9]);
        calls.release(1);
        rig.finish();
    });
}

#[test]
fn a_worker_that_has_later_events_in_line_still_ends_a_flush() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (_, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        let first = Task::waiting(rig.bus.flush());
        rig.publish(&A, 2);
        let second = Task::waiting(rig.bus.flush());

        calls.release(1);
        first.finish().unwrap();
        calls.release(2);
        second.finish().unwrap();
        rig.finish();
    });
}

#[test]
fn a_flush_waits_for_a_handlers_event_that_follows_an_outsiders() {
    check(2, || {
        let rig = Rig::two_lanes(LaneKind::Blocking, ROOMY);
        let (consumer, calls) = rig.hold(&A);
        let relay = relay_in_first_epoch(&rig, &[A]);
        let mut flush = Task::waiting(rig.bus.flush());
        (1..=2).for_each(|event| rig.publish(&A, event));

        (0..=1).for_each(|point| relay.release(point));
        (1..=2).for_each(|event| calls.release(event));
        calls.wait_until_at(9);
        assert!(!flush.poll());
        calls.release(9);
        flush.finish().unwrap();
        assert_eq!(consumer.handled.entries(), [1, 2, 9]);
        rig.finish();
    });
}
