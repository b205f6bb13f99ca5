//! The bus's metrics, as a scrape shows them.

use std::io::Write;
use std::process::{Command, Stdio};

use lanebus::prometheus::{self, Registry};
use lanebus::{Backoff, Bus, ErrorKind, Lane, Overflow, RetryTicker, Topic};

use crate::support::{
    A, AGES, B, Gate, Rig, Scrape, millis, on_both_lanes, paused, secs, until, waiting, watched,
};

const PUBLISHES: &str = "pubsub_lane_publish_operations_total";
const DELIVERIES: &str = "pubsub_lane_consumer_operations_total";
const LANE_DEPTH: &str = "pubsub_lane_queue_size_current";
const BUCKETS: &str = "pubsub_lane_event_processing_duration_seconds_bucket";
const CALLS: &str = "pubsub_lane_event_processing_duration_seconds_count";
const CALL_TIME: &str = "pubsub_lane_event_processing_duration_seconds_sum";
const CALL_AGE: &str = "pubsub_lane_consumer_call_age_seconds";
const WAITED: &str = "pubsub_lane_publish_wait_seconds_total";

/// A bus, shut down, whose consumer "c" has had one delivery end in each way. Needs paused time.
async fn with_every_outcome() -> Rig {
    let lane = Lane::concurrent("lane").capacity(6).overflow(Overflow::DropNewest);
    let rig = Rig::build(Bus::builder().lane(lane.topic(A.coalesce_by(|&n| n))));
    rig.publish([0]);
    let handler = async |n| match n {
        1 => Ok(()),
        2 => Err("refused".into()),
        3 => panic!("on purpose"),
        _ => std::future::pending().await,
    };
    let consumer = rig.consumer("c").filter(|&n| n != 4).timeout(secs(10));
    consumer.retry(2, Backoff::exponential(secs(1))).handle_async(handler).unwrap();
    rig.publish([1, 1, 2, 3, 4, 5, 6, 7]);
    rig.bus.shutdown(secs(25)).await;
    rig.a.try_publish(8).unwrap_err();
    rig
}

#[test]
fn each_outcome_is_counted_under_its_operation_and_the_books_balance() {
    paused(async {
        let scrape = Scrape::of(&with_every_outcome().await.bus);
        let of = |operation| format!("lane_id=lane topic=a consumer_id=c operation={operation}");
        for operation in ["success", "error", "panic", "timeout"] {
            assert_eq!(scrape.value(DELIVERIES, &of(operation)), 1.0, "{operation}");
            assert_eq!(scrape.value(CALLS, &of(operation)), 1.0, "{operation}");
        }
        for operation in ["dropped", "abandoned", "coalesced", "filtered"] {
            assert_eq!(scrape.value(DELIVERIES, &of(operation)), 1.0, "{operation}");
        }
        assert_eq!(scrape.value(DELIVERIES, "consumer_id=NoConsumers operation=no_consumers"), 1.0);
        assert_eq!(scrape.values(DELIVERIES, "").iter().sum::<f64>(), 9.0);
        assert_eq!(scrape.value(PUBLISHES, "lane_id=lane topic=a operation=success"), 9.0);
        assert_eq!(scrape.value(PUBLISHES, "lane_id=lane topic=a operation=error"), 1.0);
        assert_eq!(scrape.value("pubsub_lane_consumer_retries_total", "consumer_id=c"), 2.0);
        for bound in ["0.001", "0.005", "0.01", "0.05", "0.1", "0.5", "1", "5", "+Inf"] {
            assert_eq!(scrape.values(BUCKETS, &format!("le={bound}")).len(), 4, "{bound}");
        }
    });
}

