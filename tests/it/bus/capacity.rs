//! How many events may wait, and what happens to one more.

use lanebus::FailureKind::Dropped;
use lanebus::PublishErrorKind::Full;
use lanebus::snapshot::Operation;
use lanebus::{Lane, Overflow};

use crate::support::{B, Gate, Rig, Seen, on_both_lanes, until, watched};

fn fill(rig: &Rig) -> usize {
    (1..).take_while(|&n| rig.a.try_publish(n).is_ok()).count()
}

#[test]
fn behind_a_stuck_call_a_queue_takes_exactly_its_capacity() {
    for capacity in [0, 1, 2, 63, 1000] {
        on_both_lanes(async move |lane| {
            let rig = Rig::new(lane.capacity(capacity));
            let (gate, seen, _) = rig.stick();
            assert_eq!(fill(&rig), capacity);
            gate.open();
            rig.flush().await;
            assert!(seen.all().into_iter().eq(0..=capacity as u32));
        });
    }
}

#[test]
fn the_default_capacity_is_1024() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, ..) = rig.stick();
        assert_eq!(fill(&rig), 1024);
        gate.open();
    });
}

#[test]
fn capacity_is_exact_when_a_call_sticks_in_the_middle_of_a_quick_run() {
    on_both_lanes(async |lane| {
        let (rig, gate) = (Rig::new(lane.capacity(500)), Gate::default());
        let stop = gate.clone();
        let handler = move |n: &u32| {
            if [0, 100].contains(n) {
                stop.pass();
            }
            Ok(())
        };
        rig.consumer("c").handle(handler).unwrap();
        rig.publish(0..=500);
        gate.allow(1);
        gate.wait_for(2);
        assert_eq!(rig.count("c", Operation::Success), 100);
        assert_eq!(fill(&rig), 100);
        gate.open();
    });
}

#[test]
fn a_thread_gets_each_single_place_that_a_large_queue_frees() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, ..) = rig.stick();
        assert_eq!(fill(&rig), 1024);
        for event in 0..50 {
            std::thread::scope(|scope| {
                scope.spawn(|| rig.publish([event]));
                gate.allow(1);
            });
        }
        assert_eq!(fill(&rig), 0);
        gate.open();
    });
}

#[test]
fn a_blocking_lanes_topics_share_its_capacity() {
    watched(|| {
        let rig = Rig::new(Lane::blocking("lane").capacity(3));
        rig.bus.consumer(&B, "other").handle(|_| Ok(())).unwrap();
        let (gate, ..) = rig.stick();
        rig.bus.publisher(&B).unwrap().try_publish(1).unwrap();
        assert_eq!(fill(&rig), 2);
        gate.open();
    });
}

#[test]
fn a_consumers_own_capacity_replaces_its_lanes() {
    let rig = Rig::new(Lane::concurrent("lane").capacity(1));
    let _unread = rig.consumer("c").capacity(5).stream().unwrap();
    assert_eq!(fill(&rig), 5);
}

#[test]
fn an_unbounded_queue_never_makes_a_publisher_wait() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(usize::MAX));
        let (gate, seen, _) = rig.stick();
        (1..100_000).for_each(|n| rig.a.try_publish(n).unwrap());
        gate.open();
        rig.flush().await;
        assert!(seen.all().into_iter().eq(0..100_000));
    });
}

#[test]
fn waiting_loses_nothing_at_any_capacity() {
    for capacity in [0, 1, 2] {
        on_both_lanes(async move |lane| {
            let rig = Rig::new(lane.capacity(capacity));
            let seen = [rig.record("first"), rig.record("second")];
            for n in 0..500 {
                rig.a.publish(n).await.unwrap();
            }
            rig.flush().await;
            assert!(seen.iter().all(|seen| seen.all().into_iter().eq(0..500)));
        });
    }
}

#[test]
fn a_lossy_consumer_has_its_loss_reported_then_catches_up() {
    for (policy, capacity, kept, lost) in [
        (Overflow::DropNewest, 2, &[0, 1, 2, 9][..], &[3, 4][..]),
        (Overflow::DropOldest, 2, &[0, 3, 4, 9], &[1, 2]),
        (Overflow::DropNewest, 0, &[0, 9], &[1, 2, 3, 4]),
        (Overflow::DropOldest, 0, &[0, 9], &[1, 2, 3, 4]),
    ] {
        on_both_lanes(async move |lane| {
            let rig = Rig::new(lane.capacity(capacity).overflow(policy));
            let (gate, seen, _) = rig.stick();
            rig.publish(1..=4);
            gate.open();
            rig.flush().await;
            rig.publish([9]);
            rig.flush().await;

            assert_eq!(seen.all(), kept);
            assert!(rig.failures().into_iter().eq(lost.iter().map(|&n| (Dropped, n))));
            assert_eq!(rig.count("stuck", Operation::Dropped), lost.len() as u64);
        });
    }
}

#[test]
fn drop_oldest_reaches_events_that_were_waiting_when_the_running_call_began() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(10).overflow(Overflow::DropOldest));
        let (gate, seen, _) = rig.stick();
        rig.publish(1..=10);
        gate.allow(1);
        gate.wait_for(2);
        rig.publish(11..=20);
        gate.open();
        rig.flush().await;
        assert!(seen.all().into_iter().eq([0, 1].into_iter().chain(11..=20)));
    });
}

#[test]
fn a_frozen_lossy_consumer_costs_its_neighbour_nothing() {
    watched(|| {
        let (rig, gate) = (Rig::new(Lane::concurrent("lane").capacity(16)), Gate::default());
        let frozen = rig.consumer("frozen").overflow(Overflow::DropOldest);
        frozen.handle(gate.handler(&Seen::new())).unwrap();
        let healthy = rig.record("healthy");
        rig.publish([0]);
        gate.wait_for(1);
        rig.publish(1..10_000);

        assert!(healthy.wait_for(10_000).into_iter().eq(0..10_000));
        assert_eq!(rig.count("frozen", Operation::Dropped), 10_000 - 1 - 16);
        gate.open();
    });
}

#[test]
fn events_that_a_filter_will_turn_away_take_room() {
    let rig = Rig::new(Lane::concurrent("lane").capacity(2));
    let _unread = rig.consumer("c").filter(|_| false).stream().unwrap();
    assert_eq!(fill(&rig), 2);
}

#[test]
fn waiting_publishers_get_room_in_the_order_in_which_they_came() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(1));
        let (gate, seen, _) = rig.stick();
        rig.publish([1]);
        for n in 2..=4 {
            let publisher = rig.a.clone();
            std::thread::spawn(move || publisher.publish_blocking(n));
            until(|| rig.topic().waiting_publishers == n as usize - 1);
        }
        gate.allow(1);
        gate.wait_for(2);
        assert_eq!(rig.a.try_publish(9).unwrap_err().kind(), Full);
        gate.open();
        assert_eq!(seen.wait_for(5), [0, 1, 2, 3, 4]);
    });
}
