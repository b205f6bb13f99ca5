//! A new event replaces a waiting one with its key, whatever the worker is doing.

use super::{A, KINDS, LaneKind, ROOMY, Rig, key, lane};
use crate::bus::snapshot::Operation;
use crate::channel::models::harness::{Task, check, check_each, pairs, spawn};

fn coalescing(kind: LaneKind, capacity: usize) -> Rig {
    Rig::with([lane(kind, "a", capacity).topic(A.coalesce_by(key))])
}

#[test]
fn the_last_value_arrives_and_none_arrives_twice() {
    check_each(3, pairs(&KINDS, &[0, 1, ROOMY]), |(kind, capacity)| {
        let rig = coalescing(kind, capacity);
        let consumer = rig.record(&A);
        (10..=12).for_each(|event| rig.publish(&A, event));

        consumer.handled.wait_for(12);
        let handled = consumer.handled.entries();
        assert!(handled.is_sorted_by(|earlier, later| earlier < later), "handled {handled:?}");
        let counted = rig.finish_and_count([Operation::Success, Operation::Coalesced]);
        assert_eq!(counted, [handled.len(), 3 - handled.len()]);
    });
}

#[test]
fn a_flush_covers_an_event_or_its_replacement() {
    check_each(3, KINDS, |kind| {
        let rig = coalescing(kind, ROOMY);
        let consumer = rig.record(&A);
        rig.publish(&A, 10);
        let flush = Task::start(rig.bus.flush());
        rig.publish(&A, 11);

        flush.finish().unwrap();
        assert_ne!(consumer.handled.entries(), []);
        consumer.handled.wait_for(11);
        rig.finish();
    });
}

#[test]
fn a_waiting_publisher_goes_on_once_its_key_is_waiting() {
    check_each(3, KINDS, |kind| {
        let rig = coalescing(kind, 1);
        let ((consumer, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        [10, 20].into_iter().for_each(|event| rig.publish(&A, event));
        let [first, other_key, same_key] =
            [30, 40, 31].map(|event| Task::waiting(publisher.publish(event)));

        calls.release(10);
        first.finish().unwrap();
        same_key.finish().unwrap();
        [20, 31, 40].into_iter().for_each(|event| calls.release(event));
        other_key.finish().unwrap();
        consumer.handled.wait_for(40);
        assert_eq!(consumer.handled.entries(), [10, 20, 31, 40]);
        rig.finish();
    });
}

#[test]
fn a_refused_replacement_keeps_no_room_from_a_waiting_publisher() {
    check(4, || {
        let rig = coalescing(LaneKind::Concurrent, 1);
        let mut short = rig.stream("short");
        let mut long = rig.bus.consumer(&A, "long").capacity(2).stream().unwrap();
        let publisher = rig.publisher(&A);
        rig.publish(&A, 10);
        assert_eq!(short.try_recv().ok(), Some(10));
        rig.publish(&A, 20);
        let patient = Task::waiting(publisher.publish(30));
        let reading = spawn(move || (long.try_recv().ok(), long));

        // It could replace 10 in the long queue, but the short one is full and has no 10.
        assert!(publisher.try_publish(11).is_err());
        let (read, _long) = reading.join();
        assert_eq!([read, short.try_recv().ok()], [Some(10), Some(20)]);
        patient.finish().unwrap();
        rig.finish();
    });
}
