//! One state over several topics.

use lanebus::FailureKind::{Abandoned, Dropped, Error, Panic, TimedOut};
use lanebus::PublishErrorKind::Full;
use lanebus::snapshot::Operation;
use lanebus::{
    Backoff, Bus, ComponentBuilder, ErrorKind, HandlerError, Lane, Overflow, Publisher, Topic,
};
use tokio::time::{Instant, sleep};

use crate::support::{
    A, AGES, B, Rig, Scrape, Seen, Timeline, millis, paused, secs, threaded, waiting, watched,
};

const WORDS: Topic<String> = Topic::new("words");

/// Notes each call, and takes as many seconds over it as it has been told to.
struct Recorder {
    calls: Timeline<String>,
    event_seconds: u64,
    job_seconds: u64,
}

impl Recorder {
    async fn call(&mut self, what: String, seconds: u64) -> Result<(), HandlerError> {
        self.calls.note(what);
        if seconds > 0 {
            sleep(secs(seconds)).await;
        }
        Ok(())
    }

    async fn on_a(&mut self, n: &u32) -> Result<(), HandlerError> {
        self.call(format!("a{n}"), self.event_seconds).await
    }

    async fn on_b(&mut self, n: &u32) -> Result<(), HandlerError> {
        self.call(format!("b{n}"), self.event_seconds).await
    }

    #[allow(clippy::ptr_arg, reason = "it takes the topic's type")]
    async fn on_word(&mut self, word: &String) -> Result<(), HandlerError> {
        self.call(word.clone(), self.event_seconds).await
    }

    async fn tick(&mut self) -> Result<(), HandlerError> {
        self.call("tick".into(), self.job_seconds).await
    }
}

fn recorder(
    bus: &Bus,
    event_seconds: u64,
    job_seconds: u64,
) -> (ComponentBuilder<Recorder>, Timeline<String>) {
    let calls = Timeline::new();
    (bus.component("c", Recorder { calls: calls.clone(), event_seconds, job_seconds }), calls)
}

fn names(calls: &Timeline<String>) -> Vec<String> {
    calls.all().into_iter().map(|(_, name)| name).collect()
}

fn rig(lane: Lane) -> (Rig, Publisher<u32>) {
    let rig = Rig::new(lane);
    let b = rig.bus.publisher(&B).unwrap();
    (rig, b)
}

#[test]
fn a_publishers_order_holds_across_topics_types_and_lanes() {
    for capacity in [0, 3, 1024] {
        threaded(async move {
            let builder = Bus::builder().lane(Lane::concurrent("numbers").topic(&A).topic(&B));
            let bus = builder.lane(Lane::concurrent("text").topic(&WORDS)).build().unwrap();
            bus.consumer(&B, "bystander").handle(|_| Ok(())).unwrap();
            let (component, calls) = recorder(&bus, 0, 0);
            let component = component
                .on(&A, Recorder::on_a)
                .on(&B, Recorder::on_b)
                .on(&WORDS, Recorder::on_word);
            component.capacity(capacity).start().unwrap();

            let (a, b, words) = (
                bus.publisher(&A).unwrap(),
                bus.publisher(&B).unwrap(),
                bus.publisher(&WORDS).unwrap(),
            );
            let (mut random, mut expected) = (fastrand::Rng::with_seed(7), Vec::new());
            for n in 0..3000 {
                let prefix = ["a", "b", "w"][random.usize(..3)];
                match prefix {
                    "a" => a.publish(n).await.unwrap(),
                    "b" => b.publish(n).await.unwrap(),
                    _ => words.publish(format!("w{n}")).await.unwrap(),
                }
                expected.push(format!("{prefix}{n}"));
            }
            bus.flush().await.unwrap();
            assert_eq!(names(&calls), expected);
            for topic in bus.snapshot().topics() {
                assert_eq!(
                    topic.consumer("c").unwrap().counts.get(Operation::Success),
                    topic.published
                );
            }
        });
    }
}

