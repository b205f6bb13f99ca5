//! When a ticker ticks, and what it counts.

use std::time::{Duration, SystemTime};

use lanebus::prometheus::Registry;
use lanebus::snapshot::{TickOutcome, TickerState};
use lanebus::{Bus, ErrorKind, HandlerError, Lane, Request, RetryTicker, StopReason, Topic};
use tokio::time::sleep;

use super::{UNTIL_TRIGGERED, builder, start};
use crate::support::{AGES, Scrape, paused, secs};

#[test]
fn the_first_tick_is_immediate_and_each_says_how_long_to_wait_after_it_ends() {
    paused(async {
        let (_ticker, ticks) = start(builder(), async |earlier| {
            sleep(secs(2)).await;
            Ok([secs(10), secs(1), Duration::MAX][earlier])
        });
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0, 12, 15]);
    });
}

#[test]
fn failures_back_off_up_to_the_cap() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| Err("down".into()));
        sleep(secs(2000)).await;
        assert_eq!(ticks.seconds(), [0, 5, 20, 65, 200, 605, 1205, 1805]);
        let snapshot = ticker.snapshot();
        assert_eq!(
            (snapshot.state, snapshot.next_tick_in),
            (TickerState::BackingOff, Some(secs(405)))
        );
    });
}

#[test]
fn an_error_a_timeout_and_a_panic_each_take_a_step_and_success_resets_the_backoff() {
    paused(async {
        let (ticker, ticks) = start(builder().timeout(secs(2)), async |earlier| match earlier {
            0 | 4 => Err("down".into()),
            1 => std::future::pending().await,
            2 => panic!("on purpose"),
            3 => Ok(secs(100)),
            _ => UNTIL_TRIGGERED,
        });
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0, 5, 22, 67, 167, 172]);
        let counts = TickOutcome::ALL.iter().map(|&outcome| ticker.snapshot().ticks(outcome));
        assert_eq!(counts.collect::<Vec<_>>(), [2, 2, 1, 1, 0, 0]);
    });
}

#[test]
fn a_panic_in_making_the_future_costs_one_tick() {
    paused(async {
        let (_ticker, ticks) = start(builder(), |earlier| {
            assert_ne!(earlier, 0, "on purpose");
            async { UNTIL_TRIGGERED }
        });
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0, 5]);
    });
}

#[test]
fn an_error_that_panics_when_dropped_costs_one_tick() {
    #[derive(Debug)]
    struct Bomb;

    impl std::fmt::Display for Bomb {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("bomb")
        }
    }

    impl std::error::Error for Bomb {}

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("on purpose");
        }
    }

    paused(async {
        let (_ticker, ticks) = start(builder(), async |earlier| match earlier {
            0 => Err(Bomb.into()),
            _ => UNTIL_TRIGGERED,
        });
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0, 5]);
    });
}

#[test]
fn an_interval_of_zero_does_not_starve_the_runtime() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| Ok(Duration::ZERO));
        while ticks.all().len() < 100 {
            tokio::task::yield_now().await;
        }
        ticker.stop().await;
        assert!(ticks.seconds().iter().all(|&second| second == 0));
    });
}

#[test]
fn a_permanent_error_stops_the_ticker_which_says_why() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| Err(HandlerError::permanent("revoked")));
        assert_eq!(ticker.stopped().await.to_string(), "a tick failed permanently: revoked");
        ticker.trigger();
        ticker.stop().await;
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0]);
        assert!(matches!(ticker.stopped().await, StopReason::Failed(_)), "the first reason stands");
    });
}

#[test]
fn a_responders_permanent_error_stops_a_ticker_through_the_question_mark() {
    paused(async {
        let topic = Topic::<Request<(), Duration>>::new("intervals");
        let bus = Bus::builder().lane(Lane::concurrent("lane").topic(&topic)).build().unwrap();
        let refuse = async |_| Err(HandlerError::permanent("revoked"));
        bus.consumer(&topic, "c").handle_async(refuse).unwrap();
        let asker = bus.publisher(&topic).unwrap();
        let (ticker, _) = start(builder(), move |_| {
            let asker = asker.clone();
            async move { Ok(asker.request((), AGES).await?) }
        });
        assert!(matches!(ticker.stopped().await, StopReason::Failed(_)));
    });
}

#[test]
fn metrics_show_outcomes_failures_in_a_row_and_the_last_success() {
    paused(async {
        let (ticker, _) = start(builder(), async |earlier| match earlier {
            0 | 1 => Err("down".into()),
            _ => UNTIL_TRIGGERED,
        });
        let registry = Registry::new();
        ticker.register_metrics(&registry).unwrap();
        assert_eq!(ticker.register_metrics(&registry).unwrap_err().kind(), ErrorKind::Metrics);
        let now = |name, labels| Scrape::of_registry(&registry).value(name, labels);
        let unix_time = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();

        sleep(secs(10)).await;
        assert_eq!(now("pubsub_ticker_ticks_total", "ticker=job outcome=error"), 2.0);
        assert_eq!(now("pubsub_ticker_consecutive_failures", "ticker=job"), 2.0);
        assert_eq!(now("pubsub_ticker_last_success_timestamp_seconds", "ticker=job"), 0.0);

        let before = unix_time();
        sleep(AGES).await;
        assert_eq!(now("pubsub_ticker_ticks_total", "outcome=success"), 1.0);
        assert_eq!(now("pubsub_ticker_consecutive_failures", ""), 0.0);
        let last_success = now("pubsub_ticker_last_success_timestamp_seconds", "");
        assert!((before..=unix_time()).contains(&last_success));
    });
}

#[test]
fn a_ticker_that_cannot_work_is_refused() {
    for (builder, kind, fix) in [
        (RetryTicker::builder(""), ErrorKind::InvalidName, "give it one"),
        (builder().timeout(Duration::ZERO), ErrorKind::InvalidOption, "give a longer one"),
        (builder(), ErrorKind::NoRuntime, "start it inside one"),
    ] {
        let error = builder.start(async || UNTIL_TRIGGERED).unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(fix), "{error}");
    }
}

#[test]
fn a_ticker_that_has_stopped_and_been_dropped_frees_its_series() {
    paused(async {
        let registries = [Registry::new(), Registry::new()];
        for _ in 0..2 {
            let (ticker, _) = start(builder(), async |_| UNTIL_TRIGGERED);
            registries.iter().for_each(|registry| ticker.register_metrics(registry).unwrap());
            sleep(secs(1)).await;
            ticker.stop().await;
            let scrape = Scrape::of_registry(&registries[1]);
            assert_eq!(scrape.value("pubsub_ticker_ticks_total", "outcome=success"), 1.0);
            drop(ticker);
            assert!(registries.iter().all(|registry| registry.gather().is_empty()));
        }
    });
}
