//! Trigger, pause, resume and stop.

use std::sync::{Arc, OnceLock};
use std::thread;

use lanebus::snapshot::{TickOutcome, TickerState};
use lanebus::{RetryTicker, StopReason};
use tokio::time::sleep;

use super::{UNTIL_TRIGGERED, builder, start};
use crate::support::{AGES, OnDrop, Timeline, paused, secs, threaded, watched};

/// A ticker whose ticks never end by themselves, and when each was cancelled.
fn endless() -> (RetryTicker, Timeline<()>, Timeline<()>) {
    let cancelled = Timeline::new();
    let record = cancelled.clone();
    let (ticker, ticks) = start(builder(), move |_| {
        let record = record.clone();
        async move {
            let _running = OnDrop(|| record.note(()));
            std::future::pending().await
        }
    });
    (ticker, ticks, cancelled)
}

#[test]
fn a_trigger_ticks_now_and_the_interval_starts_again() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| Ok(secs(100)));
        sleep(secs(30)).await;
        ticker.trigger();
        sleep(secs(150)).await;
        assert_eq!(ticks.seconds(), [0, 30, 130]);
    });
}

#[test]
fn any_number_of_triggers_during_a_tick_give_exactly_one_more_after_it() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| {
            sleep(secs(10)).await;
            UNTIL_TRIGGERED
        });
        for _ in 0..5 {
            sleep(secs(1)).await;
            ticker.trigger();
        }
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0, 10]);
    });
}

#[test]
fn a_trigger_does_not_cut_a_backoff_short() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |earlier| match earlier {
            0 => Err("down".into()),
            _ => UNTIL_TRIGGERED,
        });
        sleep(secs(1)).await;
        ticker.trigger();
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0, 5]);
    });
}

#[test]
fn pause_cancels_the_running_tick_and_nothing_ticks_until_resume() {
    paused(async {
        let (ticker, ticks, cancelled) = endless();
        sleep(secs(3)).await;
        ticker.pause();
        ticker.trigger();
        sleep(secs(97)).await;
        let snapshot = ticker.snapshot();
        assert_eq!((snapshot.state, snapshot.consecutive_failures), (TickerState::Paused, 0));
        assert_eq!(snapshot.ticks(TickOutcome::Cancelled), 1);

        ticker.resume();
        sleep(AGES).await;
        assert_eq!((ticks.seconds(), cancelled.seconds()), (vec![0, 100], vec![3]));
    });
}

#[test]
fn resume_ticks_at_once_with_the_backoff_reset_but_only_after_a_pause() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| Err("down".into()));
        sleep(secs(25)).await;
        ticker.resume();
        sleep(secs(5)).await;
        ticker.pause();
        ticker.resume();
        sleep(secs(21)).await;
        assert_eq!(ticks.seconds(), [0, 5, 20, 30, 35, 50]);
    });
}

#[test]
fn when_stop_returns_no_tick_is_running_and_none_will_start() {
    paused(async {
        let (ticker, ticks, cancelled) = endless();
        sleep(secs(3)).await;
        ticker.stop().await;
        assert_eq!((cancelled.seconds(), ticker.is_stopped()), (vec![3], true));

        ticker.pause();
        ticker.resume();
        ticker.trigger();
        sleep(AGES).await;
        assert_eq!(ticks.seconds(), [0]);
        assert!(matches!(ticker.stopped().await, StopReason::Requested));
    });
}

#[test]
fn a_ticker_stops_when_its_last_clone_is_dropped() {
    paused(async {
        let (ticker, _, cancelled) = endless();
        for handle in [ticker.clone(), ticker] {
            sleep(secs(3)).await;
            drop(handle);
        }
        sleep(AGES).await;
        assert_eq!(cancelled.seconds(), [6]);
    });
}

#[test]
fn a_weak_handle_steers_a_ticker_but_does_not_keep_it_running() {
    paused(async {
        let (ticker, ticks) = start(builder(), async |_| Ok(secs(100)));
        let weak = ticker.downgrade();
        sleep(secs(3)).await;
        weak.upgrade().unwrap().trigger();
        sleep(secs(3)).await;
        drop(ticker);
        sleep(secs(1000)).await;
        assert_eq!(ticks.seconds(), [0, 3]);
        assert!(weak.upgrade().is_none());
    });
}

#[test]
fn a_tick_may_trigger_pause_resume_and_stop_its_own_ticker() {
    paused(async {
        let own = Arc::new(OnceLock::<RetryTicker>::new());
        let for_job = Arc::clone(&own);
        let (ticker, ticks) = start(builder(), move |earlier| {
            let own = for_job.get().unwrap().clone();
            async move {
                match earlier {
                    0 => own.trigger(),
                    1 => {
                        own.pause();
                        own.resume();
                    }
                    _ => own.stop().await,
                }
                sleep(secs(10)).await;
                UNTIL_TRIGGERED
            }
        });
        own.set(ticker.clone()).unwrap();
        assert!(matches!(ticker.stopped().await, StopReason::Requested));
        assert_eq!(ticks.seconds(), [0, 10, 10]);
    });
}

#[test]
fn the_controls_are_safe_in_any_order_from_any_thread() {
    threaded(async {
        let (ticker, ticks, cancelled) = endless();
        let controls = [RetryTicker::trigger, RetryTicker::pause, RetryTicker::resume];
        thread::scope(|scope| {
            for seed in 0..3 {
                let (ticker, mut random) = (&ticker, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    (0..5000).for_each(|_| controls[random.usize(..3)](ticker));
                    ticker.stop_blocking();
                });
            }
        });
        assert_eq!(ticks.all().len(), cancelled.all().len());
        assert_eq!(ticker.snapshot().state, TickerState::Stopped);
    });
}

#[test]
fn a_ticker_whose_runtime_goes_away_says_so() {
    watched(|| {
        let runtime = || tokio::runtime::Builder::new_current_thread().build().unwrap();
        let (ticker, ..) = runtime().block_on(async { endless() });
        assert!(matches!(runtime().block_on(ticker.stopped()), StopReason::RuntimeGone));
    });
}
