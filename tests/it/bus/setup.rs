//! Mistakes in setting up: each is an error that names its cause and its fix.

use std::fmt::Debug;
use std::time::Duration;

use lanebus::ErrorKind::{self, *};
use lanebus::{Backoff, Bus, Error, Handler, HandlerError, Lane, Overflow, Topic};

use crate::support::{A, AGES, B, Rig, on_both_lanes, paused, secs, watched};

#[track_caller]
fn assert_refused(result: Result<impl Debug, Error>, kind: ErrorKind, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    for word in words {
        assert!(error.to_string().contains(word), "no {word} in: {error}");
    }
}

fn build<const N: usize>(lanes: [Lane; N]) -> Result<Bus, Error> {
    lanes.into_iter().fold(Bus::builder(), |builder, lane| builder.lane(lane)).build()
}

fn ignore(_: &u32) -> Result<(), HandlerError> {
    Ok(())
}

struct Ignore;

impl Handler<u32> for Ignore {
    async fn handle(&mut self, _: &u32) -> Result<(), HandlerError> {
        Ok(())
    }
}

#[test]
fn an_unknown_topic_is_refused() {
    let bus = build([Lane::concurrent("lane").topic(&A)]).unwrap();
    let words = ["\"b\"", "no lane", "`Lane::topic`"];
    assert_refused(bus.publisher(&B), UnknownTopic, &words);
    assert_refused(bus.consumer(&B, "c").handle(ignore), UnknownTopic, &words);
}

#[test]
fn a_name_used_with_two_types_is_refused() {
    let twin = Topic::<bool>::named("a");
    let words = ["\"a\"", "`u32`", "`bool`", "name"];
    assert_refused(build([Lane::concurrent("lane").topic(&A).topic(&twin)]), TypeMismatch, &words);

    let bus = build([Lane::concurrent("lane").topic(&A)]).unwrap();
    assert_refused(bus.publisher(&twin), TypeMismatch, &words);
    assert_refused(bus.consumer(&twin, "c").stream(), TypeMismatch, &words);
}

#[test]
fn a_repeated_lane_or_topic_is_refused() {
    let lanes = [Lane::blocking("x"), Lane::concurrent("x")];
    assert_refused(build(lanes), DuplicateName, &["\"x\"", "rename"]);
    let lanes = [Lane::blocking("x").topic(&A), Lane::concurrent("y").topic(&A)];
    assert_refused(build(lanes), DuplicateName, &["\"a\"", "\"x\"", "\"y\"", "once"]);
    assert_refused(build([Lane::blocking("x").topic(&A).topic(&A)]), DuplicateName, &["once"]);
}

#[test]
fn a_consumers_name_is_taken_within_its_topic_until_it_is_cancelled() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let first = rig.consumer("c").handle(ignore).unwrap();
        let words = ["\"a\"", "\"c\"", "another name"];
        assert_refused(rig.consumer("c").handle(ignore), DuplicateName, &words);
        rig.bus.consumer(&B, "c").handle(ignore).unwrap();
        first.cancel().await;
        rig.consumer("c").handle(ignore).unwrap();
    });
}

#[test]
fn an_empty_huge_or_reserved_name_is_refused() {
    let rig = Rig::new(Lane::concurrent("lane"));
    for (name, why) in [(String::new(), "empty"), ("é".repeat(513), "1024 bytes")] {
        let lane = Lane::concurrent("lane").topic(&Topic::<u8>::named(&name));
        assert_refused(build([lane]), InvalidName, &["topic", why]);
        assert_refused(build([Lane::blocking(&name)]), InvalidName, &["lane", why]);
        assert_refused(rig.consumer(&name).stream(), InvalidName, &["consumer", why]);
    }
    for name in ["Cancelled", "NoConsumers"] {
        assert_refused(rig.consumer(name).stream(), InvalidName, &[name, "choose another"]);
    }
}

#[test]
fn a_namespace_that_prometheus_would_reject_is_refused() {
    for namespace in ["my-agent", "9lives", "a b", "é"] {
        let built = Bus::builder().metrics_namespace(namespace).build();
        assert_refused(built, InvalidName, &[namespace, "underscores"]);
    }
}

