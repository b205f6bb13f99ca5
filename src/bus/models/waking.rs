//! Workers wake for events, and publishers for room.

use super::{A, B, KINDS, LaneKind, ROOMY, Rig, lane};
use crate::bus::{FailureKind, PublishErrorKind};
use crate::channel::block_on;
use crate::channel::models::harness::{Log, Task, check, check_each, next, pairs, spawn};

#[test]
fn a_thread_and_a_worker_wake_each_other() {
    check_each(3, pairs(&KINDS, &[0, 1, 2]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let consumer = rig.record(&A);
        let events: Vec<_> = (1..=capacity as u32 + 2).collect();

        events.iter().for_each(|&event| rig.publish(&A, event));
        consumer.handled.wait_for(capacity as u32 + 2);
        assert_eq!(consumer.handled.entries(), events);
        rig.finish();
    });
}

#[test]
fn a_task_and_a_worker_wake_each_other() {
    check_each(3, pairs(&KINDS, &[0, 1, 2]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        let events: Vec<_> = (1..=capacity as u32 + 2).collect();

        let mut batch = events.clone();
        let publishing = Task::start(publisher.publish_batch(&mut batch));
        publishing.finish().unwrap();
        consumer.handled.wait_for(capacity as u32 + 2);
        assert_eq!(consumer.handled.entries(), events);
        rig.finish();
    });
}

#[test]
fn two_publishers_both_get_room() {
    check_each(2, pairs(&KINDS, &[0, 1]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let (consumer, rival) = (rig.record(&A), rig.publisher(&A));
        rig.publish(&A, 1);
        spawn(move || block_on(rival.publish(2)).unwrap());

        rig.publish(&A, 3);
        consumer.handled.wait_for(2);
        consumer.handled.wait_for(3);
        rig.finish();
    });
}

#[test]
fn a_publish_that_finds_room_never_leaves_a_worker_asleep() {
    check_each(4, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let consumer = rig.record(&A);
        for event in 1..=2 {
            rig.publish(&A, event);
            consumer.handled.wait_for(event);
        }
        rig.finish();
    });
}

#[test]
fn a_publish_that_finds_room_never_leaves_a_stream_asleep() {
    check(5, || {
        let rig = Rig::new(LaneKind::Concurrent, ROOMY);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        spawn(move || (1..=2).for_each(|event| publisher.try_publish(event).unwrap()));

        assert_eq!([(); 2].map(|()| stream.recv_blocking()), [Some(1), Some(2)]);
        rig.finish();
    });
}

#[test]
fn each_event_wakes_another_of_a_consumers_workers() {
    check_each(2, [0, ROOMY], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let began = Log::default();
        let log = began.clone();
        let consumer = rig.bus.consumer(&A, "pair").concurrency(2);
        let meet = move |&event: &u32| {
            log.push(event);
            log.wait_for(2);
            Ok(())
        };
        consumer.handle_parallel(meet).unwrap();

        rig.publish(&A, 1);
        rig.publish(&A, 2);
        began.wait_for(2);
        rig.finish();
    });
}

#[test]
fn a_stuck_queue_takes_exactly_its_capacity() {
    check_each(4, pairs(&KINDS, &[0, 1, 2]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let ((_, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        rig.publish(&A, 1);
        calls.wait_until_at(1);

        let accepted = (0..4).filter(|_| publisher.try_publish(1).is_ok());
        assert_eq!(accepted.count(), capacity);
        calls.release(1);
        rig.finish();
    });
}

#[test]
fn tracked_events_count_against_the_capacity() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, 3);
        let ((_, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        rig.publish(&A, 1);
        calls.wait_until_at(1);
        let _receipts = [1, 1].map(|event| Task::start(publisher.publish_tracked(event)).finish());

        let accepted = (0..3).filter(|_| publisher.try_publish(1).is_ok());
        assert_eq!(accepted.count(), 1);
        calls.release(1);
        rig.finish();
    });
}

#[test]
fn a_batch_counts_against_the_capacity() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, 3);
        let ((_, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        rig.publish(&A, 1);
        publisher.publish_batch_blocking(&mut vec![1, 1]).unwrap();
        calls.wait_until_at(1);

        let accepted = (0..3).filter(|_| publisher.try_publish(1).is_ok());
        assert_eq!(accepted.count(), 1);
        calls.release(1);
        rig.finish();
    });
}

#[test]
fn a_cancelled_batch_keeps_what_found_no_room() {
    check(4, || {
        let rig = Rig::new(LaneKind::Concurrent, 2);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        let reading = spawn(move || (stream.recv_blocking(), stream));
        let mut batch = vec![1, 2, 3, 4];
        drop(Task::waiting(publisher.publish_batch(&mut batch)));

        let (first, mut stream) = reading.join();
        let held = std::iter::from_fn(|| stream.try_recv().ok());
        assert!(first.into_iter().chain(held).chain(batch).eq(1..=4));
        rig.finish();
    });
}

