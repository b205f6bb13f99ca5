//! A ticker whose job is a consumer on the bus.

use std::time::Duration;

use lanebus::TickReason::{Resumed, Retry, Scheduled, Start, Triggered};
use lanebus::snapshot::TickOutcome;
use lanebus::{Bus, ErrorKind, HandlerError, Lane, Request, RetryTicker, StopReason, Tick, Topic};
use tokio::time::sleep;

use super::builder;
use crate::support::{AGES, Scrape, Timeline, paused, secs};

type TickRequest = Request<Tick, Duration>;
const TICKS: Topic<TickRequest> = Topic::new("ticks");

fn bus() -> Bus {
    let lane = Lane::concurrent("lane").topic(&TICKS);
    Bus::builder().lane(lane).metrics_namespace("agent").build().unwrap()
}

fn drive(bus: &Bus) -> RetryTicker {
    builder().timeout(secs(10)).drive(bus.publisher(&TICKS).unwrap()).unwrap()
}

#[test]
fn the_consumers_reply_error_panic_or_silence_sets_the_next_tick() {
    paused(async {
        let (bus, ticks) = (bus(), Timeline::new());
        let record = ticks.clone();
        let job = move |request: TickRequest| {
            let tick = request.body();
            record.note((tick.reason(), tick.attempt()));
            std::future::ready(match record.all().len() {
                2 => Err("down".into()),
                3 => panic!("on purpose"),
                4 => Ok(()),
                _ => request.reply(secs(100)).then_some(()).ok_or("too late".into()),
            })
        };
        bus.consumer(&TICKS, "job").handle_async(job).unwrap();
        let ticker = drive(&bus);
        sleep(secs(170)).await;
        ticker.trigger();
        sleep(secs(1)).await;
        ticker.pause();
        ticker.resume();
        sleep(secs(1)).await;

        assert_eq!(ticks.seconds(), [0, 100, 105, 120, 165, 170, 171]);
        let why = [
            (Start, 1),
            (Scheduled, 1),
            (Retry, 2),
            (Retry, 3),
            (Retry, 4),
            (Triggered, 1),
            (Resumed, 1),
        ];
        assert!(ticks.all().into_iter().map(|(_, why)| why).eq(why));
        let scrape = Scrape::of(&bus);
        for (outcome, count) in
            [("success", 4.0), ("error", 1.0), ("panic", 1.0), ("no_reply", 1.0)]
        {
            let labels = format!("ticker=job outcome={outcome}");
            assert_eq!(scrape.value("agent_pubsub_ticker_ticks_total", &labels), count);
        }
    });
}

#[test]
fn ticks_do_not_pile_up_behind_a_stuck_consumer() {
    paused(async {
        let bus = bus();
        let consumer = bus.consumer(&TICKS, "stuck").concurrency(4);
        consumer.handle_async(|_| std::future::pending()).unwrap();
        let ticker = drive(&bus);
        sleep(AGES).await;
        assert_eq!(bus.snapshot().topic("ticks").unwrap().published, 1);
        assert!(ticker.snapshot().consecutive_failures > 5);
    });
}

#[test]
fn a_tick_that_timed_out_in_the_queue_is_never_delivered() {
    paused(async {
        let bus = bus();
        let mut stream = bus.consumer(&TICKS, "late").stream().unwrap();
        let ticker = drive(&bus);
        sleep(secs(12)).await;
        assert_eq!(stream.recv().await.unwrap().body().attempt(), 2);
        assert_eq!(ticker.snapshot().ticks(TickOutcome::Timeout), 1);
    });
}

#[test]
fn with_no_consumer_the_ticker_backs_off() {
    paused(async {
        let bus = bus();
        let ticker = drive(&bus);
        sleep(secs(21)).await;
        assert_eq!(ticker.snapshot().ticks(TickOutcome::NoReply), 3);
    });
}

#[test]
fn the_consumers_permanent_error_stops_the_ticker() {
    paused(async {
        let bus = bus();
        let refuse = async |_| Err(HandlerError::permanent("revoked"));
        bus.consumer(&TICKS, "job").handle_async(refuse).unwrap();
        assert_eq!(drive(&bus).stopped().await.to_string(), "a tick failed permanently: revoked");
    });
}

#[test]
fn the_ticker_stops_when_the_bus_does_and_does_not_keep_it_alive() {
    paused(async {
        let bus = bus();
        let ticker = drive(&bus);
        sleep(secs(1)).await;
        assert!(bus.snapshot().to_mermaid().ends_with("  k0{{\"job\"}}\n  k0 -.-> t0\n"));
        drop(bus);
        assert!(matches!(ticker.stopped().await, StopReason::BusClosed));
    });
}

#[test]
fn driving_is_refused_under_a_taken_name_on_a_closed_bus_or_a_retained_topic() {
    paused(async {
        let assert_refused = |bus: &Bus, kind, fix| {
            let error = builder().drive(bus.publisher(&TICKS).unwrap()).unwrap_err();
            assert!(error.kind() == kind && error.to_string().contains(fix), "{error}");
        };
        let bus = bus();
        let first = drive(&bus);
        assert_refused(&bus, ErrorKind::DuplicateName, "another name");
        first.stop().await;
        let _second = drive(&bus);
        assert_eq!(bus.snapshot().tickers.len(), 1);
        bus.shutdown(AGES).await;
        assert_refused(&bus, ErrorKind::Closed, "before shutdown");

        let lane = Lane::concurrent("lane").topic(TICKS.retain_last());
        let bus = Bus::builder().lane(lane).build().unwrap();
        assert_refused(&bus, ErrorKind::InvalidOption, "remove `retain_last`");
    });
}
