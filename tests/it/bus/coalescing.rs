//! A new event replaces a waiting one with its key. Here the key is the event's tens.

use std::sync::Arc;

use lanebus::snapshot::Operation;
use lanebus::{Bus, Lane, Overflow, Topic};
use tokio::time::{sleep, timeout};

use crate::support::{A, AGES, B, Rig, on_both_lanes, paused, secs, until, waiting, watched};

fn by_tens(lane: Lane) -> Rig {
    Rig::build(Bus::builder().lane(lane.topic(A.coalesce_by(|n| n / 10))))
}

#[test]
fn a_new_event_takes_the_place_of_a_waiting_one_and_needs_no_room() {
    for policy in [Overflow::Wait, Overflow::DropNewest, Overflow::DropOldest] {
        on_both_lanes(async move |lane| {
            let rig = by_tens(lane.capacity(3).overflow(policy));
            let (gate, seen, _) = rig.stick();
            for n in [10, 20, 30, 21, 11, 12] {
                rig.a.try_publish(n).unwrap();
            }
            gate.open();
            rig.flush().await;
            assert_eq!(seen.all(), [0, 12, 21, 30]);
            assert_eq!(rig.count("stuck", Operation::Coalesced), 3);
            assert_eq!(rig.failures(), []);
        });
    }
}

#[test]
fn any_event_whose_call_has_not_begun_is_replaced_and_no_other() {
    on_both_lanes(async |lane| {
        let rig = by_tens(lane);
        let (gate, seen, _) = rig.stick();
        rig.publish([10, 20, 30]);
        gate.allow(1);
        gate.wait_for(2);
        rig.publish([11, 21]);
        gate.open();
        rig.flush().await;
        assert_eq!(seen.all(), [0, 10, 21, 30, 11]);
    });
}

#[test]
fn each_consumers_queue_coalesces_on_its_own() {
    let rig = by_tens(Lane::concurrent("lane"));
    let mut prompt = rig.consumer("prompt").stream().unwrap();
    let mut tardy = rig.consumer("tardy").stream().unwrap();
    for n in [10, 11] {
        rig.publish([n]);
        assert_eq!(prompt.try_recv(), Ok(n));
    }
    assert_eq!(tardy.try_recv(), Ok(11));
}

#[test]
fn a_waiting_publisher_goes_on_once_its_event_can_replace_another() {
    paused(async {
        let rig = by_tens(Lane::concurrent("lane").capacity(1));
        let mut stream = rig.consumer("c").stream().unwrap();
        rig.publish([0]);
        let first = waiting(rig.a.publish(10));
        let publisher = rig.a.clone();
        let second = tokio::spawn(async move { publisher.publish(11).await });
        sleep(secs(5)).await;

        assert_eq!(stream.try_recv(), Ok(0));
        first.await.unwrap();
        let second = timeout(AGES, second).await;
        assert!(second.is_ok(), "it still waits for room");
        assert_eq!(stream.try_recv(), Ok(11));
    });
}

#[test]
fn a_flush_that_covered_an_event_waits_for_its_replacement() {
    on_both_lanes(async |lane| {
        let rig = by_tens(lane);
        let (gate, seen, _) = rig.stick();
        rig.publish([10]);
        let flush = waiting(rig.bus.flush());
        rig.publish([11]);
        gate.allow(1);
        gate.wait_for(2);
        let flush = waiting(flush);
        gate.open();
        flush.await.unwrap();
        assert_eq!(seen.all(), [0, 11]);
    });
}

#[test]
fn a_million_updates_to_a_hundred_keys_hold_a_hundred_events() {
    on_both_lanes(async |lane| {
        let rig = Rig::build(Bus::builder().lane(lane.topic(A.coalesce_by(|n| n % 100))));
        let (gate, seen, _) = rig.stick();
        (0..1_000_000).for_each(|n| rig.a.try_publish(n).unwrap());
        assert_eq!(rig.bus.snapshot().lanes[0].depth(), 100);
        gate.open();
        rig.flush().await;
        assert!(seen.all().into_iter().skip(1).eq(999_900..1_000_000));
    });
}

#[test]
fn an_idle_queue_keeps_no_key() {
    on_both_lanes(async |lane| {
        let key = Arc::new(());
        let shared = Arc::downgrade(&key);
        let topic = A.coalesce_by(move |&n| (n, shared.upgrade()));
        let rig = Rig::build(Bus::builder().lane(lane.topic(topic)));
        rig.record("c");
        rig.publish(0..100);
        rig.flush().await;
        until(|| Arc::strong_count(&key) == 1);
    });
}

#[test]
fn removing_one_topics_events_leaves_each_key_with_its_own_event() {
    watched(|| {
        const C: Topic<u32> = Topic::new("c");
        let lane = Lane::blocking("lane").topic(B.coalesce_by(|n| n / 10)).topic(&C);
        let rig = by_tens(lane);
        let (gate, seen, _) = rig.stick();
        let leaving = rig.bus.consumer(&B, "leaving").handle(|_| Ok(())).unwrap();
        rig.bus.consumer(&C, "staying").handle(seen.handler()).unwrap();
        let [b, c] = [B, C].map(|topic| rig.bus.publisher(&topic).unwrap());
        for (publisher, event) in [(&b, 50), (&rig.a, 10), (&b, 60), (&c, 90), (&b, 70)] {
            publisher.try_publish(event).unwrap();
        }

        leaving.cancel_blocking();
        rig.bus.consumer(&B, "successor").handle(seen.handler()).unwrap();
        for (publisher, event) in [(&rig.a, 20), (&b, 71), (&rig.a, 11), (&b, 72), (&b, 51)] {
            publisher.try_publish(event).unwrap();
        }
        gate.open();
        rig.bus.flush_blocking().unwrap();
        assert_eq!(seen.all(), [0, 11, 90, 20, 72, 51]);
    });
}

#[test]
fn a_busy_key_does_not_starve_another_by_filling_two_queues_in_turn() {
    paused(async {
        let rig = by_tens(Lane::concurrent("lane").capacity(1));
        // The first call's length puts the two consumers out of step.
        for (name, first_call) in [("early", 10), ("late", 15)] {
            let slow = move |n| async move {
                sleep(secs(if n == 0 { first_call } else { 10 })).await;
                Ok(())
            };
            rig.consumer(name).handle_async(slow).unwrap();
        }
        rig.a.publish(0).await.unwrap();
        rig.a.publish(10).await.unwrap();
        let busy = rig.a.clone();
        tokio::spawn(async move {
            sleep(secs(1) / 2).await;
            while busy.publish(10).await.is_ok() {
                sleep(secs(1)).await;
            }
        });
        rig.a.publish_timeout(20, secs(100)).await.unwrap();
        assert!(rig.bus.snapshot().lanes[0].depth() <= 2);
    });
}
