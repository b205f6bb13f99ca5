//! Publishing is all or nothing, in every form.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use lanebus::PublishErrorKind::{Closed, Full, TimedOut};
use lanebus::{Bus, FailureKind, Lane, Topic};
use tokio::time::{Instant, sleep, timeout};

use crate::support::{
    AGES, Reported, Rig, Seen, millis, on_both_lanes, paused, secs, waiting, watched,
};

#[test]
fn every_form_of_publishing_delivers() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let seen = rig.record("c");
        rig.a.publish(1).await.unwrap();
        rig.a.publish_blocking(2).unwrap();
        rig.a.try_publish(3).unwrap();
        rig.a.publish_timeout(4, Duration::ZERO).await.unwrap();
        rig.a.publish_blocking_timeout(5, Duration::ZERO).unwrap();
        drop(rig.a.publish_tracked(6).await.unwrap());
        rig.a.publish_batch(&mut vec![7, 8]).await.unwrap();
        rig.a.publish_batch_blocking(&mut vec![9, 10]).unwrap();
        rig.flush().await;
        assert!(seen.all().into_iter().eq(1..=10));
    });
}

#[test]
fn every_form_of_publishing_hands_the_event_back_after_shutdown() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        rig.bus.shutdown(AGES).await;
        let results = [
            rig.a.publish(7).await,
            rig.a.publish_blocking(7),
            rig.a.try_publish(7),
            rig.a.publish_timeout(7, AGES).await,
            rig.a.publish_blocking_timeout(7, AGES),
            rig.a.publish_tracked(7).await.map(drop),
        ];
        for error in results.map(Result::unwrap_err) {
            assert_eq!((error.kind(), error.into_event()), (Closed, 7));
        }
        let mut batch = vec![1, 2];
        assert_eq!(rig.a.publish_batch(&mut batch).await.unwrap_err().kind(), Closed);
        assert_eq!(rig.a.publish_batch_blocking(&mut batch).unwrap_err().kind(), Closed);
        assert_eq!(batch, [1, 2]);
    });
}

#[test]
fn no_consumer_sees_an_event_that_one_full_queue_kept_out() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let mut roomy = rig.consumer("roomy").stream().unwrap();
        let _full = rig.consumer("full").capacity(0).stream().unwrap();

        let refusals = [
            rig.a.try_publish(1),
            rig.a.publish_timeout(2, secs(5)).await,
            rig.a.publish_blocking_timeout(3, millis(5)),
        ];
        let refusals = refusals.map(Result::unwrap_err).map(|e| (e.kind(), e.into_event()));
        assert_eq!(refusals, [(Full, 1), (TimedOut, 2), (TimedOut, 3)]);
        drop(waiting(rig.a.publish(4)));

        assert!(roomy.try_recv().unwrap_err().is_empty());
        let topic = rig.topic();
        assert_eq!((topic.published, topic.refused, topic.waiting_publishers), (0, 3, 0));
    });
}

#[test]
fn a_publish_gives_up_exactly_at_its_limit() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(0));
        let _unread = rig.consumer("c").stream().unwrap();
        for limit in [0, 300, 1000, 7500].map(millis) {
            let start = Instant::now();
            rig.a.publish_timeout(1, limit).await.unwrap_err();
            assert_eq!(start.elapsed(), limit);
        }
    });
}

#[test]
fn a_cancelled_publish_passes_its_room_on() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1));
        let mut stream = rig.consumer("c").stream().unwrap();
        rig.publish([1]);
        let cancelled = waiting(rig.a.publish(2));
        let publisher = rig.a.clone();
        tokio::spawn(async move { publisher.publish(3).await });
        sleep(secs(5)).await;

        assert_eq!(stream.recv().await, Some(1));
        drop(cancelled);
        assert_eq!(stream.recv().await, Some(3));
    });
}

#[test]
fn an_events_consumers_are_fixed_when_it_is_accepted() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, early, _) = rig.stick();
        rig.publish(1..10);
        let late = rig.record("late");
        rig.publish(10..20);
        gate.open();
        rig.flush().await;
        assert!(early.all().into_iter().eq(0..20));
        assert!(late.all().into_iter().eq(10..20));
    });
}