#[test]
fn a_topic_without_consumers_is_reported_on_a_busy_lane() {
    check(5, || {
        let rig = Rig::with([lane(LaneKind::Blocking, "both", ROOMY).topic(&A).topic(&B)]);
        rig.record(&A);
        rig.publish(&A, 1);
        rig.publish(&B, 2);
        assert_eq!(rig.reported(FailureKind::NoConsumers), [2]);
        rig.finish();
    });
}

#[test]
fn a_cancelled_publish_passes_its_turn_on() {
    check_each(3, pairs(&KINDS, &[0, 1]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let ((consumer, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        calls.release(3);
        (0..=capacity).for_each(|_| rig.publish(&A, 1));
        let cancelled = Task::waiting(publisher.publish(2));
        let patient = Task::waiting(publisher.publish(3));

        calls.release(1);
        drop(cancelled);
        patient.finish().unwrap();
        consumer.handled.wait_for(3);
        assert!(!consumer.handled.entries().contains(&2));
        rig.finish();
    });
}

#[test]
fn waiting_publishers_are_served_in_order() {
    check(3, || {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        rig.publish(&A, 1);
        let line = [2, 3].map(|event| Task::waiting(publisher.publish(event)));
        let reading = spawn(move || [(); 3].map(|()| stream.recv_blocking()));

        let refused = publisher.try_publish(9).unwrap_err();
        assert_eq!(refused.kind(), PublishErrorKind::Full);
        line.into_iter().for_each(|task| task.finish().unwrap());
        assert_eq!(reading.join(), [Some(1), Some(2), Some(3)]);
        rig.finish();
    });
}

#[test]
fn later_publishes_leave_room_for_a_waiting_publisher() {
    check(4, || {
        let rig = Rig::new(LaneKind::Concurrent, 2);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        (1..=2).for_each(|event| rig.publish(&A, event));
        let patient = Task::waiting(publisher.publish(3));
        let reading = spawn(move || ([(); 2].map(|()| stream.try_recv()), stream));

        let overtook = (0..2).filter(|_| publisher.try_publish(9).is_ok());
        assert!(overtook.count() <= 1);
        patient.finish().unwrap();
        drop(reading.join());
        rig.finish();
    });
}

#[test]
fn a_replacement_lets_no_other_event_past_the_line() {
    check(3, || {
        let both = lane(LaneKind::Blocking, "both", 2).topic(&A);
        let rig = Rig::with([both.topic(B.coalesce_by(|_| ()))]);
        let ((_, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        rig.record(&B);
        (1..=2).for_each(|event| rig.publish(&A, event));
        rig.publish(&B, 7);
        let patient = Task::waiting(publisher.publish(2));

        calls.release(1);
        rig.publish(&B, 8);
        assert!(publisher.try_publish(2).is_err());
        patient.finish().unwrap();
        calls.release(2);
        rig.finish();
    });
}

#[test]
fn a_publisher_waits_for_each_full_queue_in_turn() {
    check_each(2, [0, 1], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let readers = ["left", "right"].map(|name| {
            let mut stream = rig.stream(name);
            spawn(move || ([(); 2].map(|()| stream.recv_blocking()), stream))
        });

        (1..=2).for_each(|event| rig.publish(&A, event));
        for (read, _stream) in readers.map(|reader| reader.join()) {
            assert_eq!(read, [Some(1), Some(2)]);
        }
        rig.finish();
    });
}

#[test]
fn a_stream_and_a_publisher_wake_each_other() {
    check_each(3, pairs(&[false, true], &[0, 1, 2]), |(polled, capacity)| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        spawn(move || (1..=3).for_each(|event| publisher.publish_blocking(event).unwrap()));

        for event in 1..=3 {
            let read = match polled {
                true => Task::start(next(&mut stream)).finish(),
                false => stream.recv_blocking(),
            };
            assert_eq!(read, Some(event));
        }
        rig.finish();
    });
}

#[test]
fn a_cancelled_read_takes_nothing_and_stops_waiting() {
    check(5, || {
        let rig = Rig::new(LaneKind::Concurrent, 0);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        let cancelled = Task::waiting(stream.recv());
        let publishing = spawn(move || publisher.try_publish(1).ok());

        drop(cancelled);
        assert!(rig.publisher(&A).try_publish(2).is_err());
        let accepted = publishing.join().map(|()| 1);
        assert_eq!(stream.try_recv().ok(), accepted);
        rig.finish();
    });
}

#[test]
fn a_receipt_resolves_after_the_call() {
    check_each(5, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        let receipt = block_on(publisher.publish_tracked(1)).unwrap();
        assert_eq!(Task::start(receipt).finish(), Ok(()));
        assert_eq!(consumer.handled.entries(), [1]);
        rig.finish();
    });
}