#[test]
fn urgent_events_have_room_of_their_own_and_go_first() {
    paused(async {
        let (rig, b) = rig(Lane::concurrent("lane").capacity(2));
        let (component, calls) = recorder(&rig.bus, 10, 0);
        component.on(&A, Recorder::on_a).on_urgent(&B, Recorder::on_b).start().unwrap();
        rig.publish([1, 2]);
        sleep(secs(1)).await;
        rig.publish([3]);
        assert_eq!(rig.a.try_publish(4).unwrap_err().kind(), Full);
        b.try_publish(1).unwrap();
        sleep(secs(10)).await;
        b.try_publish(2).unwrap();
        rig.flush().await;
        assert_eq!(names(&calls), ["a1", "b1", "b2", "a2", "a3"]);
    });
}

#[test]
fn each_retained_topic_is_replayed_once_in_the_order_given() {
    paused(async {
        let lane = Lane::concurrent("lane").topic(A.retain_last()).topic(B.retain_last());
        let bus = Bus::builder().lane(lane.topic(WORDS.retain_last())).build().unwrap();
        [A, B].iter().for_each(|topic| {
            (1..=2).for_each(|n| bus.publisher(topic).unwrap().try_publish(n).unwrap())
        });
        bus.publisher(&WORDS).unwrap().try_publish("policy".into()).unwrap();
        let (component, calls) = recorder(&bus, 0, 0);
        component
            .on(&A, Recorder::on_a)
            .on(&B, Recorder::on_b)
            .on_urgent(&WORDS, Recorder::on_word)
            .start()
            .unwrap();
        bus.publisher(&A).unwrap().try_publish(3).unwrap();
        bus.flush().await.unwrap();
        assert_eq!(names(&calls), ["policy", "a2", "b2", "a3"]);
    });
}

#[test]
fn its_topics_share_one_capacity_policy_and_bound_on_weight() {
    paused(async {
        let lane = Lane::concurrent("lane").topic(A.weigh_by(|&n| n as usize));
        let rig = Rig::build(Bus::builder().lane(lane.topic(B.coalesce_by(|_| ()))));
        let (component, calls) = recorder(&rig.bus, 0, 0);
        let component = component.on(&A, Recorder::on_a).on(&B, Recorder::on_b);
        component.capacity(3).max_weight(10).overflow(Overflow::DropOldest).start().unwrap();
        let b = rig.bus.publisher(&B).unwrap();
        rig.publish([6]);
        (1..=2).for_each(|n| b.try_publish(n).unwrap());
        rig.publish([5, 1, 2]);
        rig.flush().await;
        assert_eq!(
            (names(&calls), rig.failures()),
            (["a5", "a1", "a2"].map(String::from).into(), vec![(Dropped, 6), (Dropped, 2)])
        );
    });
}

#[test]
fn lanes_whose_policies_differ_give_it_one_that_loses_nothing() {
    paused(async {
        let lossy = Lane::concurrent("lossy").capacity(1).overflow(Overflow::DropOldest).topic(&A);
        let rig = Rig::build(
            Bus::builder().lane(lossy).lane(Lane::concurrent("exact").capacity(5).topic(&B)),
        );
        recorder(&rig.bus, 0, 0).0.on(&A, Recorder::on_a).on(&B, Recorder::on_b).start().unwrap();
        let queue = rig.books("c").queue.unwrap();
        assert_eq!((queue.capacity, queue.overflow), (5, Overflow::Wait));
    });
}

#[test]
fn periodic_jobs_run_between_events_and_do_not_pile_up() {
    paused(async {
        let (rig, _) = rig(Lane::concurrent("lane"));
        let (component, calls) = recorder(&rig.bus, 35, 1);
        component.on(&A, Recorder::on_a).every(secs(10), Recorder::tick).start().unwrap();
        sleep(secs(25)).await;
        rig.publish([1, 2]);
        sleep(secs(90)).await;
        let expected = [
            (10, "tick"),
            (20, "tick"),
            (25, "a1"),
            (60, "tick"),
            (61, "a2"),
            (96, "tick"),
            (106, "tick"),
        ];
        assert_eq!(calls.all(), expected.map(|(second, name)| (second, name.to_owned())));
    });
}