#[test]
fn options_that_need_a_queue_are_refused_on_a_blocking_lane() {
    let rig = Rig::new(Lane::blocking("serial"));
    for (option, consumer) in [
        ("`capacity`", rig.consumer("c").capacity(1)),
        ("`overflow`", rig.consumer("c").overflow(Overflow::DropOldest)),
        ("`concurrency`", rig.consumer("c").concurrency(2)),
        ("`ordered_by`", rig.consumer("c").ordered_by(|&n| n)),
    ] {
        let words = [option, "\"c\"", "\"serial\"", "concurrent lane"];
        assert_refused(consumer.handle_parallel(ignore), InvalidOption, &words);
    }
    assert_refused(rig.consumer("c").stream(), InvalidOption, &["`stream`", "concurrent lane"]);
}

#[test]
fn options_that_cannot_work_with_the_kind_of_consumer_are_refused() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let c = || rig.consumer("c");
        let sink = || crossbeam_channel::unbounded().0;
        let backoff = || Backoff::exponential(secs(1));
        let other_topic = rig.bus.publisher(&B).unwrap();
        let other_bus = Rig::new(Lane::concurrent("lane")).a;
        for (result, fix) in [
            (c().concurrency(2).handle(ignore).err(), "`handle_parallel`"),
            (c().concurrency(2).handle_with(Ignore).err(), "`handle_async`"),
            (c().concurrency(2).stream().err(), "one event at a time"),
            (c().concurrency(2).forward_to(sink()).err(), "one event at a time"),
            (c().concurrency(0).handle_parallel(ignore).err(), "from 1 to 1024"),
            (c().concurrency(1025).handle_parallel(ignore).err(), "from 1 to 1024"),
            (c().concurrency(65_537).handle_async(async |_| Ok(())).err(), "to 65536"),
            (c().timeout(secs(1)).handle(ignore).err(), "`handle_async`"),
            (c().timeout(secs(1)).stream().err(), "`handle_async`"),
            (c().timeout(Duration::ZERO).handle_with(Ignore).err(), "longer"),
            (c().retry(0, backoff()).handle(ignore).err(), "at least 1"),
            (c().retry(2, backoff()).stream().err(), "remove `retry`"),
            (c().retry(2, backoff()).forward_to(sink()).err(), "remove `retry`"),
            (c().ordered_by(|&n| n).stream().err(), "remove `ordered_by`"),
            (c().ignore_from(&other_topic).stream().err(), "of this topic"),
            (c().ignore_from(&other_bus).stream().err(), "of this topic"),
        ] {
            assert_refused(result.map_or(Ok(fix), Err), InvalidOption, &["\"c\"", "\"a\"", fix]);
        }
        assert!(rig.topic().consumers.is_empty());
    });
}

#[test]
fn an_async_handler_with_no_runtime_is_refused() {
    for lane in [Lane::blocking("lane"), Lane::concurrent("lane")] {
        let rig = Rig::new(lane);
        let words = ["\"c\"", "`BusBuilder::runtime`"];
        assert_refused(rig.consumer("c").handle_with(Ignore), NoRuntime, &words);
        assert!(rig.topic().consumers.is_empty());
    }
}

#[test]
fn registering_after_shutdown_fails_promptly_each_time() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        rig.bus.shutdown(AGES).await;
        let words = ["\"late\"", "shut down", "before shutdown"];
        assert_refused(rig.consumer("late").handle(ignore), Closed, &words);
        assert_refused(rig.consumer("late").handle_with(Ignore), Closed, &words);
    });
}

#[test]
fn a_bus_with_nothing_on_it_works() {
    watched(|| {
        for bus in [build([]), build([Lane::blocking("x"), Lane::concurrent("y")])] {
            let bus = bus.unwrap();
            bus.flush_blocking().unwrap();
            assert!(!bus.metrics_text().contains("topic=\"a\""));
            assert!(bus.shutdown_blocking(AGES).is_clean());
        }
    });
}

#[test]
fn a_lane_without_topics_does_no_harm() {
    on_both_lanes(async |lane| {
        let bus = Bus::builder().lane(lane).build().unwrap();
        bus.flush().await.unwrap();
        assert!(bus.shutdown(AGES).await.is_clean());
    });
}
