//! Handlers that publish never deadlock the bus.

use lanebus::PublishErrorKind::{Full, TimedOut, WouldDeadlock};
use lanebus::snapshot::Operation;
use lanebus::{Bus, FailureKind, Lane, Request, Topic};
use tokio::time::sleep;

use crate::support::{
    A, AGES, B, Gate, Rig, Seen, on_both_lanes, paused, secs, threaded, until, waiting, watched,
};

#[test]
fn a_handler_may_publish_a_hundred_events_to_its_own_small_queue() {
    for (capacity, is_async) in [(2, false), (2, true), (0, false), (0, true)] {
        on_both_lanes(async move |lane| {
            let (rig, seen) = (Rig::new(lane.capacity(capacity)), Seen::new());
            let (own, record) = (rig.a.clone(), seen.clone());
            let offspring = move |n| {
                record.push(n);
                if n == 0 { (1..=100).collect() } else { vec![] }
            };
            let consumer = rig.consumer("c");
            let registered = if is_async {
                consumer.handle_async(move |n| {
                    let (own, mut events) = (own.clone(), offspring(n));
                    async move { Ok(own.publish_batch(&mut events).await?) }
                })
            } else {
                consumer.handle(move |&n| Ok(own.publish_batch_blocking(&mut offspring(n))?))
            };
            registered.unwrap();
            rig.publish([0]);
            rig.flush().await;
            assert!(seen.all().into_iter().eq(0..=100));
        });
    }
}

#[test]
fn a_ring_of_every_kind_of_consumer_never_deadlocks() {
    for capacity in [0, 1, 3] {
        threaded(async move {
            let topics = ["w", "x", "y", "z"].map(Topic::<u32>::new);
            let kinds = [Lane::blocking, Lane::concurrent, Lane::blocking, Lane::concurrent];
            let lanes = (topics.iter().zip(kinds))
                .map(|(topic, kind)| kind(topic.name()).capacity(capacity).topic(topic));
            let bus = lanes.fold(Bus::builder(), |bus, lane| bus.lane(lane)).build().unwrap();
            for (at, calls) in [1, 3, 1, 3].into_iter().enumerate() {
                let next = bus.publisher(&topics[(at + 1) % 4]).unwrap();
                let consumer = bus.consumer(&topics[at], "relay").concurrency(calls);
                // An event is its hops left, and each hop doubles it.
                let twins = |hops: u32| hops.checked_sub(1).map_or(vec![], |left| vec![left; 2]);
                let registered = if at < 2 {
                    consumer
                        .handle_parallel(move |&n| Ok(next.publish_batch_blocking(&mut twins(n))?))
                } else {
                    consumer.handle_async(move |n| {
                        let next = next.clone();
                        async move { Ok(next.publish_batch(&mut twins(n)).await?) }
                    })
                };
                registered.unwrap();
            }
            bus.publisher(&topics[0]).unwrap().publish(10).await.unwrap();
            bus.flush().await.unwrap();

            let snapshot = bus.snapshot();
            let handled = snapshot.topics().map(|t| t.consumers[0].counts.get(Operation::Success));
            assert_eq!(handled.sum::<u64>(), (1 << 11) - 1);
        });
    }
}

#[test]
fn back_pressure_holds_along_a_chain_with_no_cycle() {
    on_both_lanes(async |lane| {
        let upstream = Lane::blocking("upstream").capacity(1).topic(&B);
        let rig = Rig::build(Bus::builder().lane(lane.capacity(1).topic(&A)).lane(upstream));
        let (gate, seen, _) = rig.stick();
        let (source, next) = (rig.bus.publisher(&B).unwrap(), rig.a.clone());
        rig.bus.consumer(&B, "relay").handle(move |&n| Ok(next.publish_blocking(n)?)).unwrap();

        (1..=3).for_each(|n| source.publish_blocking(n).unwrap());
        until(|| rig.topic().waiting_publishers == 1);
        assert_eq!(source.try_publish(4).unwrap_err().kind(), Full);
        assert_eq!(rig.bus.snapshot().lanes[0].depth(), 1);
        gate.open();
        assert_eq!(seen.wait_for(4), [0, 1, 2, 3]);
    });
}

