//! Several publishers wait in one line, which goes from one full queue to the next.

use std::time::Duration;

use super::{A, B, FailureKind, Gate, LaneKind, Rig};
use crate::bus::PublishErrorKind;
use crate::channel::models::harness::{Task, check, check_each, check_with_lapses, spawn};

#[test]
fn a_line_keeps_its_order_while_two_queues_are_full_in_turn() {
    check(2, || {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (streams, publisher) = (["left", "right"].map(|it| rig.stream(it)), rig.publisher(&A));
        rig.publish(&A, 1);
        let line = [2, 3].map(|event| Task::waiting(publisher.publish(event)));
        let readers = streams
            .map(|mut stream| spawn(move || ([(); 3].map(|()| stream.recv_blocking()), stream)));

        line.into_iter().for_each(|task| task.finish().unwrap());
        for (read, _stream) in readers.map(|reader| reader.join()) {
            assert_eq!(read, [Some(1), Some(2), Some(3)]);
        }
        rig.finish();
    });
}

#[test]
fn a_line_goes_on_when_its_first_gives_up_between_two_queues() {
    check_each(4, [[0, 1], [1, 0]], |order| {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let mut streams = ["left", "right"].map(|name| rig.stream(name));
        let publisher = rig.publisher(&A);
        rig.publish(&A, 1);
        let [mut first, second] = [2, 3].map(|event| Task::waiting(publisher.publish(event)));
        assert_eq!(streams[order[0]].try_recv().ok(), Some(1));
        let reading = spawn(move || (streams[order[1]].try_recv().ok(), streams));

        if first.poll() {
            drop(second);
        } else {
            drop(first);
            second.finish().unwrap();
        }
        let (read, mut streams) = reading.join();
        let [left, right] = streams.each_mut().map(|stream| stream.try_recv().unwrap());
        assert_eq!((read, left), (Some(1), right));
        rig.finish();
    });
}

#[test]
fn dropping_a_full_stream_releases_a_whole_line() {
    check_each(4, [0, 1], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let (stream, publisher) = (rig.stream("unread"), rig.publisher(&A));
        (0..capacity).for_each(|_| rig.publish(&A, 1));
        let line = [2, 3].map(|event| Task::waiting(publisher.publish(event)));
        let dropping = spawn(move || drop(stream));

        line.into_iter().for_each(|task| task.finish().unwrap());
        assert_eq!(rig.reported(FailureKind::NoConsumers), [2, 3]);
        dropping.join();
        rig.finish();
    });
}

#[test]
fn a_zero_grace_releases_a_whole_line_of_a_handlers_publishes() {
    check(3, || {
        let rig = Rig::two_lanes(LaneKind::Concurrent, 0);
        let (_unread, onward) = (rig.stream("unread"), rig.publisher(&A));
        let steps = Gate::default();
        let (inside, bus) = (steps.clone(), rig.bus.downgrade());
        let relay = rig.handle(&B, move |point| {
            // The drain's start wakes the line too, so it must be over by the time the line forms.
            bus.upgrade().unwrap().shutdown_blocking(Duration::MAX);
            let line = [2, 3].map(|event| Task::waiting(onward.publish(event)));
            inside.stop_at(point);
            for task in line {
                assert_eq!(task.finish().unwrap_err().kind(), PublishErrorKind::Closed);
            }
        });
        steps.release(1);
        rig.publish(&B, 1);
        steps.wait_until_at(1);

        rig.bus.shutdown_blocking(Duration::ZERO);
        relay.handled.wait_for(1);
    });
}

#[test]
fn a_newcomer_gets_room_though_the_line_was_woken_and_has_not_looked() {
    check(2, || {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let [mut staying, leaving] = ["staying", "leaving"].map(|name| rig.stream(name));
        let publisher = rig.publisher(&A);
        rig.publish(&A, 1);
        let not_polled_again = Task::waiting(publisher.publish(2));
        drop(leaving);
        let reading = spawn(move || (staying.recv_blocking(), staying));

        Task::start(publisher.publish(3)).finish().unwrap();
        let (first, mut staying) = reading.join();
        assert_eq!([first, staying.try_recv().ok()], [Some(1), Some(3)]);
        drop(not_polled_again);
        rig.finish();
    });
}

#[test]
fn a_publisher_gets_past_one_that_is_parked() {
    check_with_lapses(2, [false, true], |is_thread| {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        rig.publish(&A, 1);
        let parked = Task::waiting(publisher.publish(2));
        let reading = spawn(move || (stream.try_recv(), stream));

        match is_thread {
            true => rig.publish(&A, 3),
            false => Task::start(publisher.publish(3)).finish().unwrap(),
        }
        let (first, mut stream) = reading.join();
        assert_eq!([first, stream.try_recv()], [Ok(1), Ok(3)]);
        drop(parked);
        rig.finish();
    });
}
