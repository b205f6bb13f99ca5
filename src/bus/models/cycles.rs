//! Handlers that publish go over a queue's capacity to break a cycle, and for no other reason.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{A, B, Gate, KINDS, LaneKind, Rig, lane};
use crate::bus::{Bus, PublishErrorKind, Publisher};
use crate::channel::models::harness::{Log, Task, check, check_each, pairs};

#[test]
fn a_handler_may_fill_its_own_queue() {
    check_each(3, pairs(&KINDS, &[0, 1]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let own_queue = rig.publisher(&A);
        let consumer = rig.handle(&A, move |event| {
            if event == 1 {
                (2..=3).for_each(|event| own_queue.publish_blocking(event).unwrap());
                let refused = own_queue.try_publish(8).unwrap_err();
                assert_eq!(refused.kind(), PublishErrorKind::Full);
            }
        });

        rig.publish(&A, 1);
        rig.publish(&A, 4);
        rig.bus.flush_blocking().unwrap();
        let mut handled = consumer.handled.entries();
        handled.sort();
        assert_eq!(handled, [1, 2, 3, 4]);
        rig.finish();
    });
}

#[test]
fn a_ring_of_two_does_not_deadlock() {
    check_each(2, KINDS, |kind| {
        let rig = Rig::two_lanes(kind, 0);
        let consumers = [(A, B), (B, A)].map(|(from, to)| {
            let onward = rig.publisher(&to);
            rig.handle(&from, move |event| {
                if event == 1 {
                    onward.publish_blocking(2).unwrap();
                }
            })
        });

        rig.publish(&A, 1);
        rig.publish(&B, 1);
        for consumer in consumers {
            consumer.handled.wait_for(2);
        }
        rig.finish();
    });
}

#[test]
fn a_wait_that_has_ended_closes_no_cycle() {
    check_each(2, KINDS, |kind| {
        let rig = Rig::two_lanes(kind, 0);
        let steps = Gate::default();
        for (from, to) in [(A, B), (B, A)] {
            let (onward, steps) = (rig.publisher(&to), steps.clone());
            rig.handle(&from, move |point| {
                steps.stop_at(point);
                let refused = onward.publish_blocking_timeout(0, Duration::ZERO);
                assert_eq!(refused.unwrap_err().kind(), PublishErrorKind::TimedOut);
                steps.stop_at(point + 1);
            });
        }
        rig.publish(&A, 10);
        rig.publish(&B, 20);

        for point in [10, 20] {
            steps.release(point);
            steps.wait_until_at(point + 1);
        }
        [11, 21].into_iter().for_each(|point| steps.release(point));
        rig.finish();
    });
}

#[test]
fn a_handler_that_overfills_its_own_queue_still_waits_for_another() {
    check(3, || {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let own_topic = rig.publisher(&A);
        rig.handle(&A, move |event| {
            if event == 1 {
                (2..=3).for_each(|event| own_topic.publish_blocking(event).unwrap());
            }
        });
        let mut stream = rig.stream("reader");

        rig.publish(&A, 1);
        for event in 1..=3 {
            assert_eq!(stream.recv_blocking(), Some(event));
        }
        rig.finish();
    });
}

#[test]
fn a_publisher_woken_in_vain_gives_its_room_to_a_handler() {
    check(3, || {
        let rig = Rig::new(LaneKind::Concurrent, 1);
        let (outsider, own_topic) = (rig.publisher(&A), rig.publisher(&A));
        let steps = Gate::default();
        let inside = steps.clone();
        let consumer = rig.handle(&A, move |event| match event {
            1 => inside.stop_at(1),
            2 => {
                own_topic.publish_blocking(3).unwrap();
                inside.stop_at(2);
                own_topic.publish_blocking(4).unwrap();
            }
            _ => {}
        });
        let mut stream = rig.bus.consumer(&A, "reader").capacity(2).stream().unwrap();
        for event in 1..=2 {
            rig.publish(&A, event);
            assert_eq!(stream.recv_blocking(), Some(event));
        }
        let mut woken = Task::waiting(outsider.publish(9));
        steps.release(1);

        // The stream's last place is kept for the outsider, but 3 has filled the other queue.
        steps.wait_until_at(2);
        steps.release(2);
        assert!(!woken.poll());
        consumer.handled.wait_for(2);
        drop(woken);
        rig.finish();
    });
}

#[test]
fn the_hook_never_waits_for_room() {
    check_each(5, KINDS, |kind| {
        let own_queue = Arc::new(OnceLock::<Publisher<u32>>::new());
        let publisher = Arc::clone(&own_queue);
        let bus = Bus::builder()
            .lane(lane(kind, "a", 0).topic(&A))
            .on_failure(move |_| publisher.get().unwrap().publish_blocking(2).unwrap())
            .build()
            .unwrap();
        let calls = Log::default();
        let log = calls.clone();
        let failing = move |&event: &u32| {
            log.push(event);
            Err("failed".into())
        };
        bus.consumer(&A, "failing").handle(failing).unwrap();

        let publisher = own_queue.get_or_init(|| bus.publisher(&A).unwrap());
        publisher.publish_blocking(1).unwrap();
        bus.flush_blocking().unwrap();
        assert_eq!(calls.entries(), [1, 2]);
    });
}

#[test]
fn a_handler_may_await_a_receipt_from_one_that_publishes_back() {
    check_each(2, pairs(&KINDS, &[false, true]), |(kind, awaits_late)| {
        let rig = Rig::two_lanes(kind, 0);
        let (store, notices, stored) = (rig.publisher(&B), rig.publisher(&A), Log::default());
        let log = stored.clone();
        let front = rig.handle(&A, move |event| {
            if event == 1 {
                let receipt = store.publish_tracked_blocking(2, Duration::MAX).unwrap();
                if awaits_late {
                    // So that the cycle can close as the other handler is going to sleep.
                    stored.wait_for(2);
                }
                Task::start(receipt).finish().unwrap();
            }
        });
        rig.handle(&B, move |event| {
            log.push(event);
            notices.publish_blocking(3).unwrap();
        });

        rig.publish(&A, 1);
        front.handled.wait_for(3);
        rig.finish();
    });
}
