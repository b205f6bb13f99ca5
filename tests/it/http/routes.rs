//! What each route answers, and the life of the server.

use std::collections::HashMap;
use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use lanebus::http::axum::{Router, routing};
use lanebus::http::{ErrorKind, Monitor};
use lanebus::prometheus::{IntCounter, IntGauge, PullingGauge, Registry};
use lanebus::{Backoff, Bus, Lane, Overflow, Request, RetryTicker, Tick, Topic};
use serde_json::json;

use super::rig::*;

const ROUTES: [&str; 5] = ["/", "/healthz", "/metrics", "/snapshot.json", "/snapshot.mmd"];

fn lines_with<'a>(text: &'a str, start: &str) -> Vec<&'a str> {
    text.lines().filter(|line| line.starts_with(start)).collect()
}

#[test]
fn metrics_are_those_of_the_bus_and_of_each_registry() {
    let bus = one_lane_bus();
    let registries = [Registry::new(), Registry::new()];
    let server = serve(Monitor::new(&bus).registry(&registries[0]).registry(&registries[1]));
    for (registry, name) in registries.iter().zip(["first_total", "second_total"]) {
        let counter = IntCounter::new(name, "Registered after the start.").unwrap();
        counter.inc_by(7);
        registry.register(Box::new(counter)).unwrap();
    }

    let answer = get(&server, "/metrics");
    assert!(answer.head.contains("content-type: text/plain; version=0.0.4; charset=utf-8"));
    assert!(answer.head.contains("cache-control: no-store"));
    let bus_metrics = bus.metrics_text();
    for line in bus_metrics.lines().chain(["first_total 7", "second_total 7"]) {
        assert!(answer.body.lines().any(|served| served == line), "{line}");
    }
}

#[test]
fn a_bus_that_is_in_the_registry_too_is_counted_once() {
    let region = HashMap::from([("region".to_owned(), "north".to_owned())]);
    for registry in [Registry::new(), Registry::new_custom(None, Some(region)).unwrap()] {
        let bus = one_lane_bus();
        bus.register_metrics(&registry).unwrap();
        let text = get(&serve(Monitor::new(&bus).registry(&registry)), "/metrics").body;
        assert_eq!(text.lines().count(), bus.metrics_text().lines().count(), "{text}");
    }
}

#[tokio::test]
async fn tickers_of_the_bus_and_of_the_user_share_a_family_and_the_snapshot() {
    const TICKS: Topic<Request<Tick, Duration>> = Topic::new("ticks");
    let bus = Bus::builder().lane(Lane::concurrent("timers").topic(&TICKS)).build().unwrap();
    let driven = RetryTicker::builder("driven").drive(bus.publisher(&TICKS).unwrap()).unwrap();
    let alone = RetryTicker::builder("alone").start(|| async { Ok(Duration::MAX) }).unwrap();
    let registry = Registry::new();
    alone.register_metrics(&registry).unwrap();
    let server = serve(Monitor::new(&bus).registry(&registry).ticker(&driven).ticker(&alone));

    let text = get(&server, "/metrics").body;
    assert_eq!(lines_with(&text, "# TYPE pubsub_ticker_consecutive_failures").len(), 1);
    assert_eq!(lines_with(&text, "pubsub_ticker_consecutive_failures").len(), 2);
    let snapshot = get(&server, "/snapshot.json").json();
    let tickers = snapshot["tickers"].as_array().unwrap().iter();
    let tickers: Vec<_> = tickers.map(|ticker| json!([ticker["name"], ticker["topic"]])).collect();
    assert_eq!(tickers, [json!(["driven", "ticks"]), json!(["alone", null])]);

    let watched = alone.downgrade();
    drop(alone);
    assert!(watched.upgrade().is_none());
    assert_eq!(get(&server, "/snapshot.json").json()["tickers"].as_array().unwrap().len(), 1);
}