#[test]
fn slow_jobs_shut_no_event_out_and_hold_up_no_flush() {
    paused(async {
        let (rig, _) = rig(Lane::concurrent("lane"));
        let (component, calls) = recorder(&rig.bus, 0, 100);
        let component = component.on(&A, Recorder::on_a).every(secs(1), Recorder::tick);
        component.every(secs(1), Recorder::tick).start().unwrap();
        sleep(secs(2)).await;
        let start = Instant::now();
        rig.flush().await;
        assert_eq!(start.elapsed(), secs(0));
        assert!(rig.bus.snapshot().component("c").unwrap().job_running_for.is_some());

        rig.publish(1..=50);
        rig.flush().await;
        assert_eq!(
            (names(&calls)[..3].concat(), start.elapsed()),
            ("tickticka1".into(), secs(199))
        );
    });
}

#[test]
fn a_pause_stops_events_and_jobs_alike() {
    paused(async {
        let (rig, b) = rig(Lane::concurrent("lane"));
        let (component, calls) = recorder(&rig.bus, 0, 0);
        let component = component.on(&A, Recorder::on_a).on_urgent(&B, Recorder::on_b);
        let subscription = component.every(secs(10), Recorder::tick).start().unwrap();
        subscription.pause();
        rig.publish([1]);
        b.try_publish(1).unwrap();
        sleep(secs(95)).await;
        assert!(calls.all().is_empty() && rig.books("c").is_paused);
        assert!(rig.bus.snapshot().component("c").unwrap().is_paused);

        subscription.resume();
        sleep(secs(1)).await;
        assert_eq!(names(&calls), ["b1", "tick", "a1"]);
        subscription.pause();
        rig.publish([2]);
        assert_eq!(rig.bus.shutdown(AGES).await.to_string(), "not clean, 1 abandoned, 0 unread");
    });
}

#[test]
fn a_failure_costs_one_call_and_the_state_lives_on() {
    async fn count(calls: &mut (u32, Seen<u32>), n: &u32) -> Result<(), HandlerError> {
        calls.0 += 1;
        match n {
            1 => Err("refused".into()),
            2 => panic!("on purpose"),
            3 => std::future::pending().await,
            _ => calls.1.handler()(&calls.0),
        }
    }

    paused(async {
        let ((rig, b), seen) = (rig(Lane::concurrent("lane")), Seen::new());
        let component = rig.bus.component("c", (0, seen.clone())).on(&A, count).on(&B, count);
        component.retry(2, Backoff::exponential(secs(1))).timeout(secs(5)).start().unwrap();
        rig.publish([1, 2, 3]);
        assert_eq!(b.publish_tracked(4).await.unwrap().await, Ok(()));
        assert_eq!(
            (seen.all(), rig.failures()),
            (vec![6], vec![(Error, 1), (Panic, 2), (TimedOut, 3)])
        );
    });
}

#[test]
fn a_jobs_failure_is_reported_and_counted_apart_from_the_books() {
    async fn fail(runs: &mut u32) -> Result<(), HandlerError> {
        *runs += 1;
        if *runs == 1 { Err("refused".into()) } else { panic!("on purpose") }
    }

    paused(async {
        let told = Seen::new();
        let record = told.clone();
        let bus = Bus::builder()
            .on_failure(move |failure| record.push(failure.to_string()))
            .build()
            .unwrap();
        let component = bus.component("sweeper", 0).retry(9, Backoff::exponential(secs(1)));
        component.every(secs(10), fail).start().unwrap();
        sleep(secs(25)).await;
        assert_eq!(
            told.all()[0],
            r#"a job of component "sweeper": the handler returned an error: refused"#
        );
        let jobs =
            |operation| Scrape::of(&bus).value("pubsub_component_job_operations_total", operation);
        assert_eq!(
            ["operation=error", "operation=panic", "operation=success"].map(jobs),
            [1.0, 1.0, 0.0]
        );
        assert!(bus.shutdown(AGES).await.is_clean());
    });
}

