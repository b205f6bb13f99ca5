//! Topics that share a blocking lane, of one type or of several, keep their own books.

use std::sync::Arc;

use lanebus::snapshot::{ConsumerSnapshot, Operation};
use lanebus::{Bus, FailureKind, Lane, Overflow, Topic};
use tracing::Level;

use crate::support::{
    A, AGES, B, Gate, Logs, OnDrop, Rig, Scrape, Seen, millis, threaded, until, waiting,
};

const C: Topic<u32> = Topic::new("c");
const WIDE: Topic<u64> = Topic::new("wide");

fn books(rig: &Rig, topic: &str, consumer: &str) -> ConsumerSnapshot {
    rig.bus.snapshot().topic(topic).unwrap().consumer(consumer).unwrap().clone()
}

/// Publishes odd events to [`A`] and even ones to [`B`].
fn alternate(rig: &Rig, events: impl IntoIterator<Item = u32>) {
    let publishers = [&B, &A].map(|topic| rig.bus.publisher(topic).unwrap());
    events.into_iter().for_each(|n| publishers[n as usize % 2].try_publish(n).unwrap());
}

fn reported(rig: &Rig, kind: FailureKind, consumer: &str) -> Vec<u32> {
    let all = rig.reported.all().into_iter();
    let own = all.filter(|it| it.kind == kind && it.consumer.as_deref() == Some(consumer));
    own.map(|it| it.event).collect()
}

#[test]
fn a_backlog_of_many_topics_is_called_in_one_order_and_counted_by_consumer() {
    const FAILS: u32 = 97;
    const CONSUMERS: [&[&str]; 4] = [&["a1"], &["b1", "b2", "b3"], &["c1"], &["wide1", "wide2"]];

    threaded(async {
        let lane = Lane::blocking("lane").capacity(4000).topic(&A).topic(&WIDE).topic(&B).topic(&C);
        let bus = Bus::builder().lane(lane).build().unwrap();
        let (gate, calls) = (Gate::default(), Seen::new());
        for (topic, names) in CONSUMERS.into_iter().enumerate() {
            for &name in names {
                let (gate, calls) = (gate.clone(), calls.clone());
                let handler = move |&event: &u32| {
                    gate.pass();
                    calls.push((name, event));
                    if event.is_multiple_of(FAILS) { Err("as planned".into()) } else { Ok(()) }
                };
                match [&A, &B, &C].get(topic) {
                    Some(topic) => bus.consumer(topic, name).handle(handler),
                    None => bus.consumer(&WIDE, name).handle(move |&n| handler(&(n as u32))),
                }
                .unwrap();
            }
        }

        let narrow = [&A, &B, &C].map(|topic| bus.publisher(topic).unwrap());
        let wide = bus.publisher(&WIDE).unwrap();
        let (mut random, mut expected, mut topic) = (fastrand::Rng::with_seed(3), Vec::new(), 0);
        for event in 1..4000 {
            match random.u8(..20) {
                0 => topic = 3,
                1..12 => topic = random.usize(..3),
                _ => {}
            }
            match narrow.get(topic) {
                Some(publisher) => publisher.try_publish(event).unwrap(),
                None => wide.try_publish(event.into()).unwrap(),
            }
            expected.extend(CONSUMERS[topic].iter().map(|&name| (name, event)));
        }
        gate.open();
        bus.flush().await.unwrap();

        assert_eq!(calls.all(), expected);
        let scrape = Scrape::of(&bus);
        for name in CONSUMERS.concat() {
            let own = expected.iter().filter(|call| call.0 == name);
            let (failed, handled): (Vec<_>, Vec<&(_, u32)>) =
                own.partition(|call| call.1.is_multiple_of(FAILS));
            for (operation, calls) in [("error", failed.len()), ("success", handled.len())] {
                let labels = format!("consumer_id={name} operation={operation}");
                for metric in
                    ["consumer_operations_total", "event_processing_duration_seconds_count"]
                {
                    let value = scrape.value(&format!("pubsub_lane_{metric}"), &labels);
                    assert_eq!(value, calls as f64, "{metric} with {labels}");
                }
            }
        }
    });
}

#[test]
fn each_event_of_a_mixed_backlog_keeps_its_audience_and_its_publisher() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane"));
        let (gate, _, _) = rig.stick();
        let [own, other] = [(); 2].map(|()| rig.bus.publisher(&B).unwrap());
        let take_turns = |events: std::ops::Range<u32>| {
            events.for_each(|n| [&rig.a, &own, &other][n as usize % 3].try_publish(n).unwrap());
        };
        let (first, late) = (Seen::new(), Seen::new());
        rig.bus.consumer(&B, "first").handle(first.handler()).unwrap();
        take_turns(3..15);
        rig.bus.consumer(&B, "late").ignore_from(&own).handle(late.handler()).unwrap();
        take_turns(15..27);
        gate.open();
        rig.flush().await;

        assert_eq!(first.all(), Vec::from_iter((3..27).filter(|n| n % 3 > 0)));
        assert_eq!(late.all(), [17, 20, 23, 26]);
    });
}