#[test]
fn a_faulty_registry_fails_the_scrape_with_its_cause() {
    let bus = one_lane_bus();
    let clashing = Registry::new();
    let gauge = IntGauge::new("pubsub_lane_publish_operations_total", "Not a counter.").unwrap();
    clashing.register(Box::new(gauge)).unwrap();
    let panicking = Registry::new();
    let gauge = PullingGauge::new("boom", "Panics.", Box::new(|| panic!("on purpose"))).unwrap();
    panicking.register(Box::new(gauge)).unwrap();

    for (registry, cause) in [(clashing, "named pubsub_lane_publish"), (panicking, "panicked")] {
        let server = serve(Monitor::new(&bus).registry(&registry));
        let answer = get(&server, "/metrics");
        assert_eq!(answer.status, 500);
        assert!(answer.body.contains(cause), "{}", answer.body);
        assert_eq!(get(&server, "/healthz").status, 200);
    }
}

#[test]
fn the_snapshot_has_the_documented_shape_and_no_payload() {
    const WORDS: Topic<&str> = Topic::new("words");
    let lane = Lane::concurrent("side").capacity(usize::MAX).topic(&WORDS);
    let bus = Bus::builder().lane(lane).build().unwrap();
    let words = bus.publisher(&WORDS).unwrap();
    words.publish_blocking("hunter2").unwrap();
    let reader = bus.consumer(&WORDS, "reader").capacity(2).overflow(Overflow::DropOldest);
    let mut reader = reader.stream().unwrap();
    let _idle = bus.consumer(&WORDS, "idle").stream().unwrap();
    (0..5).for_each(|_| words.publish_blocking("hunter2").unwrap());
    reader.try_recv().unwrap();
    let server = serve(Monitor::new(&bus));

    let counts = |success, dropped| {
        json!({
            "success": success, "error": 0, "panic": 0, "timeout": 0,
            "dropped": dropped, "abandoned": 0, "coalesced": 0, "filtered": 0,
        })
    };
    let stream = |name, queue, counts| {
        json!({
            "name": name, "is_stream": true, "is_paused": false,
            "queue": queue, "counts": counts, "retries": 0,
            "running_calls": 0, "running_for_seconds": null, "publishes_to": [], "holdup": null,
        })
    };
    let lossy = json!({
        "depth": 1, "capacity": 2, "weight": 0, "max_weight": null, "overflow": "drop_oldest",
    });
    let unbounded =
        json!({"depth": 5, "capacity": null, "weight": 0, "max_weight": null, "overflow": "wait"});
    let mut snapshot = get(&server, "/snapshot.json").json();
    assert!(snapshot["timestamp_seconds"].take().as_f64().unwrap() > 1.7e9);
    let expected = json!({
        "timestamp_seconds": null, "state": "running", "problem": null, "call_limit_seconds": 600.0,
        "tickers": [], "components": [], "readiness_problems": [], "watches": [], "certificates": [],
        "lanes": [{"name": "side", "kind": "concurrent", "queue": null, "topics": [{
            "name": "words", "event_type": "&str", "is_weighed": false,
            "published": 6, "refused": 0, "no_consumers": 1,
            "cancelled": counts(0, 0), "cancelled_running_for_seconds": null, "cancelled_holdup": null,
            "waiting_publishers": 0, "publisher_wait_seconds": 0.0,
            "consumers": [stream("reader", lossy, counts(1, 3)), stream("idle", unbounded, counts(0, 0))],
        }]}],
    });
    assert_eq!(snapshot, expected);
    for route in ROUTES {
        assert!(!get(&server, route).body.contains("hunter2"), "{route}");
    }
}

