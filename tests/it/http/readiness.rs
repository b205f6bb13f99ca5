//! `/readyz`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lanebus::http::Monitor;
use lanebus::http::axum::{Router, routing};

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
