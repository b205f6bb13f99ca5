//! `/readyz`, and what `/healthz` leaves to it and to the alerts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lanebus::http::Monitor;
use lanebus::http::axum::{Router, routing};
use lanebus::{Bus, Lane, Topic};

use super::rig::*;

#[test]
fn it_names_each_check_that_fails_and_needs_no_token() {
    let (bus, is_loaded) = (one_lane_bus(), Arc::new(AtomicBool::new(false)));
    let (policies, buggy) = (Arc::clone(&is_loaded), Arc::clone(&is_loaded));
    let monitor = Monitor::new(&bus)
        .token(TOKEN)
        .readiness("policies", move || {
            policies.load(Ordering::SeqCst).then_some(()).ok_or("none\nyet")
        })
        .readiness("fine", || Ok::<(), String>(()))
        .readiness("buggy", move || {
            assert!(buggy.load(Ordering::SeqCst), "on purpose");
            Ok::<(), String>(())
        });
    let server = serve(monitor);
    let with_token = |path| get_with(&server, path, &format!("Authorization: Bearer {TOKEN}"));

    let answer = get(&server, "/readyz");
    assert_eq!(
        (answer.status, &*answer.body),
        (503, "policies: none yet\nbuggy: the check panicked\n")
    );
    assert_eq!(get(&server, "/healthz").status, 200);
    assert_eq!(with_token("/snapshot.json").json()["readiness_problems"][0], "policies: none yet");
    assert!(
        with_token("/metrics").body.contains("readiness_check_passing{check=\"policies\"} 0\n")
    );

    is_loaded.store(true, Ordering::SeqCst);
    assert_eq!(get(&server, "/readyz").status, 200);
    bus.shutdown_blocking(PATIENCE);
    assert_eq!(get(&server, "/readyz").status, 503);
}

#[test]
fn with_no_check_it_leaves_the_path_to_a_users_own_route() {
    let bus = one_lane_bus();
    assert_eq!(get(&serve(Monitor::new(&bus)), "/readyz").body, "ok\n");
    let own = || Router::new().route("/readyz", routing::get(|| async { "mine" }));
    assert_eq!(get(&serve(Monitor::new(&bus).routes(own())), "/readyz").body, "mine");
    assert!(own().merge(Monitor::new(&bus).router::<()>().unwrap()).has_routes());
}

#[test]
fn two_checks_of_one_name_are_an_error() {
    let passing = || Ok::<(), String>(());
    let monitor = Monitor::new(&one_lane_bus()).readiness("a", passing).readiness("a", passing);
    let error = monitor.router::<()>().unwrap_err().to_string();
    assert!(error.contains(r#"two readiness checks are named "a""#), "{error}");
}

#[test]
fn healthz_passes_over_a_wait_on_a_remote_server_and_over_those_who_wait_behind_it() {
    let [exports, stages] = ["exports", "stages"].map(Topic::<u32>::new);
    for is_remote in [true, false] {
        let bus = Bus::builder()
            .lane(Lane::concurrent("output").capacity(0).topic(&exports))
            .lane(Lane::blocking("main").topic(&stages))
            .lane(Lane::concurrent("other").topic(&JOBS));
        let (bus, gate) = (bus.build().unwrap(), Gate::new());
        let exporter = bus.consumer(&exports, "exporter");
        let exporter = if is_remote { exporter.waits_on_remote() } else { exporter };
        exporter.handle(gate.handler()).unwrap();
        let onward = bus.publisher(&exports).unwrap();
        bus.consumer(&stages, "stage").handle(move |&n| Ok(onward.publish_blocking(n)?)).unwrap();
        bus.publisher(&stages).unwrap().publish_batch_blocking(&mut vec![1, 2]).unwrap();
        await_call(&bus, "exports", "exporter");
        await_topic(&bus, "stages", |it| it.consumers[0].counts.total() == 1);
        await_topic(&bus, "exports", |it| it.waiting_publishers == 1);

        let server = serve(Monitor::new(&bus).call_limit(Duration::from_nanos(1)));
        assert_eq!(get(&server, "/healthz").status, if is_remote { 200 } else { 503 });
        bus.consumer(&JOBS, "stuck").handle(gate.handler()).unwrap();
        bus.publisher(&JOBS).unwrap().try_publish(0).unwrap();
        await_call(&bus, "jobs", "stuck");
        assert_eq!(get(&server, "/healthz").status, 503);
    }
}