#[test]
fn its_calls_may_fill_either_of_its_queues_directly_or_round_a_ring() {
    struct Doubler([Publisher<u32>; 2]);

    impl Doubler {
        async fn double(&mut self, n: &u32) -> Result<(), HandlerError> {
            for publisher in self.0.iter().filter(|_| *n > 0) {
                publisher.publish(n - 1).await?;
            }
            Ok(())
        }

        async fn seed(&mut self) -> Result<(), HandlerError> {
            Ok(self.0[0].publish_batch(&mut vec![5; 4]).await?)
        }
    }

    paused(async {
        const RING: Topic<u32> = Topic::new("ring");
        let (rig, b) = rig(Lane::concurrent("lane").capacity(1).topic(&RING));
        let back = move |n| {
            let b = b.clone();
            async move { Ok(b.publish(n).await?) }
        };
        rig.bus.consumer(&RING, "relay").handle_async(back).unwrap();
        let component =
            rig.bus.component("c", Doubler([rig.a.clone(), rig.bus.publisher(&RING).unwrap()]));
        let component = component.on(&A, Doubler::double).on_urgent(&B, Doubler::double);
        component.every(secs(10), Doubler::seed).start().unwrap();
        sleep(secs(11)).await;
        assert!(rig.bus.shutdown(AGES).await.is_clean());
        let snapshot = rig.bus.snapshot();
        assert_eq!(
            snapshot
                .topics()
                .filter_map(|it| it.consumer("c"))
                .map(|it| it.counts.total())
                .sum::<u64>(),
            4 * 63
        );
    });
}

#[test]
fn a_cancel_takes_it_off_every_topic_and_frees_its_name() {
    paused(async {
        let (rig, b) = rig(Lane::concurrent("lane").capacity(2));
        for _ in 0..2 {
            let (component, calls) = recorder(&rig.bus, 10, 0);
            let subscription =
                component.on(&A, Recorder::on_a).on(&B, Recorder::on_b).start().unwrap();
            b.try_publish(1).unwrap();
            sleep(secs(1)).await;
            rig.publish([2]);
            b.try_publish(3).unwrap();
            subscription.cancel().await;
            assert_eq!(names(&calls), ["b1"]);
            let snapshot = rig.bus.snapshot();
            assert!(
                snapshot.components.is_empty()
                    && snapshot.topics().all(|it| it.consumers.is_empty())
            );
        }
        assert_eq!(rig.failures(), [(Abandoned, 2), (Abandoned, 3)].repeat(2));
    });
}

#[test]
fn a_retry_that_is_cut_short_while_it_leaves_another_topic_is_counted_as_cancelled() {
    async fn fail(attempts: &mut Seen<u32>, n: &u32) -> Result<(), HandlerError> {
        attempts.push(*n);
        Err("on purpose".into())
    }

    threaded(async {
        let (attempts, reports) = (Seen::new(), Seen::new());
        let bus = Bus::builder().lane(Lane::concurrent("lane").topic(&A).topic(&B));
        let bus = bus.on_failure(move |_| {
            reports.push(());
            // Holds the cancel at the first topic until the second's retry has been given up.
            reports.wait_for(2);
        });
        let bus = bus.build().unwrap();
        let component = bus.component("c", attempts.clone()).on(&A, fail).on(&B, fail);
        let subscription = component.retry(2, Backoff::exponential(AGES)).start().unwrap();
        bus.publisher(&B).unwrap().try_publish(1).unwrap();
        attempts.wait_for(1);
        bus.publisher(&A).unwrap().try_publish(2).unwrap();

        subscription.cancel().await;
        let snapshot = bus.snapshot();
        let abandoned = snapshot.topics().map(|topic| topic.cancelled.get(Operation::Abandoned));
        assert_eq!(Vec::from_iter(abandoned), [1, 1]);
    });
}