#[test]
fn a_topics_last_consumer_takes_only_that_topics_events_away() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane").capacity(10));
        let (gate, seen, _) = rig.stick();
        let leaver = rig.bus.consumer(&B, "leaver").handle(|_| Ok(())).unwrap();
        alternate(&rig, 1..=10);
        leaver.cancel().await;

        assert_eq!(reported(&rig, FailureKind::Abandoned, "leaver"), [2, 4, 6, 8, 10]);
        (11..=15).for_each(|n| rig.a.try_publish(n).unwrap());
        assert!(rig.a.try_publish(16).is_err());
        gate.open();
        rig.flush().await;
        assert_eq!(seen.all(), [0, 1, 3, 5, 7, 9, 11, 12, 13, 14, 15]);
        assert_eq!(rig.topic().cancelled.total(), 0);
    });
}

#[test]
fn one_of_a_topics_consumers_abandons_only_that_topics_events() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane"));
        let (gate, _, _) = rig.stick();
        let leaver = rig.bus.consumer(&B, "leaver").handle(|_| Ok(())).unwrap();
        let stayer = Seen::new();
        rig.bus.consumer(&B, "stayer").handle(stayer.handler()).unwrap();
        alternate(&rig, 1..=6);
        leaver.cancel().await;
        gate.open();
        rig.flush().await;

        assert_eq!(rig.failures(), [2, 4, 6].map(|event| (FailureKind::Abandoned, event)));
        assert_eq!(stayer.all(), [2, 4, 6]);
        assert_eq!(rig.count("stuck", Operation::Success), 4);
    });
}

#[test]
fn a_dropped_event_is_counted_under_its_own_topic() {
    for (policy, of_a, of_b) in
        [(Overflow::DropOldest, [1, 3], [2]), (Overflow::DropNewest, [5, 7], [6])]
    {
        threaded(async move {
            let rig = Rig::new(Lane::blocking("lane").capacity(4).overflow(policy));
            let (gate, _, _) = rig.stick();
            rig.bus.consumer(&B, "other").handle(|_| Ok(())).unwrap();
            alternate(&rig, 1..=7);
            gate.open();

            assert_eq!(reported(&rig, FailureKind::Dropped, "stuck"), of_a);
            assert_eq!(reported(&rig, FailureKind::Dropped, "other"), of_b);
            assert_eq!(rig.count("stuck", Operation::Dropped), 2);
            assert_eq!(books(&rig, "b", "other").counts.get(Operation::Dropped), 1);
        });
    }
}

#[test]
fn a_call_that_sticks_in_a_mixed_backlog_is_laid_to_its_own_consumer() {
    threaded(async {
        let logs = Logs::about("mixed and stuck");
        let rig = Rig::new(Lane::blocking("mixed and stuck").capacity(40));
        let (start, _, _) = rig.stick();
        let trap = Gate::default();
        let inside = trap.clone();
        let sticks_at_30 = move |&event: &u32| {
            if event == 30 {
                inside.pass();
            }
            Ok(())
        };
        rig.bus.consumer(&B, "trapped").handle(sticks_at_30).unwrap();
        alternate(&rig, 1..=40);
        start.open();
        trap.wait_for(1);

        let (of_a, of_b) = (rig.books("stuck"), books(&rig, "b", "trapped"));
        assert_eq!((of_a.counts.total(), of_a.running_calls), (16, 0));
        assert_eq!((of_b.counts.total(), of_b.running_calls), (14, 1));

        alternate(&rig, 41..=70);
        let held_up = tokio::spawn({
            let publisher = rig.a.clone();
            async move { publisher.publish(71).await }
        });
        until(|| !logs.at(Level::WARN).is_empty());
        let warning = &logs.at(Level::WARN)[0];
        assert_eq!((warning.field("consumer"), warning.field("consumer_topic")), ("trapped", "b"));

        assert_eq!(rig.bus.shutdown(millis(0)).await.stuck_consumers(), ["trapped"]);
        assert!(held_up.await.unwrap().is_err());
        let abandoned = |consumer| reported(&rig, FailureKind::Abandoned, consumer);
        assert_eq!(abandoned("stuck"), Vec::from_iter((31..70).step_by(2)));
        assert_eq!(abandoned("trapped"), Vec::from_iter((30..=70).step_by(2)));
        trap.open();
    });
}

#[test]
fn cancelling_an_idle_consumer_leaves_another_topics_running_call_alone() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane"));
        let (gate, _, _) = rig.stick();
        rig.bus.consumer(&B, "idle").handle(|_| Ok(())).unwrap().cancel().await;
        assert_eq!(rig.bus.snapshot().topic("b").unwrap().cancelled_running_for, None);

        let flush = waiting(rig.bus.flush());
        gate.open();
        flush.await.unwrap();
        assert_eq!(rig.count("stuck", Operation::Success), 1);
        assert!(rig.bus.shutdown(AGES).await.is_clean());
    });
}