#[tokio::test]
async fn the_snapshot_has_weights_pauses_and_components() {
    let lane = Lane::concurrent("main").max_weight(100).topic(JOBS.weigh_by(|&job| job as usize));
    let bus = Bus::builder().lane(lane).build().unwrap();
    let component = bus.component("store", ()).on(&JOBS, ignore).start().unwrap();
    component.pause();
    bus.publisher(&JOBS).unwrap().publish_batch(&mut vec![30, 12]).await.unwrap();

    let snapshot = get(&serve(Monitor::new(&bus)), "/snapshot.json").json();
    let topic = &snapshot["lanes"][0]["topics"][0];
    assert_eq!([&topic["is_weighed"], &topic["consumers"][0]["is_paused"]], [true; 2]);
    let queue =
        json!({"depth": 2, "capacity": 1024, "weight": 42, "max_weight": 100, "overflow": "wait"});
    assert_eq!(topic["consumers"][0]["queue"], queue);
    let expected = json!([{
        "name": "store", "topics": ["jobs"], "is_paused": true, "job_running_for_seconds": null,
        "job_counts": {
            "success": 0, "error": 0, "panic": 0, "timeout": 0,
            "dropped": 0, "abandoned": 0, "coalesced": 0, "filtered": 0,
        },
    }]);
    assert_eq!(snapshot["components"], expected);
}

