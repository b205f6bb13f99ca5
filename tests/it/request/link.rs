//! Calls over a one-way link, on an exact schedule.

use std::time::Duration;

use lanebus::RequestErrorKind::{Failed, TimedOut};
use lanebus::channel::{self, Receiver};
use lanebus::link::{AttemptId, Link, LinkBuilder};
use lanebus::prometheus::Registry;
use lanebus::{Backoff, ErrorKind, HandlerError};
use tokio::time::{Instant, sleep};

use crate::support::{AGES, Scrape, Timeline, paused, secs, waiting};

/// Waits 10 s for each reply, and backs off by 1 s, 2 s, 4 s and so on.
fn builder() -> LinkBuilder<u32, u32> {
    Link::builder("link").timeout(secs(10)).backoff(Backoff::exponential(secs(1)))
}

/// A link, and the IDs that it sends.
fn wired() -> (Link<u32, u32>, Receiver<AttemptId>) {
    let (wire, sent) = channel::unbounded();
    let send = move |id, _| std::future::ready(wire.try_send(id).map_err(Into::into));
    (builder().build(send).unwrap(), sent)
}

#[test]
fn silence_is_retried_with_backoff_until_the_overall_limit() {
    paused(async {
        let (sent, start) = (Timeline::new(), Instant::now());
        let record = sent.clone();
        let link = builder().build(move |_, body| {
            record.note(body);
            async { Ok(()) }
        });
        assert_eq!(link.unwrap().request(7, secs(40)).await.unwrap_err().kind(), TimedOut);
        assert_eq!(sent.all(), [(0, 7), (11, 7), (23, 7), (37, 7)]);
        assert_eq!(start.elapsed(), secs(40));
    });
}

#[test]
fn an_attempts_timeout_starts_when_it_has_been_sent() {
    paused(async {
        let begun = Timeline::new();
        let record = begun.clone();
        let link = builder().build(move |_, _| {
            record.note(());
            async {
                sleep(secs(30)).await;
                Ok(())
            }
        });
        link.unwrap().request(0, secs(60)).await.unwrap_err();
        assert_eq!(begun.seconds(), [0, 41]);
    });
}

#[test]
fn a_failed_send_is_retried_and_its_error_is_named_at_the_limit() {
    paused(async {
        let link = builder().build(async |_, _| Err("offline".into())).unwrap();
        let error = link.request(0, secs(10)).await.unwrap_err();
        assert_eq!(error.to_string(), "the request timed out; last error: offline");
        assert_eq!(link.stats().attempts, 4);
    });
}

#[test]
fn the_peers_error_is_retried_unless_it_is_permanent() {
    paused(async {
        let ((link, sent), start) = (wired(), Instant::now());
        let (result, ()) = tokio::join!(link.request(0, AGES), async {
            link.fail(sent.recv().await.unwrap(), "busy");
            link.fail(sent.recv().await.unwrap(), HandlerError::permanent("denied"));
        });
        let error = result.unwrap_err();
        assert_eq!((error.kind(), start.elapsed()), (Failed, secs(1)));
        assert!(HandlerError::from(error).is_permanent());
    });
}

#[test]
fn stale_duplicate_and_unknown_replies_are_counted_and_ignored() {
    paused(async {
        let ((link, sent), registry) = (wired(), Registry::new());
        link.register_metrics(&registry).unwrap();
        let (result, accepted) = tokio::join!(link.request(0, AGES), async {
            let (first, second) = (sent.recv().await.unwrap(), sent.recv().await.unwrap());
            let unsent = AttemptId::from(u128::from(second) + 1);
            [(first, 1), (unsent, 2), (second, 3), (second, 4)].map(|(id, n)| link.reply(id, n))
        });
        assert_eq!((result.unwrap(), accepted), (3, [false, false, true, false]));

        let scrape = Scrape::of_registry(&registry);
        for outcome in ["accepted", "stale", "duplicate", "unknown"] {
            let labels = format!("link=link outcome={outcome}");
            assert_eq!(scrape.value("pubsub_link_replies_total", &labels), 1.0, "{outcome}");
        }
        assert_eq!(scrape.value("pubsub_link_attempts_total", ""), 2.0);
        assert_eq!(scrape.value("pubsub_link_timeouts_total", ""), 1.0);
    });
}

#[test]
fn a_reply_from_before_a_restart_is_not_taken_for_a_new_one() {
    paused(async {
        let ((old, old_sent), (new, _sent)) = (wired(), wired());
        drop(waiting(old.request(0, AGES)));
        let _asking = waiting(new.request(0, AGES));
        assert!(!new.reply(old_sent.try_recv().unwrap(), 1));
        assert_eq!(new.stats().unknown_replies, 1);
    });
}

#[test]
fn calls_run_side_by_side_and_a_cancelled_one_leaves_nothing_behind() {
    paused(async {
        let (link, sent) = wired();
        let [first, cancelled, third] = [1, 2, 3].map(|n| waiting(link.request(n, AGES)));
        let ids = [(); 3].map(|()| sent.try_recv().unwrap());
        drop(cancelled);
        assert_eq!(link.stats().in_flight, 2);
        assert_eq!([2, 1, 0].map(|at| link.reply(ids[at], at as u32)), [true, false, true]);
        assert_eq!((third.await.unwrap(), first.await.unwrap()), (2, 0));

        sleep(AGES).await;
        assert_eq!((link.stats().in_flight, sent.len()), (0, 0));
    });
}

#[test]
fn a_reply_that_comes_before_send_returns_is_taken() {
    paused(async {
        let (wire, sent) = channel::unbounded();
        let link = builder().build(move |id, _| {
            wire.try_send(id).unwrap();
            std::future::pending()
        });
        let link = link.unwrap();
        let asking = waiting(link.request(0, AGES));
        link.reply(sent.try_recv().unwrap(), 7);
        assert_eq!(asking.await.unwrap(), 7);
    });
}

#[test]
fn an_id_survives_the_wire_as_text_or_as_a_number() {
    for bits in [0, 0xab << 64 | 1, u128::MAX] {
        let id = AttemptId::from(bits);
        assert_eq!((u128::from(id), id.to_string().len()), (bits, 32));
        assert_eq!(id.to_string().parse(), Ok(id));
    }
    assert!("not an ID".parse::<AttemptId>().is_err());
}

#[test]
fn a_link_that_cannot_work_is_refused() {
    let refusal = |builder: LinkBuilder<u32, u32>| builder.build(async |_, _| Ok(())).unwrap_err();
    assert_eq!(refusal(Link::builder("")).kind(), ErrorKind::InvalidName);
    let error = refusal(builder().timeout(Duration::ZERO));
    assert!(error.kind() == ErrorKind::InvalidOption && error.to_string().contains("longer"));

    let registry = Registry::new();
    wired().0.register_metrics(&registry).unwrap();
    assert_eq!(wired().0.register_metrics(&registry).unwrap_err().kind(), ErrorKind::Metrics);
}
