//! Consumers that take their events in batches.

use std::sync::{Arc, OnceLock};

use lanebus::FailureKind::{Abandoned, Error, Panic, TimedOut};
use lanebus::snapshot::Operation;
use lanebus::{
    Backoff, BatchBuilder, Bus, ErrorKind, Handler, HandlerError, Lane, Publisher, Subscription,
    Topic,
};
use tokio::time::{Instant, sleep};

use crate::support::{
    A, AGES, B, Gate, OnDrop, Rig, Scrape, Seen, Timeline, millis, paused, secs, threaded, until,
    waiting, watched,
};

fn rig() -> Rig {
    Rig::new(Lane::concurrent("lane"))
}

/// Registers a handler that notes each batch, and takes this many seconds over it.
fn record(batches: BatchBuilder<u32>, seconds: u64) -> (Timeline<Vec<u32>>, Subscription) {
    let calls = Timeline::new();
    let record = calls.clone();
    let handler = move |batch| {
        record.note(batch);
        async move {
            sleep(secs(seconds)).await;
            Ok(())
        }
    };
    (calls, batches.handle_async(handler).unwrap())
}

fn sizes(calls: &Timeline<Vec<u32>>) -> Vec<(u64, usize)> {
    calls.all().into_iter().map(|(second, batch)| (second, batch.len())).collect()
}

#[test]
fn a_batch_goes_when_it_is_full_or_its_first_event_has_waited_long_enough() {
    for capacity in [0, 8, 1024] {
        paused(async move {
            let rig = Rig::new(Lane::concurrent("lane").capacity(capacity));
            let (calls, _) = record(rig.consumer("c").batch(100, secs(5)), 0);
            sleep(secs(10)).await;
            rig.a.publish_batch(&mut (0..250).collect()).await.unwrap();
            sleep(secs(4)).await;
            rig.publish([250]);
            sleep(AGES).await;

            assert_eq!(sizes(&calls), [(10, 100), (10, 100), (15, 51)]);
            assert!(calls.all().into_iter().flat_map(|(_, batch)| batch).eq(0..=250));
            assert_eq!(rig.count("c", Operation::Success), 251);
            let timed = "pubsub_lane_event_processing_duration_seconds_count";
            assert_eq!(Scrape::of(&rig.bus).value(timed, "operation=success"), 251.0);
        });
    }
}

#[test]
fn the_time_that_an_event_spends_behind_a_slow_call_counts_as_its_wait() {
    paused(async {
        let rig = rig();
        let (calls, _) = record(rig.consumer("c").batch(2, secs(5)), 20);
        rig.publish([1, 2]);
        sleep(secs(1)).await;
        rig.publish([3]);
        sleep(AGES).await;
        assert_eq!(calls.all(), [(0, vec![1, 2]), (20, vec![3])]);
    });
}

#[test]
fn a_flush_or_a_shutdown_cuts_the_wait_short_and_later_batches_wait_again() {
    paused(async {
        let rig = rig();
        let (calls, _) = record(rig.consumer("c").batch(usize::MAX, std::time::Duration::MAX), 0);
        for event in [1, 2] {
            rig.publish([event]);
            sleep(secs(1)).await;
        }
        rig.flush().await;
        rig.publish([3]);
        sleep(secs(1)).await;
        rig.publish([4]);
        assert!(rig.bus.shutdown(secs(1)).await.is_clean());
        assert_eq!(calls.all(), [(2, vec![1, 2]), (3, vec![3, 4])]);
    });
}

#[test]
fn a_flush_goes_through_a_chain_of_batches_without_waiting() {
    paused(async {
        let (rig, start) = (rig(), Instant::now());
        let onward = rig.bus.publisher(&B).unwrap();
        let relay = move |mut batch| {
            let onward = onward.clone();
            async move { Ok(onward.publish_batch(&mut batch).await?) }
        };
        rig.consumer("relay").batch(10, AGES).handle_async(relay).unwrap();
        let (calls, _) = record(rig.bus.consumer(&B, "sink").batch(1000, AGES), 0);
        rig.publish(0..25);
        rig.flush().await;
        assert!(calls.all().into_iter().flat_map(|(_, batch)| batch).eq(0..25));
        assert_eq!(start.elapsed(), secs(0));
    });
}