#[test]
fn a_paused_consumer_is_healthy_and_its_retry_is_timed_from_the_resume() {
    // Calls are timed in real time, whatever tokio's clock says.
    const LIMIT: Duration = Duration::from_millis(500);
    for lane in [Lane::blocking("main"), Lane::concurrent("main")] {
        let bus = Bus::builder().lane(lane.topic(&JOBS)).build().unwrap();
        let server = serve(Monitor::new(&bus).call_limit(LIMIT));
        let is_healthy = || get(&server, "/healthz").status == 200;
        let consumer = bus.consumer(&JOBS, "shipper").retry(u32::MAX, Backoff::exponential(SOON));
        let consumer = consumer.handle(|_| Err("down".into())).unwrap();
        bus.publisher(&JOBS).unwrap().publish_batch_blocking(&mut vec![1, 2]).unwrap();
        eventually("its retries pass the limit", || !is_healthy());

        consumer.pause();
        assert_eq!(bus.snapshot().topic("jobs").unwrap().consumers[0].running_calls, 1);
        assert!(is_healthy());

        let resumed = Instant::now();
        consumer.resume();
        assert!(is_healthy() || resumed.elapsed() > LIMIT);
        eventually("they pass it again", || !is_healthy());
        bus.shutdown_blocking(Duration::ZERO);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn health_fails_while_a_components_job_is_past_the_limit_even_in_a_pause() {
    let bus = Bus::builder().lane(Lane::concurrent("main").topic(&JOBS)).build().unwrap();
    let gate = Gate::new();
    let component = bus.component("sloth", gate.state()).on(&JOBS, ignore).every(SOON, stall);
    let component = component.start().unwrap();
    let strict = serve(Monitor::new(&bus).call_limit(Duration::from_nanos(1)));
    await_job(&bus, "sloth");
    let answer = get(&strict, "/healthz");
    assert!(answer.status == 503 && !answer.body.contains("sloth"), "{answer:?}");
    let snapshot = get(&strict, "/snapshot.json").json();
    assert!(snapshot["components"][0]["job_running_for_seconds"].as_f64() > Some(0.0));
    assert_eq!(get(&serve(Monitor::new(&bus)), "/healthz").status, 200);

    component.pause();
    assert_eq!(get(&strict, "/healthz").status, 503);
    drop(gate);
    eventually("it recovers", || get(&strict, "/healthz").status == 200);
}

#[test]
fn odd_names_stay_text() {
    let topic = Topic::<u32>::named(ODD_NAME);
    let bus = Bus::builder().lane(Lane::blocking(ODD_NAME).topic(&topic)).build().unwrap();
    bus.consumer(&topic, ODD_NAME).handle(|_| Ok(())).unwrap();
    let server = serve(Monitor::new(&bus));

    let lane = &get(&server, "/snapshot.json").json()["lanes"][0];
    assert_eq!(lane["topics"][0]["consumers"][0]["name"], ODD_NAME);
    let label = r#"lane_id="<b>\"x\"</b> \\n &lt; }] <img src=x onerror=alert(1)>\n|""#;
    assert!(get(&server, "/metrics").body.contains(label));
    let mermaid = get(&server, "/snapshot.mmd");
    assert!(mermaid.head.contains("content-type: text/plain") && mermaid.head.contains("nosniff"));
    assert_eq!(mermaid.body.matches("#60;b#62;#34;x#34;").count(), 3, "{}", mermaid.body);
    assert!(!mermaid.body.contains("<b>") && !mermaid.body.contains("<img"));
}

#[test]
fn health_fails_while_a_call_is_past_its_limit_and_names_nobody() {
    let (bus, gate) = (one_lane_bus(), Gate::new());
    bus.consumer(&JOBS, "sloth").handle(gate.handler()).unwrap();
    let strict = serve(Monitor::new(&bus).call_limit(Duration::from_nanos(1)));
    let lenient = serve(Monitor::new(&bus).call_limit(Duration::MAX));
    assert_eq!(get(&strict, "/healthz").body, "ok\n");

    bus.publisher(&JOBS).unwrap().publish_blocking(1).unwrap();
    await_call(&bus, "jobs", "sloth");
    let answer = get(&strict, "/healthz");
    assert_eq!(answer.status, 503);
    assert!(answer.body.ends_with("past the limit of 1ns\n"), "{}", answer.body);
    assert!(!answer.body.contains("sloth") && !answer.body.contains("jobs"));
    assert!(get(&strict, "/snapshot.json").json()["problem"].is_string());
    assert_eq!(get(&lenient, "/healthz").status, 200);

    drop(gate);
    bus.flush_blocking().unwrap();
    assert_eq!(get(&strict, "/healthz").status, 200);
}

#[test]
fn health_fails_while_a_cancelled_consumers_call_is_past_the_limit() {
    for lane in [Lane::blocking("main"), Lane::concurrent("main")] {
        let bus = Bus::builder().lane(lane.topic(&JOBS)).build().unwrap();
        let gate = Gate::new();
        let server = serve(Monitor::new(&bus).call_limit(Duration::from_nanos(1)));
        cancel_during_a_call(&bus, &JOBS, &gate);
        assert_eq!(get(&server, "/healthz").status, 503);
        let topic = &get(&server, "/snapshot.json").json()["lanes"][0]["topics"][0];
        assert!(topic["cancelled_running_for_seconds"].as_f64() > Some(0.0));
        let age = r#"pubsub_lane_consumer_call_age_seconds{consumer_id="Cancelled""#;
        assert!(get(&server, "/metrics").body.contains(age));

        drop(gate);
        eventually("it recovers", || get(&server, "/healthz").status == 200);
    }
}

#[test]
fn health_fails_from_the_start_of_shutdown_and_metrics_outlive_the_bus() {
    let (bus, gate) = (one_lane_bus(), Gate::new());
    bus.consumer(&JOBS, "sloth").handle(gate.handler()).unwrap();
    bus.publisher(&JOBS).unwrap().publish_blocking(1).unwrap();
    let server = serve(Monitor::new(&bus));
    let says = |body: &str| {
        let answer = get(&server, "/healthz");
        answer.status == 503 && answer.body == body
    };

    thread::scope(|scope| {
        scope.spawn(|| bus.shutdown_blocking(PATIENCE));
        eventually("it drains", || says("the bus is shutting down\n"));
        drop(gate);
    });
    assert!(says("the bus has shut down\n"));
    assert_eq!(get(&server, "/snapshot.json").json()["state"], "stopped");

    let weak = bus.downgrade();
    drop(bus);
    assert!(weak.upgrade().is_none(), "the server kept the bus alive");
    assert!(says("the bus has shut down\n"));
    assert_eq!(get(&server, "/snapshot.json").status, 503);
    let handled = r#"total{consumer_id="sloth",lane_id="main",operation="success",topic="jobs"} 1"#;
    assert!(get(&server, "/metrics").body.contains(handled));
}

#[test]
fn it_answers_while_every_lane_and_the_whole_runtime_are_stuck() {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
    let _context = runtime.enter();
    let topics = ["blocking", "thread", "task"].map(Topic::<u32>::new);
    let bus = Bus::builder()
        .lane(Lane::blocking("one").capacity(2).topic(&topics[0]))
        .lane(Lane::concurrent("two").capacity(2).topic(&topics[1]).topic(&topics[2]))
        .build()
        .unwrap();
    let gate = Gate::new();
    bus.consumer(&topics[0], "stuck").handle(gate.handler()).unwrap();
    bus.consumer(&topics[1], "stuck").handle(gate.handler()).unwrap();
    let block = gate.handler();
    bus.consumer(&topics[2], "stuck")
        .handle_async(move |event| std::future::ready(block(&event)))
        .unwrap();
    let server = serve(Monitor::new(&bus).call_limit(Duration::MAX));
    for topic in &topics {
        flood(&bus, topic);
        await_call(&bus, topic.name(), "stuck");
    }

    for route in ROUTES {
        assert_eq!(get(&server, route).status, 200, "{route}");
    }
}

#[test]
fn the_router_nests_in_another_and_guards_only_its_own_routes() {
    let bus = one_lane_bus();
    let app = Router::new()
        .route("/hello", routing::get(|| async { "hello" }))
        .nest("/debug/bus", Monitor::new(&bus).token(TOKEN).router().unwrap());
    let host = serve(Monitor::new(&one_lane_bus()).routes(app));

    let bearer = format!("Authorization: Bearer {TOKEN}");
    assert_eq!(get(&host, "/hello").body, "hello");
    assert_eq!(get(&host, "/elsewhere").status, 404);
    assert_eq!(get(&host, "/debug/bus/healthz").body, "ok\n");
    assert_eq!(get(&host, "/debug/bus/metrics").status, 401);
    assert_eq!(get_with(&host, "/debug/bus/metrics", &bearer).status, 200);
    assert_eq!(get_with(&host, "/debug/bus", &bearer).status, 200);
}

#[tokio::test]
async fn a_taken_address_is_an_error_until_its_server_stops() {
    let bus = one_lane_bus();
    let first = serve(Monitor::new(&bus));
    let address = first.local_addr();
    let error = Monitor::new(&bus).serve_on(address).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Listen);
    assert!(error.to_string().contains(&address.to_string()), "{error}");

    let _unfinished = begin(address, "GET /");
    tokio::time::timeout(PATIENCE, first.stop()).await.unwrap();
    drop(Monitor::new(&bus).serve_on(address).unwrap());
    eventually("the dropped server stops", || TcpListener::bind(address).is_ok());
}

#[test]
fn the_default_address_is_on_loopback() {
    // Where an agent is already running, the error shows which address was tried.
    match Monitor::new(&one_lane_bus()).serve() {
        Ok(server) => assert_eq!(server.local_addr().to_string(), "127.0.0.1:9464"),
        Err(error) => assert!(error.to_string().starts_with("cannot listen on 127.0.0.1:9464")),
    }
}

#[test]
fn limits_that_cannot_work_are_errors() {
    let bus = one_lane_bus();
    for (monitor, option) in [
        (Monitor::new(&bus).call_limit(Duration::ZERO), "`call_limit`"),
        (Monitor::new(&bus).request_timeout(Duration::ZERO), "`request_timeout`"),
        (Monitor::new(&bus).request_timeout(Duration::MAX), "`request_timeout`"),
    ] {
        let error = monitor.serve_on(any_port()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidOption);
        assert!(error.to_string().contains(option), "{error}");
    }
}

#[test]
fn public_types_cross_threads() {
    fn check<T: Send + Sync + 'static>() {}
    check::<Monitor>();
    check::<lanebus::http::Server>();
    check::<lanebus::http::Error>();
}
