//! A failure costs one delivery, and a panic in any user code leaves the bus working.

use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::sync::Arc;

use lanebus::FailureKind::{Error, Panic, TimedOut};
use lanebus::snapshot::Operation;
use lanebus::{Bus, HandlerError, Lane, Overflow, Topic};

use crate::support::{A, AGES, OnDrop, Rig, Seen, millis, on_both_lanes, paused, watched};

fn fail_on_1_and_panic_on_2(n: &u32) -> Result<(), HandlerError> {
    match n {
        1 => Err("refused".into()),
        2 => panic!("on purpose"),
        _ => Ok(()),
    }
}

#[test]
fn an_error_or_a_panic_costs_that_one_delivery() {
    for is_async in [false, true] {
        on_both_lanes(async move |lane| {
            let rig = Rig::new(lane);
            let flaky = rig.consumer("flaky");
            match is_async {
                true => flaky.handle_async(async |n| fail_on_1_and_panic_on_2(&n)).unwrap(),
                false => flaky.handle(fail_on_1_and_panic_on_2).unwrap(),
            };
            let neighbour = rig.record("neighbour");
            rig.publish(0..4);
            rig.flush().await;

            assert_eq!(neighbour.all(), [0, 1, 2, 3]);
            assert_eq!(rig.count("flaky", Operation::Success), 2);
            assert_eq!(rig.failures(), [(Error, 1), (Panic, 2)]);
            let errors = rig.reported.all().into_iter().map(|failure| failure.error.unwrap());
            assert!(errors.eq(["refused", "panicked: on purpose"]));
        });
    }
}

#[test]
fn a_timeout_drops_the_call_and_the_next_event_runs() {
    on_both_lanes(async |lane| {
        let (rig, ended) = (Rig::new(lane), Seen::new());
        let record = ended.clone();
        let handler = move |n| {
            let record = record.clone();
            async move {
                let _call = OnDrop(|| record.push(n));
                if n == 1 {
                    std::future::pending::<()>().await;
                }
                Ok(())
            }
        };
        rig.consumer("c").timeout(millis(5)).handle_async(handler).unwrap();
        rig.publish([1, 2]);
        rig.flush().await;
        assert_eq!((ended.all(), rig.failures()), (vec![1, 2], vec![(TimedOut, 1)]));
    });
}

#[test]
fn a_panic_in_a_filter_counts_as_a_panic() {
    on_both_lanes(async |lane| {
        let (rig, seen) = (Rig::new(lane), Seen::new());
        let consumer = rig.consumer("c").filter(|n| fail_on_1_and_panic_on_2(n).is_ok());
        consumer.handle(seen.handler()).unwrap();
        rig.publish([2, 3]);
        rig.flush().await;
        assert_eq!((seen.all(), rig.failures()), (vec![3], vec![(Panic, 2)]));
        assert_eq!(rig.count("c", Operation::Panic), 1);
    });
}

#[test]
fn a_panic_in_an_ordering_key_or_in_making_a_future_costs_one_delivery() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let consumer = rig.consumer("c").concurrency(2).ordered_by(|&n| assert_ne!(n, 0));
        consumer.handle_async(|n| std::future::ready(fail_on_1_and_panic_on_2(&n))).unwrap();
        rig.publish([0, 2, 3]);
        rig.flush().await;
        assert_eq!(rig.failures(), [(Panic, 0), (Panic, 2)]);
        assert_eq!(rig.count("c", Operation::Success), 1);
    });
}

#[test]
fn a_panic_in_a_coalescing_key_is_the_publishers_and_publishes_nothing() {
    on_both_lanes(async |lane| {
        let lane = lane.topic(A.coalesce_by(|&n| assert_ne!(n, 0)));
        let rig = Rig::build(Bus::builder().lane(lane));
        let seen = rig.record("c");
        catch_unwind(AssertUnwindSafe(|| rig.publish([0]))).unwrap_err();
        rig.publish([1]);
        rig.flush().await;
        assert_eq!((seen.all(), rig.topic().published), (vec![1], 1));
    });
}

#[test]
fn a_panic_in_an_events_clone_leaves_it_unpublished_for_all() {
    struct Fragile(bool);

    impl Clone for Fragile {
        fn clone(&self) -> Self {
            assert!(!self.0, "on purpose");
            Self(false)
        }
    }

    let topic = Topic::<Fragile>::new("fragile");
    let bus = Bus::builder().lane(Lane::concurrent("lane").topic(&topic)).build().unwrap();
    let streams = ["x", "y"].map(|name| bus.consumer(&topic, name).stream().unwrap());
    let publisher = bus.publisher(&topic).unwrap();
    for breaks in [true, false, true, false] {
        let publish = AssertUnwindSafe(|| publisher.try_publish(Fragile(breaks)).unwrap());
        assert_eq!(catch_unwind(publish).is_err(), breaks);
    }
    for mut stream in streams {
        assert_eq!(std::iter::from_fn(|| stream.try_recv().ok()).count(), 2);
    }
}

/// Events whose `Drop` is a test's code.
const GUARDS: Topic<Arc<dyn Send + Sync>> = Topic::new("guards");

#[test]
fn a_panic_in_the_drop_of_an_event_a_payload_or_a_handler_leaves_the_bus_working() {
    on_both_lanes(async |lane| {
        let bomb = || OnDrop(|| panic!("on purpose"));
        let bus = Bus::builder().lane(lane.topic(&GUARDS)).build().unwrap();
        let owned = bomb();
        let handler = move |_: &_| {
            let _ = &owned;
            panic_any(bomb())
        };
        bus.consumer(&GUARDS, "c").handle(handler).unwrap();
        let publisher = bus.publisher(&GUARDS).unwrap();
        for _ in 0..3 {
            publisher.publish_blocking(Arc::new(bomb())).unwrap();
        }
        assert!(bus.shutdown(AGES).await.is_clean());
        let books = &bus.snapshot().lanes[0].topics[0].consumers[0];
        assert_eq!(books.counts.get(Operation::Panic), 3);
    });
}

#[test]
fn a_handler_a_filter_and_an_events_drop_may_all_call_the_bus() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.topic(&GUARDS));
        let (seen, bus, a) = (rig.record("c"), rig.bus.downgrade(), rig.a.clone());
        let call = move |n| {
            bus.upgrade().unwrap().snapshot();
            a.publish_blocking(n)
        };
        let (in_filter, in_handler) = (call.clone(), call.clone());
        let consumer = rig.bus.consumer(&GUARDS, "c").filter(move |_| in_filter(1).is_ok());
        consumer.handle(move |_| Ok(in_handler(2)?)).unwrap();

        let event = Arc::new(OnDrop(move || call(3).unwrap()));
        rig.bus.publisher(&GUARDS).unwrap().publish_blocking(event).unwrap();
        rig.flush().await;
        assert_eq!(seen.all(), [1, 2, 3]);
    });
}

#[test]
fn a_dropped_events_drop_may_call_the_bus() {
    watched(|| {
        let lane = Lane::concurrent("lane").capacity(0).overflow(Overflow::DropNewest);
        let bus = Bus::builder().lane(lane.topic(&GUARDS)).build().unwrap();
        let _unread = bus.consumer(&GUARDS, "c").stream().unwrap();
        let (own, returned) = (bus.clone(), Seen::new());
        let record = returned.clone();
        let event = Arc::new(OnDrop(move || record.push(own.flush_blocking())));
        bus.publisher(&GUARDS).unwrap().try_publish(event).unwrap();
        assert_eq!(returned.all().len(), 1);
    });
}
