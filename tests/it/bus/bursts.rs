//! Bursts of any size end as single events would.

use lanebus::snapshot::Operation;
use lanebus::{Bus, FailureKind, HandlerError, Lane, Topic};

use crate::support::{A, AGES, B, Rig, Scrape, Seen, millis, on_both_lanes, paused};

const FAILS: u32 = 7;
const PANICS: u32 = 31;

fn handler(seen: &Seen<u32>) -> impl Fn(u32) -> Result<(), HandlerError> + use<> {
    let seen = seen.clone();
    move |event| {
        seen.push(event);
        assert!(!event.is_multiple_of(PANICS), "as planned");
        if event.is_multiple_of(FAILS) { Err("as planned".into()) } else { Ok(()) }
    }
}

/// Publishes events from 1 on in seeded bursts, lets the tasks fall asleep after each, and gives
/// the last.
async fn publish_in_bursts(bus: &Bus) -> u32 {
    let (publisher, mut random) = (bus.publisher(&A).unwrap(), fastrand::Rng::with_seed(5));
    let mut last = 0;
    for _ in 0..100 {
        for _ in 0..random.u32(1..48) {
            last += 1;
            publisher.try_publish(last).unwrap();
        }
        tokio::time::sleep(millis(1)).await;
    }
    bus.flush().await.unwrap();
    last
}

#[test]
fn a_woken_task_handles_counts_and_times_each_event_once() {
    paused(async {
        let bus = Bus::builder().lane(Lane::concurrent("lane").topic(&A)).build().unwrap();
        let consumers = ["first", "second"].map(|name| {
            let seen = Seen::new();
            let handler = handler(&seen);
            let handler = move |event| std::future::ready(handler(event));
            bus.consumer(&A, name).handle_async(handler).unwrap();
            seen
        });
        let last = publish_in_bursts(&bus).await;

        let panics = u64::from(last / PANICS);
        let errors = u64::from(last / FAILS - last / (FAILS * PANICS));
        let snapshot = bus.snapshot();
        for (seen, books) in consumers.iter().zip(&snapshot.topic("a").unwrap().consumers) {
            assert_eq!(seen.all(), Vec::from_iter(1..=last));
            assert_eq!(books.counts.get(Operation::Panic), panics);
            assert_eq!(books.counts.get(Operation::Error), errors);
            assert_eq!(books.counts.total(), u64::from(last));
        }
        let timed =
            Scrape::of(&bus).values("pubsub_lane_event_processing_duration_seconds_count", "");
        assert_eq!(timed.iter().sum::<f64>(), f64::from(2 * last));
    });
}

#[test]
fn the_hook_is_given_the_very_event_that_a_woken_task_failed_on() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let handler = handler(&Seen::new());
        rig.consumer("task").handle_async(move |event| std::future::ready(handler(event))).unwrap();
        let last = publish_in_bursts(&rig.bus).await;

        let expected = (1..=last).filter_map(|event| match (event % PANICS, event % FAILS) {
            (0, _) => Some((FailureKind::Panic, event)),
            (_, 0) => Some((FailureKind::Error, event)),
            _ => None,
        });
        assert_eq!(rig.failures(), Vec::from_iter(expected));
    });
}

#[test]
fn a_woken_tasks_stuck_call_shows_in_the_gauges_and_the_report() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let sticks_at_3 = async |event| {
            if event == 3 {
                std::future::pending::<()>().await;
            }
            Ok(())
        };
        rig.consumer("task").handle_async(sticks_at_3).unwrap();
        for burst in [1..=1, 2..=5] {
            rig.publish(burst);
            tokio::time::sleep(millis(1)).await;
        }

        let books = rig.books("task");
        assert_eq!((books.counts.total(), books.running_calls), (2, 1));
        assert_eq!(books.queue.unwrap().depth, 2);
        assert_eq!(rig.bus.shutdown(AGES).await.stuck_consumers(), ["task"]);
        assert_eq!(rig.failures(), [3, 4, 5].map(|event| (FailureKind::Abandoned, event)));
    });
}

#[test]
fn what_a_tasks_very_first_call_publishes_is_its_own() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let onward = rig.bus.publisher(&B).unwrap();
        let forward =
            move |event| std::future::ready(onward.try_publish(event).map_err(Into::into));
        rig.consumer("task").handle_async(forward).unwrap();
        let _stream = rig.bus.consumer(&B, "stream").stream().unwrap();
        tokio::time::sleep(millis(1)).await;
        rig.publish([1]);
        tokio::time::sleep(millis(1)).await;

        assert_eq!(rig.books("task").publishes_to, ["b"]);
        assert_eq!(rig.count("task", Operation::Success), 1);
    });
}

#[test]
fn a_woken_thread_calls_each_consumer_of_the_events_own_topic() {
    const TEXT: Topic<char> = Topic::new("text");

    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.topic(&TEXT));
        let (of_a, of_b, text) = ([Seen::new(), Seen::new()], Seen::new(), Seen::new());
        rig.consumer("fails at times")
            .handle({
                let handler = handler(&of_a[0]);
                move |&event| handler(event)
            })
            .unwrap();
        rig.consumer("second").handle(of_a[1].handler()).unwrap();
        rig.bus.consumer(&B, "only").handle(of_b.handler()).unwrap();
        rig.bus.consumer(&TEXT, "only").handle(text.handler()).unwrap();
        let (b, letters) = (rig.bus.publisher(&B).unwrap(), rig.bus.publisher(&TEXT).unwrap());

        // Each wait gives the threads time to fall asleep, and takes none of the bus's locks.
        for n in 1..=300 {
            rig.publish([n]);
            of_a.iter().for_each(|seen| drop(seen.wait_for(n as usize)));
            b.try_publish(n).unwrap();
            of_b.wait_for(n as usize);
            letters.try_publish('x').unwrap();
            text.wait_for(n as usize);
        }
        rig.flush().await;

        for seen in [&of_a[0], &of_a[1], &of_b] {
            assert_eq!(seen.all(), Vec::from_iter(1..=300));
        }
        let failed: Vec<_> = rig.failures().into_iter().map(|(_, event)| event).collect();
        let planned = |n: &u32| n.is_multiple_of(FAILS) || n.is_multiple_of(PANICS);
        assert_eq!(failed, Vec::from_iter((1..=300).filter(planned)));
        let scrape = Scrape::of(&rig.bus);
        let timed =
            |labels| scrape.values("pubsub_lane_event_processing_duration_seconds_count", labels);
        assert_eq!(
            ["topic=a", "topic=b", "topic=text"].map(|it| timed(it).iter().sum::<f64>()),
            [600.0, 300.0, 300.0]
        );
    });
}

#[test]
fn a_consumer_that_joins_in_a_burst_tells_its_publishers_apart() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, all, _) = rig.stick();
        let [own, other] = [(); 2].map(|()| rig.bus.publisher(&A).unwrap());
        let take_turns = |events: std::ops::Range<u32>| {
            events.for_each(|n| [&own, &other][n as usize / 5 % 2].try_publish(n).unwrap());
        };
        take_turns(1..10);
        let others = Seen::new();
        rig.consumer("deaf to itself").ignore_from(&own).handle(others.handler()).unwrap();
        take_turns(10..30);
        gate.open();
        rig.flush().await;

        assert_eq!(all.all(), Vec::from_iter(0..30));
        assert_eq!(others.all(), Vec::from_iter((15..20).chain(25..30)));
    });
}