#[test]
fn try_publish_never_goes_over_and_only_a_runaway_gets_would_deadlock() {
    on_both_lanes(async |lane| {
        let (rig, refusals) = (Rig::new(lane.capacity(2)), Seen::new());
        let (own, record) = (rig.a.clone(), refusals.clone());
        let flood = move |_: &u32| {
            let tried = (1..).find_map(|n| own.try_publish(n).err());
            let forced = (1..).find_map(|n| own.publish_blocking(n).err());
            for error in [tried.unwrap(), forced.unwrap()] {
                record.push((error.kind(), error.into_event()));
            }
            Ok(())
        };
        rig.consumer("c").filter(|&n| n == 0).handle(flood).unwrap();
        rig.publish([0]);
        rig.flush().await;
        assert_eq!(refusals.all(), [(Full, 3), (WouldDeadlock, (1 << 22) + 1)]);
        assert_eq!(rig.count("c", Operation::Filtered), 2 + (1 << 22));
    });
}

#[test]
fn a_task_that_a_handler_spawns_is_an_outside_publisher() {
    paused(async {
        let (rig, results) = (Rig::new(Lane::concurrent("lane").capacity(0)), Seen::new());
        let (own, record) = (rig.a.clone(), results.clone());
        let handler = move |_| {
            let (own, record) = (own.clone(), record.clone());
            async move {
                let spawned = tokio::spawn(async move { own.publish_timeout(1, secs(5)).await });
                record.push(spawned.await?.map_err(|error| error.kind()));
                Ok(())
            }
        };
        rig.consumer("c").handle_async(handler).unwrap();
        rig.publish([0]);
        rig.flush().await;
        assert_eq!(results.all(), [Err(TimedOut)]);
    });
}

#[test]
fn a_handler_of_one_bus_is_an_outsider_to_another() {
    on_both_lanes(async |lane| {
        let (rig, other) = (Rig::new(lane), Rig::new(Lane::concurrent("lane")));
        let other_bus = other.bus.clone();
        rig.consumer("c").handle(move |_| Ok(other_bus.flush_blocking()?)).unwrap();
        assert_eq!(rig.a.publish_tracked(1).await.unwrap().await, Ok(()));
    });
}

#[test]
fn a_finite_fan_out_loses_nothing_however_its_events_are_split() {
    for (batches, items) in [(1000, 100), (1, 100_000)] {
        watched(move || {
            let (rig, gate) = (Rig::new(Lane::blocking("lane")), Gate::default());
            let (parts, stop) = (rig.bus.publisher(&B).unwrap(), gate.clone());
            let split = move |_: &u32| {
                stop.pass();
                Ok((0..items).try_for_each(|item| parts.publish_blocking(item))?)
            };
            rig.consumer("splitter").handle(split).unwrap();
            rig.bus.consumer(&B, "counter").handle(|_| Ok(())).unwrap();
            rig.publish(0..batches);
            gate.open();
            rig.bus.flush_blocking().unwrap();
            let counted = rig.bus.snapshot().topic("b").unwrap().consumers[0].counts.total();
            assert_eq!((counted, rig.failures()), (100_000, vec![]));
        });
    }
}

#[test]
fn a_long_chain_that_ends_in_a_burst_is_no_runaway() {
    const LEAF: u32 = u32::MAX;
    watched(|| {
        let rig = Rig::new(Lane::blocking("lane").capacity(0));
        let own = rig.a.clone();
        let paginate = move |&pages_left: &u32| {
            let mut events = vec![LEAF; if pages_left == 0 { 70_000 } else { 10 }];
            events.extend(pages_left.checked_sub(1));
            Ok(own.publish_batch_blocking(&mut events)?)
        };
        rig.consumer("c").filter(|&n| n != LEAF).handle(paginate).unwrap();
        rig.publish([1000]);
        rig.bus.flush_blocking().unwrap();
        assert_eq!((rig.count("c", Operation::Filtered), rig.failures()), (80_000, vec![]));
    });
}

#[test]
fn a_runaway_is_a_chain_that_goes_far_over_a_capacity_64_times() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1));
        // It waits for the other consumer, which must therefore overfill its queue.
        let own = rig.a.clone();
        let stuck = move |_| {
            let own = own.clone();
            async move { Ok(own.publish_tracked(1).await?.await?) }
        };
        rig.consumer("stuck").handle_async(stuck).unwrap();
        let own = rig.a.clone();
        let count_up = move |n| {
            let (own, mut events) = (own.clone(), vec![0; if n == 1 { 66_000 } else { 0 }]);
            events.push(n + 1);
            async move { Ok(own.publish_batch(&mut events).await?) }
        };
        rig.consumer("loop").filter(|&n| n > 0).handle_async(count_up).unwrap();
        rig.publish([0]);
        sleep(secs(1)).await;
        assert_eq!(rig.failures(), [(FailureKind::Error, 65)]);
    });
}

