//! The failure hook.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};

use lanebus::FailureKind::{Abandoned, Dropped, Error, NoConsumers};
use lanebus::snapshot::{ConsumerSnapshot, Operation};
use lanebus::{Bus, Failure, Lane, Overflow, PublishErrorKind, Publisher, Subscription};

use crate::support::{A, AGES, B, Gate, Rig, Seen, on_both_lanes, secs, until, waiting, watched};

/// A bus whose hook is given a publisher of [`B`].
fn with_hook(lane: Lane, hook: impl Fn(&Failure, &Publisher<u32>) + Send + Sync + 'static) -> Rig {
    let publisher = Arc::new(OnceLock::new());
    let for_hook = Arc::clone(&publisher);
    let builder = Bus::builder().lane(lane.topic(&A).topic(&B));
    let rig = Rig::build(builder.on_failure(move |failure| hook(failure, for_hook.get().unwrap())));
    publisher.set(rig.bus.publisher(&B).unwrap()).unwrap();
    rig
}

fn dead_letter(failure: &Failure, letters: &Publisher<u32>) {
    letters.publish_blocking(*failure.event().unwrap()).unwrap();
}

#[test]
fn the_hook_is_told_where_the_failure_was_and_gets_the_event_by_its_type() {
    on_both_lanes(async |lane| {
        let told = Seen::new();
        let record = told.clone();
        let rig = with_hook(lane, move |failure, _| {
            let (lane, topic, consumer) = (failure.lane(), failure.topic(), failure.consumer());
            let (right, wrong) = (failure.event::<u32>(), failure.event::<u64>());
            record.push(format!("{lane} {topic} {consumer:?} {right:?} {wrong:?}"));
        });
        rig.consumer("c").handle_async(async |_| Err("refused".into())).unwrap();
        rig.publish([7]);
        assert_eq!(told.wait_for(1), [r#"lane a Some("c") Some(7) None"#]);
    });
}

#[test]
fn dead_letters_are_covered_by_flush_and_by_the_drain() {
    on_both_lanes(async |lane| {
        let (rig, letters) = (with_hook(lane, dead_letter), Seen::new());
        rig.bus.consumer(&B, "letters").handle(letters.handler()).unwrap();
        let gate = Gate::default();
        let stop = gate.clone();
        let refuse = move |_: &u32| {
            stop.pass();
            Err("refused".into())
        };
        rig.consumer("c").handle(refuse).unwrap();

        rig.publish([1]);
        gate.allow(1);
        rig.flush().await;
        assert_eq!(letters.all(), [1]);

        rig.publish([2]);
        let shutdown = waiting(rig.bus.shutdown(AGES));
        gate.open();
        assert!(shutdown.await.is_clean());
        assert_eq!(letters.all(), [1, 2]);
    });
}

#[test]
fn the_hooks_publishes_never_wait() {
    watched(|| {
        let rig = with_hook(Lane::concurrent("lane").capacity(1), dead_letter);
        let mut letters = rig.bus.consumer(&B, "letters").stream().unwrap();
        rig.publish(0..10);
        assert!(std::iter::from_fn(|| letters.try_recv().ok()).eq(0..10));
    });
}

#[test]
fn failures_of_the_hooks_own_events_are_counted_but_not_passed_back() {
    on_both_lanes(async |lane| {
        let rig = with_hook(lane, dead_letter);
        rig.consumer("c").handle(|_| Err("refused".into())).unwrap();
        rig.bus.consumer(&B, "letters").handle(|_| Err("refused too".into())).unwrap();
        rig.publish([1]);
        rig.flush().await;

        assert_eq!(rig.failures(), [(Error, 1)]);
        let snapshot = rig.bus.snapshot();
        assert_eq!(snapshot.topic("b").unwrap().consumers[0].counts.get(Operation::Error), 1);
    });
}

#[test]
fn a_hook_that_publishes_into_a_full_lossy_queue_does_not_recurse() {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    watched(|| {
        let lane = Lane::blocking("lane").capacity(32).overflow(Overflow::DropOldest);
        let depths = Seen::new();
        let record = depths.clone();
        let rig = with_hook(lane, move |failure, letters| {
            record.push(DEPTH.replace(DEPTH.get() + 1));
            dead_letter(failure, letters);
            DEPTH.set(DEPTH.get() - 1);
        });
        rig.bus.consumer(&B, "letters").handle(|_| Ok(())).unwrap();
        let (gate, seen, _) = rig.stick();
        rig.publish(1..=33);
        gate.open();
        rig.bus.flush_blocking().unwrap();

        assert_eq!(rig.failures(), [(Dropped, 1)]);
        assert!(seen.all().into_iter().skip(1).eq(2..=33));
        assert_eq!(
            depths.all().into_iter().max(),
            Some(0),
            "a long queue would overflow the stack"
        );
    });
}

#[test]
fn past_shutdowns_deadline_the_hooks_publishes_are_refused() {
    on_both_lanes(async |lane| {
        let results = Seen::new();
        let record = results.clone();
        let rig = with_hook(lane, move |_, letters| {
            record.push(letters.publish_blocking(0).map_err(|error| error.kind()));
        });
        let (gate, ..) = rig.stick();
        rig.bus.shutdown(secs(0)).await;
        assert_eq!(results.all(), [Err(PublishErrorKind::Closed)]);
        assert_eq!(rig.failures(), [(Abandoned, 0)]);
        gate.open();
    });
}

#[test]
fn a_panic_in_one_hook_stops_neither_the_next_hook_nor_the_bus() {
    on_both_lanes(async |lane| {
        let rig = with_hook(lane, |_, _| panic!("on purpose"));
        rig.consumer("c").handle(|_| Err("refused".into())).unwrap();
        rig.publish([1, 2]);
        rig.flush().await;
        assert_eq!(rig.failures(), [(Error, 1), (Error, 2)]);
    });
}

#[test]
fn hooks_run_side_by_side_and_flush_waits_for_them() {
    watched(|| {
        let gate = Gate::default();
        let stop = gate.clone();
        let rig = with_hook(Lane::concurrent("lane"), move |_, _| stop.pass());
        for name in ["x", "y"] {
            rig.consumer(name).handle(|_| Err("refused".into())).unwrap();
        }
        rig.publish([1]);
        gate.wait_for(2);
        drop(waiting(rig.bus.flush()));
        gate.open();
        rig.bus.flush_blocking().unwrap();
        assert_eq!(rig.failures(), [(Error, 1); 2]);
    });
}

/// Has `fail` cause two failures on another thread, and lets the bus go while the hook is told of the
/// first. `fail` is given two consumers, each stuck in a call.
fn tells_of_both_though_the_bus_goes(lane: Lane, fail: fn(Publisher<u32>, Subscription)) {
    watched(move || {
        let (calls, reports) = (Gate::default(), Gate::default());
        let in_hook = reports.clone();
        let builder = Bus::builder().lane(lane.topic(&A)).on_failure(move |_| in_hook.pass());
        let Rig { bus, a, reported } = Rig::build(builder);
        let [first, _] = ["first", "second"]
            .map(|name| bus.consumer(&A, name).handle(calls.handler(&Seen::new())).unwrap());
        a.try_publish(0).unwrap();
        calls.wait_for(2);
        let failing = std::thread::spawn(move || fail(a, first));
        reports.wait_for(1);

        calls.open();
        let is_busy = |consumer: &ConsumerSnapshot| {
            consumer.running_calls > 0 || consumer.queue.is_some_and(|queue| queue.depth > 0)
        };
        until(|| {
            let snapshot = bus.snapshot();
            let topic = snapshot.topic("a").unwrap();
            topic.cancelled_running_for.is_none() && !topic.consumers.iter().any(is_busy)
        });
        bus.shutdown_blocking(secs(0));
        drop(bus);
        reports.open();
        failing.join().unwrap();
        assert_eq!(reported.all().len(), 2);
    });
}

#[test]
fn a_cancel_reports_its_whole_backlog_though_the_bus_goes_meanwhile() {
    tells_of_both_though_the_bus_goes(Lane::concurrent("lane"), |publisher, consumer| {
        (1..=2).for_each(|event| publisher.try_publish(event).unwrap());
        consumer.cancel_blocking();
    });
}

#[test]
fn a_publish_reports_each_drop_though_the_bus_goes_meanwhile() {
    let lane = Lane::concurrent("lane").capacity(0).overflow(Overflow::DropNewest);
    tells_of_both_though_the_bus_goes(lane, |publisher, _| publisher.try_publish(1).unwrap());
}

#[test]
fn a_large_backlog_goes_to_dead_letters_whole() {
    watched(|| {
        let rig = with_hook(Lane::concurrent("lane"), dead_letter);
        let mut letters = rig.bus.consumer(&B, "letters").stream().unwrap();
        let backlog = rig.consumer("c").capacity(100_000).stream().unwrap();
        rig.publish(0..100_000);
        drop(backlog);
        assert!(std::iter::from_fn(|| letters.try_recv().ok()).eq(0..100_000));
    });
}

#[test]
fn what_descends_from_the_hooks_event_stays_the_hooks() {
    for is_async in [false, true] {
        on_both_lanes(async move |lane| {
            let rig = with_hook(lane, dead_letter);
            rig.consumer("c").handle(|_| Err("refused".into())).unwrap();
            let (again, letters) = (rig.a.clone(), rig.bus.consumer(&B, "letters"));
            let registered = match is_async {
                false => letters.handle(move |&n| Ok(again.publish_blocking(n + 10)?)),
                true => letters.handle_async(move |n| {
                    let again = again.clone();
                    async move {
                        tokio::task::yield_now().await;
                        Ok(again.publish(n + 10).await?)
                    }
                }),
            };
            registered.unwrap();
            for event in [1, 2] {
                rig.publish([event]);
                rig.flush().await;
            }
            assert_eq!(rig.failures(), [(Error, 1), (Error, 2)]);
            assert_eq!(rig.count("c", Operation::Error), 4);
        });
    }
}

/// Two buses, the hook of each of which publishes the event, plus 100, to the other's [`A`].
fn hooks_in_a_ring(lane: fn() -> Lane) -> [Rig; 2] {
    let publishers = [(); 2].map(|()| Arc::new(OnceLock::<Publisher<u32>>::new()));
    let rigs = publishers.clone().map(|other| {
        Rig::build(Bus::builder().lane(lane().topic(&A)).on_failure(move |failure| {
            other.get().unwrap().publish_blocking(failure.event::<u32>().unwrap() + 100).unwrap();
        }))
    });
    publishers[0].set(rigs[1].a.clone()).unwrap();
    publishers[1].set(rigs[0].a.clone()).unwrap();
    rigs
}

#[test]
fn a_hooks_publishes_to_another_bus_never_wait() {
    watched(|| {
        let [side, main] = hooks_in_a_ring(|| Lane::concurrent("lane").capacity(1));
        let mut letters = main.consumer("letters").stream().unwrap();
        side.publish(0..10);
        assert!(std::iter::from_fn(|| letters.try_recv().ok()).eq(100..110));
    });
}

#[test]
fn the_hooks_of_two_buses_each_hear_of_a_failure_once() {
    watched(|| {
        let rigs = hooks_in_a_ring(|| Lane::concurrent("lane"));
        rigs[0].publish([1]);
        let heard = rigs.each_ref().map(Rig::failures);
        assert_eq!(heard, [[(NoConsumers, 1)], [(NoConsumers, 101)]]);
        assert_eq!(rigs[0].topic().no_consumers, 2);
    });
}

#[test]
fn the_hooks_of_two_buses_do_not_empty_each_others_lossy_queues() {
    watched(|| {
        let rigs = hooks_in_a_ring(|| {
            Lane::concurrent("lane").capacity(32).overflow(Overflow::DropOldest)
        });
        let streams = rigs.each_ref().map(|rig| rig.consumer("c").stream().unwrap());
        rigs[1].publish(0..32);
        rigs[0].publish(0..33);
        assert_eq!(rigs.each_ref().map(Rig::failures), [[(Dropped, 0)], [(Dropped, 100)]]);
        rigs.iter().for_each(|rig| _ = rig.bus.shutdown_blocking(AGES));
        for (mut stream, first) in streams.into_iter().zip([1, 0]) {
            assert!(std::iter::from_fn(|| stream.recv_blocking()).eq(first..first + 32));
        }
    });
}
