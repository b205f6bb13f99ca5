//! A new consumer of a retained topic first gets its last event.

use std::thread;

use lanebus::{Bus, Lane};

use crate::support::{A, Gate, Rig, Seen, on_both_lanes, threaded, waiting};

fn retaining(lane: Lane) -> Rig {
    Rig::build(Bus::builder().lane(lane.topic(A.retain_last())))
}

#[test]
fn a_new_consumer_gets_the_last_event_and_the_others_do_not_get_it_again() {
    on_both_lanes(async |lane| {
        let rig = retaining(lane);
        let early = rig.record("early");
        rig.publish([1, 2]);
        let late = rig.record("late");
        rig.publish([3]);
        rig.flush().await;
        assert_eq!((early.all(), late.all()), (vec![1, 2, 3], vec![2, 3]));
    });
}

#[test]
fn an_event_that_has_no_consumer_yet_is_not_a_failure() {
    on_both_lanes(async |lane| {
        let rig = retaining(lane.capacity(0));
        assert_eq!(rig.a.publish_tracked(1).await.unwrap().await, Ok(()));
        assert_eq!(rig.record("late").wait_for(1), [1]);
        assert_eq!((rig.failures(), rig.topic().no_consumers), (vec![], 0));
    });
}

#[test]
fn a_refused_event_is_not_retained() {
    let rig = retaining(Lane::concurrent("lane").capacity(1));
    let _full = rig.consumer("full").stream().unwrap();
    rig.publish([1]);
    rig.a.try_publish(2).unwrap_err();
    assert_eq!(rig.consumer("late").stream().unwrap().try_recv(), Ok(1));
}

#[test]
fn a_consumer_that_registers_during_updates_has_no_gap_or_repeat_and_ends_on_the_newest() {
    on_both_lanes(async |lane| {
        let rig = retaining(lane.capacity(8));
        let mut consumers = vec![rig.record("0")];
        thread::scope(|scope| {
            scope.spawn(|| rig.publish(0..2000));
            for n in 1..10 {
                consumers[0].wait_for(n * 150);
                consumers.push(rig.record(&n.to_string()));
            }
        });
        rig.flush().await;
        for seen in consumers.iter().map(Seen::all) {
            assert!(seen.iter().copied().eq(seen[0]..2000));
        }
    });
}

#[test]
fn flush_waits_for_a_replay() {
    on_both_lanes(async |lane| {
        let (rig, gate, seen) = (retaining(lane), Gate::default(), Seen::new());
        rig.publish([1]);
        rig.flush().await;
        rig.consumer("late").handle(gate.handler(&seen)).unwrap();
        let flush = waiting(rig.bus.flush());
        gate.open();
        flush.await.unwrap();
        assert_eq!(seen.all(), [1]);
    });
}

#[test]
fn a_topic_that_also_coalesces_replays_first_and_ends_on_the_newest() {
    on_both_lanes(async |lane| {
        let rig = Rig::build(Bus::builder().lane(lane.topic(A.retain_last().coalesce_by(|_| ()))));
        let (gate, early, _) = rig.stick();
        rig.publish([1]);
        let late = rig.record("late");
        rig.publish([2]);
        gate.open();
        rig.flush().await;
        assert_eq!((early.all(), late.all()), (vec![0, 2], vec![1, 2]));
    });
}

#[test]
fn a_replay_takes_a_place_in_the_queue() {
    threaded(async {
        let rig = retaining(Lane::concurrent("lane").capacity(3));
        rig.publish([0]);
        let _stream = rig.consumer("stream").stream().unwrap();
        assert_eq!((1..).take_while(|&n| rig.a.try_publish(n).is_ok()).count(), 2);
    });
}