#[test]
fn what_the_hooks_copy_publishes_when_dropped_is_not_laid_to_another_topic() {
    type Payload = Arc<OnDrop<Box<dyn FnMut() + Send + Sync>>>;
    const TOPICS: [Topic<Payload>; 2] = [Topic::new("noisy"), Topic::new("quiet")];

    threaded(async {
        let rig = Rig::new(TOPICS.iter().fold(Lane::blocking("lane"), Lane::topic));
        let (gate, ..) = rig.stick();
        let [noisy, quiet] = TOPICS.map(|topic| {
            rig.bus.consumer(&topic, "reader").handle(|_| Ok(())).unwrap();
            rig.bus.publisher(&topic).unwrap()
        });
        for _ in 0..100 {
            let onward = rig.a.clone();
            let publish = move || onward.try_publish(1).unwrap();
            noisy.try_publish(Arc::new(OnDrop(Box::new(publish)))).unwrap();
            quiet.try_publish(Arc::new(OnDrop(Box::new(|| ())))).unwrap();
        }
        gate.open();
        rig.flush().await;

        assert_eq!(books(&rig, "noisy", "reader").publishes_to, ["a"]);
        assert_eq!(books(&rig, "quiet", "reader").publishes_to, [""; 0]);
    });
}

#[test]
fn a_mixed_backlog_keeps_its_receipts_and_skips_what_has_no_consumer_left() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane"));
        let (gate, seen, _) = rig.stick();
        let leaver = rig.bus.consumer(&B, "leaver").handle(|_| Ok(())).unwrap();
        alternate(&rig, 1..=20);
        let late = Seen::new();
        let record = late.handler();
        let fails_at_42 = move |&event: &u32| match event {
            42 => Err("as planned".into()),
            _ => record(&event),
        };
        rig.bus.consumer(&B, "late").handle(fails_at_42).unwrap();
        leaver.cancel().await;
        alternate(&rig, 21..=41);
        let receipt = rig.bus.publisher(&B).unwrap().publish_tracked(42).await.unwrap();
        gate.open();

        assert_eq!(receipt.await, Err(FailureKind::Error));
        assert_eq!(late.all(), Vec::from_iter((22..42).step_by(2)));
        assert_eq!(seen.all()[1..], Vec::from_iter((1..42).step_by(2)));
    });
}

#[test]
fn a_flush_ends_in_the_middle_of_a_mixed_backlog() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane"));
        let (start, ..) = rig.stick();
        let (trap, seen) = (Gate::default(), Seen::new());
        let (record, hold) = (seen.handler(), trap.handler(&Seen::new()));
        let sticks_at_60 =
            move |event: &u32| if *event == 60 { hold(event) } else { record(event) };
        rig.bus.consumer(&B, "trapped").handle(sticks_at_60).unwrap();
        alternate(&rig, 1..=40);
        let flush = waiting(rig.bus.flush());
        alternate(&rig, 41..=80);
        let later_flush = waiting(rig.bus.flush());
        start.open();

        flush.await.unwrap();
        assert!(seen.all().contains(&40));
        trap.open();
        later_flush.await.unwrap();
        assert!(seen.all().contains(&80));
    });
}

#[test]
fn what_a_handler_publishes_in_a_mixed_backlog_is_its_own() {
    threaded(async {
        let rig = Rig::new(Lane::blocking("lane").topic(&C));
        let (gate, ..) = rig.stick();
        let onward = rig.bus.publisher(&C).unwrap();
        rig.bus.consumer(&C, "sink").handle(|_| Ok(())).unwrap();
        rig.bus.consumer(&B, "relay").handle(move |&n| Ok(onward.try_publish(n)?)).unwrap();
        alternate(&rig, 1..=200);
        gate.open();
        rig.flush().await;

        assert_eq!(books(&rig, "b", "relay").publishes_to, ["c"]);
        assert_eq!(rig.books("stuck").publishes_to, [""; 0]);
    });
}

#[test]
fn a_topic_coalesces_with_itself_alone() {
    threaded(async {
        let [b, c] = [B, C].map(|topic| topic.coalesce_by(|n| n % 2));
        let lane = Lane::blocking("lane").topic(&A).topic(b).topic(c);
        let rig = Rig::build(Bus::builder().lane(lane));
        let (gate, seen, _) = rig.stick();
        let [b, c] = [B, C].map(|topic| {
            rig.bus.consumer(&topic, "reader").handle(seen.handler()).unwrap();
            rig.bus.publisher(&topic).unwrap()
        });
        rig.publish(1..=3);
        for (publisher, event) in [(&b, 10), (&c, 20), (&rig.a, 4), (&c, 22), (&b, 12)] {
            publisher.try_publish(event).unwrap();
        }
        gate.open();
        rig.flush().await;

        assert_eq!(seen.all(), [0, 1, 2, 3, 12, 22, 4]);
    });
}
