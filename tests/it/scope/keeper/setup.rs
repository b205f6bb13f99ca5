//! Mistakes in setting up a keeper.

use std::time::Duration;

use lanebus::scope::{self, Error, ErrorKind, Inventory, Rules, Scope, ScopeKeeper, ScopeUpdate};
use lanebus::{Bus, Lane, Topic};

use super::{Rig, SECOND};

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>, kind: ErrorKind, says: &str) {
    let error = result.err().expect("it was accepted");
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(says), "{error}");
}

#[tokio::test(start_paused = true)]
async fn each_mistake_names_its_cause() {
    let other_lane = Lane::concurrent("other").topic(&Topic::<u8>::new("bytes"));
    let bus = Bus::builder().lane(other_lane).build().unwrap();
    let keeper = ScopeKeeper::builder;
    assert_refused(keeper().start(&bus), ErrorKind::InvalidOption, "`scope::lane()`");
    assert_refused(
        keeper().interval(Duration::ZERO).start(&bus),
        ErrorKind::InvalidOption,
        "`interval`",
    );

    let rig = Rig::start(keeper());
    assert_refused(keeper().start(&rig.bus), ErrorKind::InvalidOption, "only one");
    assert_refused(rig.keeper.register_metrics(&rig.registry), ErrorKind::Metrics, "one keeper");
    rig.stage("web", "live").await;
    rig.flush().await;
    assert!(rig.allows("web"));

    assert!(rig.bus.shutdown(SECOND).await.is_clean());
    assert_refused(rig.keeper.set_scope("late", Rules::default()), ErrorKind::Closed, "shut down");
}

#[test]
fn it_needs_a_runtime() {
    let bus = Bus::builder().lane(scope::lane()).build().unwrap();
    assert_refused(ScopeKeeper::builder().start(&bus), ErrorKind::InvalidOption, "runtime");
}

#[tokio::test(start_paused = true)]
async fn the_longest_times_are_no_mistake() {
    let never = Duration::MAX;
    let builder = ScopeKeeper::builder().interval(never).cooldown(never).source_timeout(never);
    let rig = Rig::start(builder.source(std::future::pending));
    tokio::time::sleep(SECOND).await;
    rig.stage("web", "live").await;
    tokio::time::sleep(SECOND).await;
    assert!(rig.bus.shutdown(SECOND).await.is_clean());
    assert!(rig.allows("web"));
}

#[test]
fn the_types_cross_threads() {
    fn crosses<T: Clone + Send + Sync + 'static>() {}
    crosses::<(ScopeKeeper, ScopeUpdate, Scope, Inventory, Rules, Error)>();
}