#[test]
fn a_sync_handler_needs_no_runtime() {
    watched(|| {
        let (rig, seen) = (Rig::new(Lane::concurrent("lane").capacity(4)), Seen::new());
        for (name, wait) in [("patient", AGES), ("hasty", millis(1))] {
            let record = seen.handler();
            rig.consumer(name)
                .batch(100, wait)
                .handle(move |batch| record(&(name, batch.len())))
                .unwrap();
        }
        rig.publish(0..250);
        until(|| rig.count("hasty", Operation::Success) == 250);
        assert!(rig.bus.shutdown_blocking(AGES).is_clean());
        let patient = seen.all().into_iter().filter(|&(name, _)| name == "patient");
        assert!(patient.map(|(_, size)| size).eq([100, 100, 50]));
    });
}

#[test]
fn filters_apply_to_each_event_and_retries_and_timeouts_to_each_batch() {
    struct Uploader(Timeline<Vec<u32>>);

    impl Handler<Vec<u32>> for Uploader {
        async fn handle(&mut self, batch: &Vec<u32>) -> Result<(), HandlerError> {
            self.0.note(batch.clone());
            match batch[0] {
                1 => Err("refused".into()),
                5 => std::future::pending().await,
                9 => panic!("on purpose"),
                _ => Ok(()),
            }
        }
    }

    paused(async {
        let (rig, calls) = (rig(), Timeline::new());
        let consumer = rig.consumer("c").filter(|n| n % 2 == 1).timeout(secs(2));
        let batches = consumer.retry(2, Backoff::exponential(secs(1))).batch(2, AGES);
        batches.handle_with(Uploader(calls.clone())).unwrap();
        let mut receipts = Vec::new();
        for event in 1..=15 {
            receipts.push(rig.a.publish_tracked(event).await.unwrap());
        }
        rig.flush().await;

        assert_eq!(calls.seconds(), [0, 1, 1, 4, 6, 6]);
        let failures =
            [(Error, 1), (Error, 3), (TimedOut, 5), (TimedOut, 7), (Panic, 9), (Panic, 11)];
        assert_eq!(rig.failures(), failures);
        for (receipt, event) in receipts.into_iter().zip(1..) {
            let failure = failures.iter().find(|failure| failure.1 == event);
            assert_eq!(receipt.await.err(), failure.map(|failure| failure.0));
        }
        let books = rig.books("c");
        assert_eq!(
            (books.counts.get(Operation::Filtered), books.counts.total(), books.retries),
            (7, 15, 2)
        );
    });
}

#[test]
fn batches_run_side_by_side_and_are_still_full() {
    paused(async {
        let rig = rig();
        let (calls, _) =
            record(rig.consumer("c").filter(|&n| n % 7 > 0).concurrency(3).batch(60, secs(5)), 10);
        rig.publish(0..175);
        sleep(secs(6)).await;
        assert_eq!(
            (sizes(&calls), rig.books("c").running_calls),
            (vec![(0, 60), (0, 60), (5, 30)], 3)
        );
    });
}

#[test]
fn many_workers_lose_and_repeat_nothing() {
    threaded(async {
        let (rig, seen) = (Rig::new(Lane::concurrent("lane").capacity(16)), Seen::new());
        rig.consumer("c")
            .concurrency(4)
            .batch(7, millis(1))
            .handle_async(seen.async_handler())
            .unwrap();
        rig.publish(0..5000);
        assert!(rig.bus.shutdown(AGES).await.is_clean());
        assert!(seen.all().concat().into_iter().eq(0..5000), "calls begin in the queue's order");
    });
}

