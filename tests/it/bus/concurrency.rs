//! Several calls at once, and order by key.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use lanebus::{Backoff, Bus, ConsumerBuilder, Lane, Topic};
use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::support::{Gate, OnDrop, Rig, Seen, Timeline, paused, secs, threaded, watched};

/// Registers a handler that notes when each call begins, then takes as long as `takes` says.
fn timed(consumer: ConsumerBuilder<u32>, takes: fn(u32) -> u64) -> Timeline<u32> {
    let begun = Timeline::new();
    let record = begun.clone();
    let handler = move |n| {
        record.note(n);
        async move {
            sleep(secs(takes(n))).await;
            Ok(())
        }
    };
    consumer.handle_async(handler).unwrap();
    begun
}

#[test]
fn an_async_consumer_runs_as_many_calls_and_tasks_as_its_concurrency_and_no_more() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let begun = timed(rig.consumer("c").concurrency(3), |_| 10);
        rig.publish(0..7);
        sleep(secs(1)).await;
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 3);
        rig.flush().await;
        assert_eq!(begun.all(), [(0, 0), (0, 1), (0, 2), (10, 3), (10, 4), (10, 5), (20, 6)]);
    });
}

#[test]
fn a_parallel_consumer_runs_as_many_calls_as_its_concurrency_and_no_more() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane").capacity(2));
        let (gate, seen) = (Gate::default(), Seen::new());
        rig.consumer("c").concurrency(3).handle_parallel(gate.handler(&seen)).unwrap();
        rig.publish(0..5);
        gate.wait_for(3);
        assert!(rig.a.try_publish(5).is_err());
        assert_eq!(rig.books("c").running_calls, 3);
        gate.open();
        rig.bus.flush_blocking().unwrap();
        assert_eq!(seen.all().len(), 5);
    });
}

#[test]
fn a_slow_key_runs_one_at_a_time_and_delays_no_other_key() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let consumer = rig.consumer("c").concurrency(2).ordered_by(|n| n / 10);
        let begun = timed(consumer, |n| if n < 20 { 100 } else { 1 });
        rig.publish([10, 11, 12, 20, 30, 21]);
        rig.flush().await;
        assert_eq!(begun.all(), [(0, 10), (0, 20), (1, 30), (2, 21), (100, 11), (200, 12)]);
    });
}

#[test]
fn a_keys_order_holds_through_retries() {
    paused(async {
        let (rig, calls) = (Rig::new(Lane::concurrent("lane")), Timeline::new());
        let record = calls.clone();
        let handler = move |n| {
            record.note(n);
            std::future::ready(if n == 10 { Err("refused".into()) } else { Ok(()) })
        };
        let consumer = rig.consumer("c").concurrency(4).ordered_by(|n| n / 10);
        consumer.retry(3, Backoff::exponential(secs(1))).handle_async(handler).unwrap();
        rig.publish([10, 11, 20]);
        rig.flush().await;
        assert_eq!(calls.all(), [(0, 10), (0, 20), (1, 10), (3, 10), (3, 11)]);
    });
}

#[test]
fn events_that_wait_for_their_key_take_room() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(2));
        timed(rig.consumer("c").concurrency(8).ordered_by(|_| ()), |_| 100);
        for n in 0..3 {
            rig.a.publish(n).await.unwrap();
        }
        sleep(secs(1)).await;
        assert!(rig.a.try_publish(3).is_err());
    });
}

#[test]
fn threads_keep_each_keys_order() {
    watched(|| {
        let (rig, seen) = (Rig::new(Lane::concurrent("lane").capacity(32)), Seen::new());
        let consumer = rig.consumer("c").concurrency(4).ordered_by(|n| n % 3);
        consumer.handle_parallel(seen.handler()).unwrap();
        rig.publish(0..6000);
        let events = seen.wait_for(6000);
        for key in 0..3 {
            assert!(events.iter().copied().filter(|n| n % 3 == key).eq((key..6000).step_by(3)));
        }
    });
}

type SlowToDrop = (u32, Arc<OnDrop<Box<dyn Fn() + Send + Sync>>>);

/// Keeps event 0 stuck in its `Drop` until the consumer, which has two workers, has seen event 1.
fn goes_on_beside_a_stuck_drop(register: fn(ConsumerBuilder<SlowToDrop>, Seen<u32>)) {
    const EVENTS: Topic<SlowToDrop> = Topic::new("events");

    for builder in [Bus::builder(), Bus::builder().on_failure(|_| ())] {
        threaded(async move {
            let bus = builder.lane(Lane::concurrent("lane").topic(&EVENTS)).build().unwrap();
            let (dropping, seen) = (Gate::default(), Seen::new());
            register(bus.consumer(&EVENTS, "c").concurrency(2), seen.clone());
            let publisher = bus.publisher(&EVENTS).unwrap();
            let publish =
                |n, on_drop| assert!(publisher.try_publish((n, Arc::new(OnDrop(on_drop)))).is_ok());

            for round in 1..=20 {
                let gate = dropping.clone();
                publish(0, Box::new(move || gate.pass()));
                dropping.wait_for(round);
                publish(1, Box::new(|| ()));
                assert_eq!(seen.wait_for(2 * round).last(), Some(&1));
                dropping.allow(1);
                bus.flush().await.unwrap();
            }
        });
    }
}

#[test]
fn a_handled_event_that_is_slow_to_drop_holds_up_no_other_worker() {
    goes_on_beside_a_stuck_drop(|consumer, seen| {
        consumer.handle_parallel(move |(n, _)| seen.handler()(n)).unwrap();
    });
}

#[test]
fn a_filtered_event_that_is_slow_to_drop_holds_up_no_other_worker() {
    goes_on_beside_a_stuck_drop(|consumer, seen| {
        let keep_none = move |&(n, _): &SlowToDrop| {
            seen.push(n);
            false
        };
        consumer.filter(keep_none).handle_async(async |_| Ok(())).unwrap();
    });
}

#[test]
fn a_key_whose_hash_panics_never_has_two_calls_at_once() {
    #[derive(PartialEq, Eq)]
    struct Unhashable;

    impl Hash for Unhashable {
        fn hash<H: Hasher>(&self, _: &mut H) {
            panic!("as planned");
        }
    }

    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let begun = timed(rig.consumer("c").concurrency(4).ordered_by(|_| Unhashable), |_| 10);
        rig.publish(0..4);
        rig.flush().await;
        let seconds = begun.seconds();
        assert!(seconds.windows(2).all(|pair| pair[1] >= pair[0] + 10), "{seconds:?}");
        assert_eq!(seconds.len() + rig.failures().len(), 4);
    });
}