#[test]
fn a_lost_runtime_takes_it_off_every_topic() {
    watched(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let (rig, b) = rig(Lane::concurrent("lane").capacity(2));
        runtime.block_on(async {
            recorder(&rig.bus, 60, 0)
                .0
                .on(&A, Recorder::on_a)
                .on(&B, Recorder::on_b)
                .start()
                .unwrap();
            rig.publish([1, 2]);
            sleep(secs(1)).await;
            b.try_publish(3).unwrap();
        });
        drop(waiting(rig.bus.flush()));
        drop(runtime);
        rig.bus.flush_blocking().unwrap();
        let mut failures = rig.failures();
        failures.sort_by_key(|failure| failure.1);
        assert_eq!(failures, [1, 2, 3].map(|n| (Abandoned, n)));
        assert!(rig.bus.snapshot().topics().all(|it| it.consumers.is_empty()));
        assert!(rig.bus.shutdown_blocking(AGES).is_clean());
    });
}

#[test]
fn one_that_cannot_work_is_refused_with_the_fix_and_joins_no_topic() {
    let bus = Bus::builder().lane(Lane::concurrent("own").topic(&A).topic(&B));
    let bus = bus.lane(Lane::blocking("shared").topic(&WORDS)).build().unwrap();
    let on_a = |bus: &Bus| recorder(bus, 0, 0).0.on(&A, Recorder::on_a);
    assert_eq!(on_a(&bus).start().unwrap_err().kind(), ErrorKind::NoRuntime);

    paused(async move {
        use ErrorKind::{Closed, DuplicateName, InvalidOption, UnknownTopic};
        let _taken = bus.consumer(&B, "c").stream().unwrap();
        let cases = [
            (
                on_a(&bus).on(&WORDS, Recorder::on_word),
                InvalidOption,
                "put the topic on a concurrent lane",
            ),
            (on_a(&bus).on_urgent(&A, Recorder::on_b), InvalidOption, "one method"),
            (on_a(&bus).on(&Topic::new("unknown"), Recorder::on_b), UnknownTopic, "`Lane::topic`"),
            (on_a(&bus).on(&B, Recorder::on_b), DuplicateName, "another name"),
            (on_a(&bus).max_weight(1), InvalidOption, "`weigh_by`"),
            (on_a(&bus).every(secs(0), Recorder::tick), InvalidOption, "longer"),
            (on_a(&bus).timeout(secs(0)), InvalidOption, "longer"),
            (
                on_a(&bus).on_finish(Recorder::tick).on_finish(Recorder::tick),
                InvalidOption,
                "one method",
            ),
        ];
        for (component, kind, fix) in cases {
            let error = component.start().unwrap_err();
            assert!(error.kind() == kind && error.to_string().contains(fix), "{error}");
        }
        assert!(bus.snapshot().topic("a").unwrap().consumers.is_empty());

        recorder(&bus, 0, 0).0.start().unwrap();
        assert_eq!(on_a(&bus).start().unwrap_err().kind(), DuplicateName);
        drop(waiting(bus.shutdown(AGES)));
        assert_eq!(bus.component("late", ()).start().unwrap_err().kind(), Closed);
    });
}

#[test]
fn a_topic_of_two_components_is_not_starved_by_their_other_topics() {
    paused(async {
        let (rig, b) = rig(Lane::concurrent("lane").capacity(2).topic(&WORDS));
        for (name, topic, publisher, event_seconds) in [("x", A, rig.a.clone(), 2), ("y", B, b, 3)]
        {
            let recorder = Recorder { calls: Timeline::new(), event_seconds, job_seconds: 0 };
            let component = rig.bus.component(name, recorder).on(&topic, Recorder::on_a);
            component.on(&WORDS, Recorder::on_word).start().unwrap();
            tokio::spawn(async move { while publisher.publish(0).await.is_ok() {} });
            sleep(millis(100)).await;
        }
        let words = rig.bus.publisher(&WORDS).unwrap();
        for _ in 0..20 {
            words.publish_timeout("policy".into(), secs(60)).await.unwrap();
            assert!(rig.bus.snapshot().lanes[0].depth() <= 3);
        }
    });
}
