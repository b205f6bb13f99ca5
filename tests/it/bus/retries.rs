//! Retries and timeouts, on an exact schedule.

use lanebus::FailureKind::{Abandoned, Error, Panic, TimedOut};
use lanebus::snapshot::Operation;
use lanebus::{Backoff, ConsumerBuilder, HandlerError, Lane};
use tokio::time::{Instant, sleep};

use crate::support::{AGES, Rig, Seen, Timeline, millis, on_both_lanes, paused, secs};

/// Registers `handler` with three attempts, 5 s and then 15 s apart, and notes each call.
fn with_three_attempts<F>(
    consumer: ConsumerBuilder<u32>,
    handler: impl Fn(u32) -> F + Send + 'static,
) -> Timeline<u32>
where
    F: Future<Output = Result<(), HandlerError>> + Send + 'static,
{
    let calls = Timeline::new();
    let record = calls.clone();
    let noting = move |n| {
        record.note(n);
        handler(n)
    };
    consumer.retry(3, Backoff::exponential(secs(5)).factor(3.0)).handle_async(noting).unwrap();
    calls
}

#[test]
fn an_event_that_always_fails_is_retried_in_place_and_reported_once() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let calls = with_three_attempts(rig.consumer("c"), async |n| match n {
            2 => Ok(()),
            _ => Err("refused".into()),
        });
        rig.publish([1, 2, 3]);
        rig.flush().await;

        assert_eq!(calls.all(), [(0, 1), (5, 1), (20, 1), (20, 2), (20, 3), (25, 3), (40, 3)]);
        assert_eq!(rig.failures(), [(Error, 1), (Error, 3)]);
        assert_eq!((rig.books("c").retries, rig.books("c").counts.total()), (4, 3));
    });
}

#[test]
fn each_attempt_has_its_own_timeout() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let calls =
            with_three_attempts(rig.consumer("c").timeout(secs(2)), |_| std::future::pending());
        rig.publish([1]);
        rig.flush().await;
        assert_eq!(calls.seconds(), [0, 7, 24]);
        assert_eq!(rig.failures(), [(TimedOut, 1)]);
    });
}

#[test]
fn permanent_errors_and_panics_are_not_retried() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let calls = with_three_attempts(rig.consumer("c"), async |n| match n {
            1 => Err(HandlerError::permanent("hopeless")),
            _ => panic!("on purpose"),
        });
        rig.publish([1, 2]);
        rig.flush().await;
        assert_eq!(calls.all(), [(0, 1), (0, 2)]);
        assert_eq!(rig.failures(), [(Error, 1), (Panic, 2)]);
    });
}

#[test]
fn a_sync_handler_is_retried_in_place_until_it_succeeds() {
    on_both_lanes(async |lane| {
        let (rig, calls) = (Rig::new(lane), Seen::new());
        let record = calls.clone();
        let handler = move |&n: &u32| {
            record.push(n);
            match record.all().len() {
                1 | 2 => Err("not yet".into()),
                _ => Ok(()),
            }
        };
        rig.consumer("c").retry(u32::MAX, Backoff::exponential(millis(1))).handle(handler).unwrap();
        rig.publish([1, 2]);
        rig.flush().await;
        assert_eq!((calls.all(), rig.failures()), (vec![1, 1, 1, 2], vec![]));
        assert_eq!(rig.count("c", Operation::Success), 2);
    });
}

#[test]
fn cancel_cuts_a_backoff_short() {
    on_both_lanes(async |lane| {
        let (rig, calls) = (Rig::new(lane), Seen::new());
        let record = calls.clone();
        let handler = move |&n: &u32| {
            record.push(n);
            Err("refused".into())
        };
        let consumer = rig.consumer("c").retry(9, Backoff::exponential(AGES));
        let subscription = consumer.handle(handler).unwrap();
        rig.publish([1]);
        calls.wait_for(1);
        subscription.cancel().await;
        rig.flush().await;
        assert_eq!((calls.all(), rig.failures()), (vec![1], vec![(Abandoned, 1)]));
    });
}

#[test]
fn retries_go_on_during_the_drain_and_the_deadline_cuts_a_backoff_short() {
    paused(async {
        let (rig, start) = (Rig::new(Lane::concurrent("lane")), Instant::now());
        let calls = with_three_attempts(rig.consumer("c"), async |_| Err("refused".into()));
        rig.publish([1]);
        assert_eq!(rig.bus.shutdown(secs(10)).await.abandoned(), 1);
        assert_eq!(start.elapsed(), secs(5), "the next attempt would have been at 20 s");

        sleep(AGES).await;
        assert_eq!((calls.seconds(), rig.failures()), (vec![0, 5], vec![(Abandoned, 1)]));
    });
}

#[test]
fn a_backoff_that_would_outlast_the_grace_holds_up_no_other_event() {
    for (is_async, is_blocking) in [(false, false), (false, true), (true, false), (true, true)] {
        on_both_lanes(async move |lane| {
            let (rig, calls) = (Rig::new(lane), Seen::new());
            let record = calls.clone();
            let handler = move |&n: &u32| {
                record.push(n);
                if n % 500 == 0 { Err("refused".into()) } else { Ok(()) }
            };
            let consumer = rig.consumer("c").retry(3, Backoff::exponential(AGES * 2));
            let registered = match is_async {
                false => consumer.handle(handler),
                true => consumer.handle_async(move |n| std::future::ready(handler(&n))),
            };
            registered.unwrap();
            rig.publish(0..1000);
            calls.wait_for(1);

            let report = match is_blocking {
                false => rig.bus.shutdown(AGES).await,
                true => rig.bus.shutdown_blocking(AGES),
            };
            assert_eq!(report.to_string(), "not clean, 2 abandoned, 0 unread");
            assert_eq!(rig.failures(), [(Abandoned, 0), (Abandoned, 500)]);
            assert_eq!(rig.reported.all()[0].error.as_deref(), Some("refused"));
            assert_eq!(rig.count("c", Operation::Success), 998);
        });
    }
}

#[test]
fn a_backoff_is_given_up_when_a_second_caller_brings_the_deadline_before_its_end() {
    paused(async {
        let (rig, start) = (Rig::new(Lane::concurrent("lane")), Instant::now());
        let calls = with_three_attempts(rig.consumer("c"), async |_| Err("refused".into()));
        rig.publish([1]);
        let sooner = async {
            sleep(secs(8)).await;
            rig.bus.shutdown(secs(11)).await
        };
        let (report, _) = tokio::join!(rig.bus.shutdown(AGES), sooner);
        assert_eq!(
            (report.abandoned(), calls.seconds(), start.elapsed()),
            (1, vec![0, 5], secs(8))
        );
    });
}