#[test]
fn gauges_are_true_while_a_handler_is_stuck() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(3));
        let (gate, ..) = rig.stick();
        rig.publish(1..=3);
        let held_up = waiting(rig.a.publish(4));
        let now = |name, labels| Scrape::of(&rig.bus).value(name, labels);
        assert_eq!(now(LANE_DEPTH, "lane_id=lane"), 3.0);
        assert_eq!(now("pubsub_queue_size_current", "lane_id=lane"), 3.0);
        assert_eq!(now("pubsub_queue_capacity", "lane_id=lane"), 3.0);
        assert_eq!(now("pubsub_consumers_current", "lane_id=lane topic=a"), 1.0);
        until(|| now(CALL_AGE, "consumer_id=stuck") > 0.01 && now(WAITED, "topic=a") > 0.01);

        gate.open();
        held_up.await.unwrap();
        rig.flush().await;
        assert_eq!([now(LANE_DEPTH, ""), now(CALL_AGE, "consumer_id=stuck")], [0.0; 2]);
        let waited = now(WAITED, "topic=a");
        assert_eq!(now(WAITED, "topic=a"), waited, "nobody waits any more");
    });
}

#[test]
fn a_concurrent_lane_reports_its_deepest_queue() {
    let rig = Rig::new(Lane::concurrent("lane").capacity(usize::MAX));
    let _deep = rig.consumer("deep").stream().unwrap();
    rig.publish([1, 2]);
    let _shallow = rig.consumer("shallow").stream().unwrap();
    rig.publish([3]);
    let scrape = Scrape::of(&rig.bus);
    assert_eq!(scrape.value(LANE_DEPTH, ""), 3.0);
    assert_eq!(scrape.value("pubsub_queue_size_current", "consumer_id=shallow"), 1.0);
    assert_eq!(scrape.value("pubsub_queue_capacity", "consumer_id=deep"), f64::INFINITY);
}

#[test]
fn one_slow_call_among_a_million_lands_in_its_own_bucket_under_its_own_consumer() {
    on_both_lanes(async |lane| {
        let (rig, gate) = (Rig::new(lane), Gate::default());
        let stop = gate.clone();
        let slow_once = move |&n: &u32| {
            if n == 999_500 {
                stop.pass();
            }
            Ok(())
        };
        rig.consumer("slow").handle(slow_once).unwrap();
        rig.consumer("quick").handle(|_| Ok(())).unwrap();
        rig.a.publish_batch(&mut (0..1_000_000).collect()).await.unwrap();
        gate.wait_for(1);
        // Far longer than the system would keep a quick call from its processor.
        until(|| rig.books("slow").running_for > Some(millis(1100)));
        gate.open();
        rig.flush().await;

        let scrape = Scrape::of(&rig.bus);
        assert_eq!(scrape.values(CALLS, ""), [1e6; 2]);
        assert_eq!(scrape.value(BUCKETS, "consumer_id=slow le=1"), 1e6 - 1.0);
        assert_eq!(scrape.value(BUCKETS, "consumer_id=quick le=1"), 1e6);
        assert!(scrape.value(CALL_TIME, "consumer_id=slow") > 1.1);
    });
}

#[test]
fn a_cancelled_consumers_series_go_away_and_its_losses_stay() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, _, subscription) = rig.stick();
        rig.publish([1, 2]);
        let cancel = waiting(subscription.cancel());
        gate.open();
        cancel.await;

        let scrape = Scrape::of(&rig.bus);
        assert!(!scrape.0.contains("stuck"));
        assert_eq!(scrape.value("pubsub_consumers_current", "topic=a"), 0.0);
        let abandoned = "topic=a consumer_id=Cancelled operation=abandoned";
        assert_eq!(scrape.value(DELIVERIES, abandoned), 2.0);
    });
}

#[test]
fn every_series_can_be_scraped_after_shutdown_and_after_the_bus_is_dropped() {
    on_both_lanes(async |lane| {
        let (rig, registry) = (Rig::new(lane), Registry::new());
        rig.bus.register_metrics(&registry).unwrap();
        rig.record("sync");
        rig.consumer("async").handle_async(async |_| Ok(())).unwrap();
        rig.publish([1]);
        let before = Scrape::of_registry(&registry);
        rig.bus.shutdown(AGES).await;
        drop(rig);

        let after = Scrape::of_registry(&registry);
        assert_eq!(after.series(), before.series());
        assert_eq!(after.values(DELIVERIES, "operation=success"), [1.0; 2]);
    });
}

