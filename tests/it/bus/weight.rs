//! Queues that are bounded by what their events weigh.

use std::collections::VecDeque;

use lanebus::FailureKind::Dropped;
use lanebus::Overflow::{DropNewest, DropOldest, Wait};
use lanebus::PublishErrorKind::Full;
use lanebus::snapshot::{Operation, QueueSnapshot};
use lanebus::{Bus, ErrorKind, EventStream, Lane, Overflow, TopicConfig};
use tokio::time::sleep;

use crate::support::{
    A, B, Gate, Rig, Scrape, Seen, millis, on_both_lanes, paused, secs, waiting, watched,
};

/// An event weighs its last three digits, and the rest are its key.
fn weight(event: &u32) -> usize {
    *event as usize % 1000
}

fn weighed() -> TopicConfig<u32> {
    A.weigh_by(weight)
}

fn rig(lane: Lane, topic: TopicConfig<u32>) -> Rig {
    Rig::build(Bus::builder().lane(lane.max_weight(100).topic(topic)))
}

fn queue(rig: &Rig) -> QueueSnapshot {
    let snapshot = rig.bus.snapshot();
    snapshot.lanes[0].queue.or(snapshot.lanes[0].topics[0].consumers[0].queue).unwrap()
}

fn drain(stream: &mut EventStream<u32>) -> Vec<u32> {
    std::iter::from_fn(|| stream.try_recv().ok()).collect()
}

#[test]
fn the_bound_is_exact_and_the_event_in_a_call_is_outside_it() {
    on_both_lanes(async |lane| {
        let rig = rig(lane, weighed());
        let (gate, seen, _) = rig.stick();
        rig.publish([60, 39]);
        assert_eq!(rig.a.try_publish(2).unwrap_err().kind(), Full);
        rig.publish([1, 0]);
        assert_eq!((queue(&rig).weight, queue(&rig).max_weight), (100, 100));

        let held_up = waiting(rig.a.publish(60));
        gate.allow(1);
        held_up.await.unwrap();
        gate.open();
        rig.flush().await;
        assert_eq!((seen.all(), queue(&rig).weight), (vec![0, 60, 39, 1, 0, 60], 0));
    });
}

#[test]
fn a_heavy_event_is_not_starved_by_light_ones_even_if_it_is_over_the_whole_bound() {
    for heavy in [90, 500] {
        paused(async move {
            let rig = rig(Lane::concurrent("lane"), weighed());
            let slow = async |_| {
                sleep(millis(1)).await;
                Ok(())
            };
            rig.consumer("c").handle_async(slow).unwrap();
            let light = rig.a.clone();
            tokio::spawn(async move {
                loop {
                    while light.try_publish(20).is_ok() {}
                    sleep(millis(1)).await;
                }
            });
            sleep(secs(1)).await;
            rig.a.publish_timeout(heavy, millis(20)).await.unwrap();
            assert_eq!((queue(&rig).depth, queue(&rig).weight), (1, heavy as usize));
        });
    }
}

#[test]
fn a_heavy_event_is_not_starved_by_light_ones_that_their_handlers_keep_putting_back() {
    for (heavy, consumers) in [(100, 1), (500, 1), (100, 2), (500, 2)] {
        paused(async move {
            let rig = rig(Lane::concurrent("lane"), weighed());
            for light in 1..=consumers {
                let own = rig.a.clone();
                let put_back = move |event| {
                    let own = own.clone();
                    async move {
                        sleep(secs(1)).await;
                        if event == light {
                            own.publish(event).await?;
                        }
                        Ok(())
                    }
                };
                rig.consumer(&light.to_string()).handle_async(put_back).unwrap();
                rig.publish([light; 3]);
            }
            for _ in 0..10 {
                rig.a.publish_timeout(heavy, secs(60)).await.unwrap();
                assert!(queue(&rig).weight <= heavy as usize + 100);
            }
        });
    }
}

#[test]
fn a_heavier_replacement_gets_in_as_soon_as_it_fits() {
    for heavier in [2080, 2500] {
        paused(async move {
            let rig = rig(Lane::concurrent("lane"), weighed().coalesce_by(|event| event / 1000));
            let mut stream = rig.consumer("c").stream().unwrap();
            rig.publish([1040, 2040]);
            let publisher = rig.a.clone();
            let held_up = tokio::spawn(async move { publisher.publish(heavier).await });
            sleep(secs(10)).await;
            assert_eq!((held_up.is_finished(), stream.try_recv()), (false, Ok(1040)));
            sleep(millis(1)).await;
            assert_eq!(drain(&mut stream), [heavier]);
        });
    }
}

/// What a queue should hold after one publish that does not wait, and the events that it should drop.
fn publish_to_model(
    queue: &mut VecDeque<u32>,
    event: u32,
    policy: Overflow,
    coalesces: bool,
) -> Option<Vec<u32>> {
    let mut dropped = Vec::new();
    loop {
        let same_key = queue.iter().position(|old| coalesces && old / 1000 == event / 1000);
        let older = same_key.map_or(0, |at| weight(&queue[at]));
        let others = queue.iter().map(weight).sum::<usize>() - older;
        let is_light = weight(&event) <= older || others == 0 || others + weight(&event) <= 100;
        match (same_key, policy) {
            (Some(at), _) if is_light => queue[at] = event,
            (None, _) if is_light && queue.len() < 4 => queue.push_back(event),
            (_, Wait) => return None,
            (_, DropNewest) => dropped.push(event),
            _ => {
                dropped.extend(queue.pop_front());
                continue;
            }
        }
        return Some(dropped);
    }
}