#[test]
fn a_cancel_abandons_the_batch_that_is_being_gathered() {
    paused(async {
        let rig = rig();
        let (calls, subscription) = record(rig.consumer("c").concurrency(2).batch(3, AGES), 10);
        rig.publish(1..=5);
        sleep(secs(1)).await;
        subscription.cancel().await;
        assert_eq!(
            (calls.all(), rig.failures()),
            (vec![(0, vec![1, 2, 3])], vec![(Abandoned, 4), (Abandoned, 5)])
        );
        assert_eq!(rig.topic().cancelled.get(Operation::Abandoned), 2);
    });
}

#[test]
fn the_deadline_reports_each_event_of_a_stuck_batch_once() {
    watched(|| {
        let (rig, gate) = (rig(), Gate::default());
        let stop = gate.clone();
        let handler = move |_: &[u32]| {
            stop.pass();
            Err("too late".into())
        };
        let subscription = rig.consumer("c").batch(3, AGES).handle(handler).unwrap();
        rig.publish(1..=4);
        gate.wait_for(1);
        assert!(rig.books("c").running_for.is_some());
        assert_eq!(
            rig.bus.shutdown_blocking(secs(0)).to_string(),
            r#"not clean, 4 abandoned, 0 unread, stuck: ["c"]"#
        );
        gate.open();
        subscription.cancel_blocking();
        assert!(rig.failures().into_iter().eq((1..=4).map(|n| (Abandoned, n))));
        assert_eq!(rig.books("c").counts.total(), 4);
    });
}

#[test]
fn a_lost_runtime_abandons_running_and_gathered_batches() {
    watched(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let rig = rig();
        runtime.block_on(async {
            record(rig.consumer("c").concurrency(2).batch(3, AGES), 60);
            rig.publish(1..=5);
            sleep(secs(1)).await;
        });
        drop(runtime);
        rig.bus.flush_blocking().unwrap();
        assert!(rig.failures().into_iter().eq((1..=5).map(|n| (Abandoned, n))));
        assert_eq!(rig.topic().cancelled.total(), 5);
    });
}

#[test]
fn a_pause_holds_a_gathered_batch_back_and_shutdown_abandons_it() {
    paused(async {
        let rig = rig();
        let (calls, subscription) = record(rig.consumer("c").batch(3, secs(5)), 0);
        for first in [1, 3] {
            rig.publish([first]);
            sleep(secs(1)).await;
            subscription.pause();
            rig.publish([first + 1]);
            sleep(secs(9)).await;
            if first == 1 {
                subscription.resume();
                sleep(secs(1)).await;
            }
        }
        assert_eq!(rig.bus.shutdown(AGES).await.to_string(), "not clean, 2 abandoned, 0 unread");
        assert_eq!(
            (calls.all(), rig.count("c", Operation::Abandoned)),
            (vec![(10, vec![1, 2])], 2)
        );
    });
}

#[test]
fn a_batchs_handler_may_fill_its_own_queue() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1));
        let own = rig.a.clone();
        let double = move |batch: Vec<u32>| {
            let own = own.clone();
            let mut next =
                batch.iter().filter_map(|n| n.checked_sub(1)).flat_map(|n| [n, n]).collect();
            async move { Ok(own.publish_batch(&mut next).await?) }
        };
        rig.consumer("c").batch(8, AGES).handle_async(double).unwrap();
        rig.publish([6]);
        let flush = waiting(rig.bus.flush());
        flush.await.unwrap();
        assert_eq!(rig.count("c", Operation::Success), 127);
    });
}

#[test]
fn events_whose_drop_panics_cost_the_consumer_nothing() {
    type Explosive = Arc<OnDrop<fn()>>;
    const EXPLOSIVES: Topic<Explosive> = Topic::new("explosives");
    watched(|| {
        let bus = Bus::builder().lane(Lane::concurrent("lane").topic(&EXPLOSIVES)).build().unwrap();
        bus.consumer(&EXPLOSIVES, "c").batch(3, AGES).handle(|_| Ok(())).unwrap();
        let publisher = bus.publisher(&EXPLOSIVES).unwrap();
        (0..6).for_each(|_| {
            publisher.try_publish(Arc::new(OnDrop(|| panic!("on purpose")))).unwrap()
        });
        assert!(bus.shutdown_blocking(AGES).is_clean());
    });
}