#[test]
fn two_buses_in_one_registry_need_namespaces_and_nothing_is_global() {
    let bus = |namespace| {
        let lane = Lane::concurrent("lane").topic(&A);
        Bus::builder().lane(lane).metrics_namespace(namespace).build().unwrap()
    };
    let registry = Registry::new();
    bus("").register_metrics(&registry).unwrap();
    let error = bus("").register_metrics(&registry).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Metrics);
    assert!(error.to_string().contains("`metrics_namespace`"), "{error}");

    bus("rox_sensor").register_metrics(&registry).unwrap();
    let scrape = Scrape::of_registry(&registry);
    assert_eq!(scrape.value(LANE_DEPTH, ""), 0.0);
    assert_eq!(scrape.value("rox_sensor_pubsub_lane_queue_size_current", ""), 0.0);
    assert!(prometheus::gather().is_empty());
}

#[test]
fn names_that_run_together_alike_have_their_own_series() {
    let topics = ["ab", "a"].map(Topic::<u8>::new);
    let lane = Lane::concurrent("lane").topic(&topics[0]).topic(&topics[1]);
    let (bus, registry) = (Bus::builder().lane(lane).build().unwrap(), Registry::new());
    bus.register_metrics(&registry).unwrap();
    let mut first = bus.consumer(&topics[0], "c").stream().unwrap();
    let _second = bus.consumer(&topics[1], "bc").stream().unwrap();
    bus.publisher(&topics[0]).unwrap().try_publish(1).unwrap();
    first.try_recv().unwrap();

    let scrape = Scrape::of_registry(&registry);
    assert_eq!(scrape.value(DELIVERIES, "topic=ab consumer_id=c operation=success"), 1.0);
    assert_eq!(scrape.value(DELIVERIES, "topic=a consumer_id=bc operation=success"), 0.0);
}

#[test]
fn a_name_stays_text_in_a_label() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane"));
        rig.record("a\"} 1\nb\\\0");
        assert!(rig.bus.metrics_text().contains(r#"consumer_id="a\"} 1\nb\\"#));
    });
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_a_scrape_of_every_metric() {
    paused(async {
        let (registry, ticks) = (Registry::new(), Topic::new("ticks"));
        with_every_outcome().await.bus.register_metrics(&registry).unwrap();
        let lane = Lane::blocking("odd \"name\"\n\\").capacity(usize::MAX).topic(&B).topic(&ticks);
        let weighed = Lane::concurrent("weighed").topic(A.weigh_by(|_| 1));
        let bus =
            Bus::builder().lane(lane).lane(weighed).metrics_namespace("other").build().unwrap();
        let component =
            bus.component("odd \"name\"", ()).on(&A, async |_: &mut (), _: &u32| Ok(()));
        component.start().unwrap().pause();
        for name in ["queue_max_weight", "lane_consumer_paused", "component_job_age_seconds"] {
            assert!(bus.metrics_text().contains(&format!("other_pubsub_{name}{{")), "{name}");
        }
        let _ticker = RetryTicker::builder("driver").drive(bus.publisher(&ticks).unwrap()).unwrap();
        let link = lanebus::link::Link::<u8, u8>::builder("link").build(async |_, _| Ok(()));
        link.unwrap().register_metrics(&registry).unwrap();
        bus.register_metrics(&registry).unwrap();

        for text in [Scrape::of_registry(&registry).0, bus.metrics_text()] {
            let mut promtool = Command::new("promtool");
            promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
            let mut promtool = promtool.spawn().expect("promtool should be installed");
            promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
            let output = promtool.wait_with_output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
    });
}