#[test]
fn a_handler_may_await_a_receipt_from_a_lane_that_publishes_back() {
    // The store's wait for room begins after the front's wait for the receipt, or before it.
    for (store_delay, front_delay) in [(1, 0), (0, 1)] {
        paused(async move {
            let lanes = [A, B].map(|it| Lane::concurrent(it.name()).capacity(4).topic(&it));
            let rig = Rig::build(lanes.into_iter().fold(Bus::builder(), |bus, it| bus.lane(it)));
            let (store, notices) = (rig.bus.publisher(&B).unwrap(), rig.a.clone());
            let front = move |n| {
                let store = store.clone();
                async move {
                    let receipt = store.publish_tracked(n).await?;
                    sleep(secs(front_delay)).await;
                    Ok(receipt.await?)
                }
            };
            rig.consumer("front").filter(|&n| n > 0).handle_async(front).unwrap();
            let save = move |_| {
                let notices = notices.clone();
                async move {
                    sleep(secs(store_delay)).await;
                    Ok(notices.publish(0).await?)
                }
            };
            rig.bus.consumer(&B, "store").handle_async(save).unwrap();

            rig.a.publish_batch(&mut (1..=50).collect()).await.unwrap();
            rig.flush().await;
            let counts = [Operation::Success, Operation::Filtered].map(|it| rig.count("front", it));
            assert_eq!(counts, [50, 50]);
        });
    }
}

#[test]
fn a_handler_may_wait_for_a_reply_from_a_lane_that_publishes_back() {
    const ASK: Topic<Request<u32, u32>> = Topic::new("ask");
    on_both_lanes(async |lane| {
        let builder = Bus::builder().lane(lane.capacity(1).topic(&A));
        let rig = Rig::build(builder.lane(Lane::blocking("store").topic(&ASK)));
        let (store, notices) = (rig.bus.publisher(&ASK).unwrap(), rig.a.clone());
        let front = move |&n: &u32| Ok(store.request_blocking(n, AGES).map(drop)?);
        rig.consumer("front").filter(|&n| n > 0).handle(front).unwrap();
        let answer = move |request: &Request<u32, u32>| {
            notices.publish_batch_blocking(&mut vec![0; 3])?;
            request.reply(0);
            Ok(())
        };
        rig.bus.consumer(&ASK, "store").handle(answer).unwrap();

        rig.publish(1..=200);
        rig.flush().await;
        let counts = [Operation::Success, Operation::Filtered].map(|it| rig.count("front", it));
        assert_eq!(counts, [200, 600]);
    });
}

#[test]
fn a_receipt_that_is_settled_or_dropped_closes_no_cycle() {
    for is_kept in [true, false] {
        paused(async move {
            let lanes = [A, B].map(|it| Lane::concurrent(it.name()).capacity(0).topic(&it));
            let rig = Rig::build(lanes.into_iter().fold(Bus::builder(), |bus, it| bus.lane(it)));
            let (store, notices) = (rig.bus.publisher(&B).unwrap(), rig.a.clone());
            let front = move |n| {
                let store = store.clone();
                async move {
                    let _kept = Some(waiting(store.publish_tracked(n).await?)).filter(|_| is_kept);
                    std::future::pending().await
                }
            };
            rig.consumer("front").handle_async(front).unwrap();
            let save = move |n| {
                let notices = notices.clone();
                async move {
                    if n == 2 || !is_kept {
                        notices.publish_timeout(0, secs(1)).await?;
                    }
                    Ok(())
                }
            };
            rig.bus.consumer(&B, "store").handle_async(save).unwrap();

            rig.publish([1]);
            sleep(secs(5)).await;
            let receipt = rig.bus.publisher(&B).unwrap().publish_tracked(2).await.unwrap();
            assert_eq!(receipt.await, Err(FailureKind::Error));
            assert_eq!(rig.topic().published, 1);
        });
    }
}