#[test]
fn with_no_consumer_an_event_is_accepted_and_reported_and_later_ones_arrive() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(0));
        rig.a.try_publish(1).unwrap();
        let seen = rig.record("c");
        rig.publish([2]);
        rig.flush().await;

        assert_eq!(seen.all(), [2]);
        let kind = FailureKind::NoConsumers;
        assert_eq!(rig.reported.all(), [Reported { kind, consumer: None, event: 1, error: None }]);
    });
}

#[test]
fn a_batch_larger_than_the_queue_arrives_whole_and_in_order() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(100));
        let seen = [rig.record("first"), rig.record("second")];
        let mut batch = (0..5000).collect();
        rig.a.publish_batch(&mut batch).await.unwrap();
        rig.flush().await;
        assert!(batch.is_empty());
        assert!(seen.iter().all(|seen| seen.all().into_iter().eq(0..5000)));
    });
}

#[test]
fn a_batch_that_is_cancelled_or_refused_keeps_what_was_not_accepted() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(2));
        let mut stream = rig.consumer("c").stream().unwrap();
        let mut batch = vec![1, 2, 3, 4, 5];
        timeout(secs(5), rig.a.publish_batch(&mut batch)).await.unwrap_err();
        assert_eq!(batch, [3, 4, 5]);

        assert_eq!(stream.try_recv(), Ok(1));
        let refused = waiting(rig.a.publish_batch(&mut batch));
        rig.bus.shutdown(AGES).await;
        assert_eq!(refused.await.unwrap_err().kind(), Closed);
        assert_eq!(batch, [4, 5]);
        assert_eq!([stream.recv().await, stream.recv().await], [Some(2), Some(3)]);
    });
}

#[test]
fn a_task_that_races_two_publishes_still_shares_its_thread() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(usize::MAX));
        let _unread = rig.consumer("stream").stream().unwrap();
        let racing = tokio::spawn(async move {
            let neighbour = tokio::spawn(async {});
            for _ in 0..10_000 {
                select(pin!(rig.a.publish(1)), pin!(rig.a.publish(2))).await;
            }
            neighbour.is_finished()
        });
        assert!(racing.await.unwrap());
    });
}

#[test]
fn real_time_spent_lingering_does_not_shorten_a_paused_limit() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1024));
        let mut stream = rig.consumer("stream").stream().unwrap();
        let _woken_but_not_polled = waiting(stream.recv());
        rig.publish(0..1024);

        let began = Instant::now();
        let refused = rig.a.publish_timeout(0, millis(100)).await.unwrap_err();
        assert_eq!((refused.kind(), began.elapsed()), (TimedOut, millis(100)));
    });
}

#[test]
fn a_queue_that_is_never_full_counts_no_waiting() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane").capacity(64));
        let mut stream = rig.consumer("stream").stream().unwrap();
        for _ in 0..20 {
            rig.publish(0..40);
            (0..40).for_each(|event| assert_eq!(stream.try_recv(), Ok(event)));
        }
        assert!(rig.topic().publisher_wait.is_zero());
    });
}

#[test]
fn an_event_of_64_kib_fits_default_stacks_in_a_debug_build() {
    type Large = [u8; 64 * 1024];
    const LARGE: Topic<Large> = Topic::new("large");

    on_both_lanes(async |lane| {
        let bus = Bus::builder().lane(lane.topic(&LARGE)).on_failure(|_| ()).build().unwrap();
        let seen = Seen::new();
        let (by_thread, by_task) = (seen.clone(), seen.clone());
        let handler = move |event: &Large| by_thread.handler()(&event[0]);
        bus.consumer(&LARGE, "thread").handle(handler).unwrap();
        let handler = move |event: Large| by_task.async_handler()(event[0]);
        bus.consumer(&LARGE, "task").handle_async(handler).unwrap();

        let publisher = bus.publisher(&LARGE).unwrap();
        let publishing = move || publisher.publish_blocking([7; _]).is_ok();
        assert!(std::thread::spawn(publishing).join().unwrap());
        assert_eq!(seen.wait_for(2), [7, 7]);
    });
}
