//! Receipts say what became of one event.

use lanebus::FailureKind::{Abandoned, Dropped, Error, NoConsumers, Panic, TimedOut};
use lanebus::{Backoff, Bus, Lane, Overflow};
use tokio::time::{Instant, sleep};

use crate::support::{A, AGES, Rig, millis, on_both_lanes, paused, secs, waiting};

#[test]
fn a_receipt_waits_for_the_slowest_consumer() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        for (name, takes) in [("slow", secs(9)), ("quick", secs(1))] {
            let handler = move |_| async move {
                sleep(takes).await;
                Ok(())
            };
            rig.consumer(name).handle_async(handler).unwrap();
        }
        let start = Instant::now();
        assert_eq!(rig.a.publish_tracked(1).await.unwrap().await, Ok(()));
        assert_eq!(start.elapsed(), secs(9));
    });
}

#[test]
fn a_receipt_names_the_failure() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        assert_eq!(rig.a.publish_tracked(0).await.unwrap().await, Err(NoConsumers));
        let handler = async |n| match n {
            1 => Err("refused".into()),
            2 => panic!("on purpose"),
            _ => std::future::pending().await,
        };
        rig.consumer("c").timeout(millis(5)).handle_async(handler).unwrap();
        rig.record("healthy");
        for (n, failure) in [(1, Error), (2, Panic), (3, TimedOut)] {
            assert_eq!(rig.a.publish_tracked(n).await.unwrap().await, Err(failure));
        }
    });
}

#[test]
fn a_receipt_settles_when_its_event_is_dropped_or_abandoned() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(1).overflow(Overflow::DropOldest));
        let (gate, ..) = rig.stick();
        let dropped = rig.a.publish_tracked(1).await.unwrap();
        let abandoned = rig.a.publish_tracked(2).await.unwrap();
        assert_eq!(dropped.await, Err(Dropped));
        rig.bus.shutdown(secs(0)).await;
        assert_eq!(abandoned.await, Err(Abandoned));
        gate.open();
    });
}

#[test]
fn a_receipt_resolves_to_the_first_failure_and_lists_the_rest() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        rig.consumer("first").handle(|_| Err("refused".into())).unwrap();
        let reported = rig.reported.clone();
        let second = move |_: &u32| panic!("after {:?}", reported.wait_for(1));
        rig.consumer("second").handle(second).unwrap();

        let mut receipt = rig.a.publish_tracked(1).await.unwrap();
        assert_eq!((&mut receipt).await, Err(Error));
        assert_eq!(receipt.failures(), [Error, Panic]);
        assert_eq!(receipt.error().unwrap().to_string(), "refused");
    });
}

#[test]
fn filtered_and_coalesced_deliveries_are_not_failures() {
    paused(async {
        let lane = Lane::concurrent("lane").topic(A.coalesce_by(|_| ()));
        let rig = Rig::build(Bus::builder().lane(lane));
        let mut stream = rig.consumer("c").filter(|_| false).stream().unwrap();
        let coalesced = rig.a.publish_tracked(1).await.unwrap();
        let filtered = waiting(rig.a.publish_tracked(2).await.unwrap());
        assert_eq!(coalesced.await, Ok(()));
        stream.try_recv().unwrap_err();
        assert_eq!(filtered.await, Ok(()));
    });
}

#[test]
fn an_attempt_that_a_retry_makes_good_is_not_a_failure() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let mut results = [Err("not yet".into()), Ok(())].into_iter();
        let consumer = rig.consumer("c").retry(2, Backoff::exponential(AGES));
        consumer.handle_async(move |_| std::future::ready(results.next().unwrap())).unwrap();
        assert_eq!(rig.a.publish_tracked(1).await.unwrap().await, Ok(()));
    });
}
