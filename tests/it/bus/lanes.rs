//! The order of deliveries, where they run, and who holds up whom.

use std::thread;

use lanebus::snapshot::Operation;
use lanebus::{Bus, Handler, HandlerError, Lane, Topic};
use tokio::time::sleep;

use crate::support::{A, B, Rig, Seen, millis, on_both_lanes, threaded, watched};

#[test]
fn a_blocking_lane_keeps_one_order_across_topics_of_any_types() {
    watched(|| {
        const WORDS: Topic<String> = Topic::new("words");
        let rig = Rig::new(Lane::blocking("lane").topic(&WORDS));
        let seen = Seen::new();
        let record = seen.handler();
        rig.consumer("numbers").handle(move |n| record(&n.to_string())).unwrap();
        rig.bus.consumer(&WORDS, "words").handle(seen.handler()).unwrap();

        let words = rig.bus.publisher(&WORDS).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for n in 0..5000 {
            match random.u8(..8) {
                0 => words.publish_blocking(n.to_string()).unwrap(),
                _ => rig.publish([n]),
            }
        }
        assert!(seen.wait_for(5000).into_iter().eq((0..5000).map(|n| n.to_string())));
    });
}

#[test]
fn a_blocking_lane_calls_consumers_one_at_a_time_in_order_of_registration() {
    threaded(async {
        let (rig, calls) = (Rig::new(Lane::blocking("lane")), Seen::new());
        let (first, second, third) = (calls.handler(), calls.clone(), calls.handler());
        rig.consumer("z").handle(move |&n| first(&(n, 'z'))).unwrap();
        let slow = move |n| {
            let record = second.handler();
            async move {
                sleep(millis(2)).await;
                record(&(n, 'm'))
            }
        };
        rig.consumer("m").handle_async(slow).unwrap();
        rig.consumer("a").handle(move |&n| third(&(n, 'a'))).unwrap();

        rig.publish([1, 2]);
        rig.flush().await;
        assert_eq!(calls.all(), [(1, 'z'), (1, 'm'), (1, 'a'), (2, 'z'), (2, 'm'), (2, 'a')]);
    });
}

#[test]
fn each_consumer_sees_each_publishers_events_in_order() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(64));
        let (by_thread, by_task) = (rig.record("sync"), Seen::new());
        rig.consumer("async").handle_async(by_task.async_handler()).unwrap();
        thread::scope(|scope| {
            for publisher in 0..4 {
                let rig = &rig;
                scope.spawn(move || rig.publish((publisher..8000).step_by(4)));
            }
        });
        rig.flush().await;

        for events in [by_thread.all(), by_task.all()] {
            for publisher in 0..4 {
                let own = events.iter().copied().filter(|n| n % 4 == publisher);
                assert!(own.eq((publisher..8000).step_by(4)));
            }
        }
    });
}

#[test]
fn a_slow_consumer_holds_up_its_blocking_lane_and_no_other() {
    watched(|| {
        let other_lane = Lane::blocking("other").topic(&B);
        let rig =
            Rig::build(Bus::builder().lane(Lane::blocking("lane").topic(&A)).lane(other_lane));
        let (gate, ..) = rig.stick();
        let (neighbour, elsewhere) = (rig.record("neighbour"), Seen::new());
        rig.bus.consumer(&B, "elsewhere").handle(elsewhere.handler()).unwrap();

        rig.publish([1]);
        rig.bus.publisher(&B).unwrap().publish_blocking(2).unwrap();
        assert_eq!(elsewhere.wait_for(1), [2]);
        assert!(neighbour.all().is_empty());
        gate.open();
        assert_eq!(neighbour.wait_for(1), [1]);
    });
}

#[test]
fn on_a_concurrent_lane_a_slow_consumer_holds_up_nobody_until_its_queue_is_full() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane").capacity(3));
        let (gate, ..) = rig.stick();
        let (quick, other_topic) = (rig.record("quick"), Seen::new());
        rig.bus.consumer(&B, "other").handle(other_topic.handler()).unwrap();

        rig.publish(1..=3);
        assert_eq!(quick.wait_for(3), [1, 2, 3]);
        assert!(rig.a.try_publish(4).is_err());
        rig.bus.publisher(&B).unwrap().try_publish(5).unwrap();
        assert_eq!(other_topic.wait_for(1), [5]);
        gate.open();
    });
}

#[test]
fn threads_are_named_after_their_lane_or_consumer() {
    threaded(async {
        let pool = Lane::concurrent("pool").topic(&B);
        let rig = Rig::build(Bus::builder().lane(Lane::blocking("serial").topic(&A)).lane(pool));
        let names = Seen::new();
        let record = names.clone();
        let note = move |_: &u32| record.handler()(&thread::current().name().unwrap().to_owned());
        rig.consumer("sync").handle(note.clone()).unwrap();
        rig.bus.consumer(&B, "own").handle(note.clone()).unwrap();
        rig.consumer("async").handle_async(move |n| std::future::ready(note(&n))).unwrap();

        rig.publish([1]);
        rig.flush().await;
        rig.bus.publisher(&B).unwrap().publish(1).await.unwrap();
        assert_eq!(names.wait_for(3), ["serial", "serial", "own"]);
    });
}

#[test]
fn a_handler_that_owns_state_keeps_it_from_call_to_call() {
    struct Total(u32, Seen<u32>);

    impl Handler<u32> for Total {
        async fn handle(&mut self, amount: &u32) -> Result<(), HandlerError> {
            tokio::task::yield_now().await;
            self.0 += amount;
            self.1.push(self.0);
            Ok(())
        }
    }

    on_both_lanes(async |lane| {
        let (rig, totals) = (Rig::new(lane), Seen::new());
        rig.consumer("total").handle_with(Total(0, totals.clone())).unwrap();
        rig.publish(1..=3);
        assert_eq!(totals.wait_for(3), [1, 3, 6]);
    });
}

#[test]
fn an_event_must_pass_every_filter() {
    on_both_lanes(async |lane| {
        let (rig, seen) = (Rig::new(lane), Seen::new());
        let picky = rig.consumer("picky").filter(|n| n % 2 == 0).filter(|n| n % 3 == 0);
        picky.handle(seen.handler()).unwrap();
        rig.publish(1..=12);
        rig.flush().await;
        assert_eq!(seen.all(), [6, 12]);
        assert_eq!(rig.count("picky", Operation::Filtered), 10);
        assert_eq!(rig.failures(), []);
    });
}

#[test]
fn a_bridge_does_not_hear_its_own_publisher_or_its_clones() {
    on_both_lanes(async |lane| {
        let (rig, heard) = (Rig::new(lane), Seen::new());
        let own = rig.bus.publisher(&A).unwrap();
        rig.consumer("bridge").ignore_from(&own).handle(heard.handler()).unwrap();
        let everything = rig.record("other");

        for n in 0..3000 {
            [&rig.a, &own, &own.clone()][n as usize % 3].publish_blocking(n).unwrap();
        }
        rig.flush().await;
        assert!(heard.all().into_iter().eq((0..3000).step_by(3)));
        assert_eq!(everything.all().len(), 3000);
    });
}