#[test]
fn a_batch_that_cannot_work_is_refused_with_the_fix() {
    let (rig, blocking) = (rig(), Rig::new(Lane::blocking("lane")));
    let cases = [
        (blocking.consumer("c").batch(2, AGES), "concurrent lane"),
        (rig.consumer("c").batch(0, AGES), "at least 1"),
        (rig.consumer("c").ordered_by(|&n| n).batch(2, AGES), "remove `ordered_by`"),
        (rig.consumer("c").concurrency(2).batch(2, AGES), "`handle_async`"),
        (rig.consumer("c").timeout(AGES).batch(2, AGES), "`handle_async`"),
    ];
    for (batches, fix) in cases {
        let error = batches.handle(|_| Ok(())).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidOption && error.to_string().contains(fix),
            "{error}"
        );
    }
}

#[test]
fn the_wait_counts_from_the_publish_though_the_worker_runs_only_after_the_clock_has_moved() {
    paused(async {
        let rig = rig();
        let (calls, _) = record(rig.consumer("c").batch(9, secs(5)), 0);
        for event in [1, 2] {
            rig.publish([event]);
            tokio::time::advance(secs(5)).await;
            sleep(secs(100)).await;
        }
        assert_eq!(calls.seconds(), [5, 110]);
    });
}

/// Under steady traffic, a batch publishes one follow-up to its own topic, and one to [`B`], for each event from
/// outside.
fn feed_back(rig: &Rig) {
    const FROM_OUTSIDE: u32 = 1;

    let outputs = [rig.a.clone(), rig.bus.publisher(&B).unwrap()];
    let handler = move |batch: Vec<u32>| {
        let outputs = outputs.clone();
        async move {
            sleep(millis(20)).await;
            for _ in batch.iter().filter(|&&event| event == FROM_OUTSIDE) {
                outputs.iter().try_for_each(|output| output.try_publish(0))?;
            }
            Ok(())
        }
    };
    rig.consumer("c").batch(100, millis(50)).handle_async(handler).unwrap();
    let source = rig.a.clone();
    tokio::spawn(async move {
        while source.publish(FROM_OUTSIDE).await.is_ok() {
            sleep(millis(7)).await;
        }
    });
}

#[test]
fn steady_traffic_does_not_hold_up_a_flush_though_a_batchs_output_comes_back_to_it() {
    paused(async {
        let rig = rig();
        feed_back(&rig);
        sleep(secs(1)).await;
        tokio::time::timeout(secs(1), rig.flush()).await.unwrap();
    });
}

#[test]
fn one_event_of_the_hooks_does_not_silence_it_though_a_batchs_output_comes_back() {
    const TRIGGER: Topic<u32> = Topic::new("trigger");

    paused(async {
        let slot = Arc::new(OnceLock::<Publisher<u32>>::new());
        let (a, lane) = (Arc::clone(&slot), Lane::concurrent("lane"));
        let builder = Bus::builder().lane([A, B, TRIGGER].iter().fold(lane, Lane::topic));
        let rig = Rig::build(builder.on_failure(move |failure| {
            if failure.topic() == TRIGGER.name() {
                a.get().unwrap().try_publish(0).unwrap();
            }
        }));
        slot.set(rig.a.clone()).unwrap();
        feed_back(&rig);
        rig.bus.publisher(&TRIGGER).unwrap().try_publish(0).unwrap();
        let unheard = || {
            rig.bus.snapshot().topic("b").unwrap().no_consumers + 1 - rig.failures().len() as u64
        };

        sleep(secs(1)).await;
        let of_the_first_batch = unheard();
        sleep(secs(10)).await;
        assert!((1..10).contains(&of_the_first_batch), "{of_the_first_batch}");
        assert_eq!(unheard(), of_the_first_batch);
    });
}