#[test]
fn each_policy_keeps_to_both_bounds_with_coalescing_and_without() {
    for seed in 0..120 {
        watched(move || {
            let (policy, coalesces) = ([Wait, DropNewest, DropOldest][seed % 3], seed % 2 == 0);
            let topic =
                if coalesces { weighed().coalesce_by(|event| event / 1000) } else { weighed() };
            let rig = rig(Lane::concurrent("lane").capacity(4).overflow(policy), topic);
            let mut stream = rig.consumer("c").stream().unwrap();
            let (mut random, mut model) = (fastrand::Rng::with_seed(seed as u64), VecDeque::new());
            let mut dropped = Vec::new();
            for step in 0..200 {
                if random.u8(..3) == 0 {
                    assert_eq!(
                        stream.try_recv().ok(),
                        model.pop_front(),
                        "seed {seed}, step {step}"
                    );
                    continue;
                }
                let event =
                    random.u32(..6) * 1000 + [0, 5, 30, 45, 70, 100, 150][random.usize(..7)];
                let expected = publish_to_model(&mut model, event, policy, coalesces);
                assert_eq!(
                    rig.a.try_publish(event).is_ok(),
                    expected.is_some(),
                    "seed {seed}, step {step}"
                );
                dropped.extend(expected.into_iter().flatten().map(|event| (Dropped, event)));
                assert_eq!(rig.failures(), dropped, "seed {seed}, step {step}");
                assert_eq!(queue(&rig).weight, model.iter().map(weight).sum::<usize>());
            }
        });
    }
}

#[test]
fn a_publish_goes_to_all_queues_or_none_and_each_has_its_own_bound() {
    watched(|| {
        let rig = rig(Lane::concurrent("lane"), weighed());
        let mut streams = [300, 10, usize::MAX]
            .map(|it| rig.consumer(&it.to_string()).max_weight(it).stream().unwrap());
        rig.publish([8]);
        assert_eq!(rig.a.try_publish(3).unwrap_err().kind(), Full);
        assert_eq!(streams[1].try_recv(), Ok(8));
        rig.publish([292]);
        assert_eq!(streams.each_mut().map(drain), [vec![8, 292], vec![292], vec![8, 292]]);
    });
}

#[test]
fn replays_and_events_that_wait_for_their_key_are_weighed_too() {
    watched(|| {
        let (rig, gate) = (rig(Lane::concurrent("lane"), weighed().retain_last()), Gate::default());
        rig.publish([7]);
        let stream = rig.consumer("late").stream().unwrap();
        assert_eq!(queue(&rig).weight, 7);
        drop(stream);

        let consumer = rig.consumer("keyed").concurrency(2).ordered_by(|event| event / 1000);
        consumer.handle_parallel(gate.handler(&Seen::new())).unwrap();
        rig.publish([50, 40, 1001]);
        gate.wait_for(2);
        assert_eq!((queue(&rig).weight, rig.a.try_publish(11).unwrap_err().kind()), (90, Full));
        gate.open();
    });
}

#[test]
fn a_handler_goes_over_the_bound_of_its_own_queue() {
    on_both_lanes(async |lane| {
        let rig = rig(lane, weighed());
        let own = rig.a.clone();
        let split = move |_: &u32| Ok(own.publish_batch_blocking(&mut vec![80; 5])?);
        rig.consumer("c").filter(|&n| n == 1).handle(split).unwrap();
        rig.publish([1]);
        rig.flush().await;
        assert_eq!(rig.count("c", Operation::Filtered), 5);
    });
}

#[test]
fn weights_as_large_as_there_are_overflow_nothing() {
    watched(|| {
        let rig = Rig::build(
            Bus::builder().lane(Lane::concurrent("lane").topic(A.weigh_by(|_| usize::MAX))),
        );
        let mut stream = rig.consumer("c").stream().unwrap();
        rig.publish(0..3);
        assert_eq!(
            (queue(&rig).weight, drain(&mut stream).len(), queue(&rig).weight),
            (usize::MAX, 3, 0)
        );
    });
}

#[test]
fn the_weight_and_its_bound_are_gauges() {
    on_both_lanes(async |lane| {
        let rig = rig(lane, weighed());
        let (gate, ..) = rig.stick();
        rig.publish([30, 12]);
        let scrape = Scrape::of(&rig.bus);
        let gauges = ["pubsub_queue_weight_current", "pubsub_queue_max_weight"];
        assert_eq!(gauges.map(|name| scrape.value(name, "lane_id=lane")), [42.0, 100.0]);
        gate.open();
    });
}

#[test]
fn a_bound_on_events_that_weigh_nothing_is_refused() {
    let unweighed = Bus::builder().lane(Lane::concurrent("lane").max_weight(1).topic(&A)).build();
    let lanes = Bus::builder().lane(Lane::concurrent("own").topic(&B));
    let bus = lanes.lane(Lane::blocking("shared").topic(weighed())).build().unwrap();
    let refusal = |topic| bus.consumer(topic, "c").max_weight(1).handle(|_| Ok(())).unwrap_err();
    for (error, fix) in [
        (unweighed.unwrap_err(), "weigh_by"),
        (refusal(&B), "weigh_by"),
        (refusal(&A), "concurrent lane"),
    ] {
        assert!(
            error.kind() == ErrorKind::InvalidOption && error.to_string().contains(fix),
            "{error}"
        );
    }
}
