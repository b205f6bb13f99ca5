//! From inventory events to updates.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::Duration;

use lanebus::EventStream;
use lanebus::scope::{self, Inventory, InventoryEvent, Rules, ScopeKeeper, ScopeUpdate};
use tokio::time::{Instant, sleep};

use super::{Rig, SECOND, describe, promptly};
use crate::scope::{fjord, ids, stage_rules, staged};

#[tokio::test(start_paused = true)]
async fn the_scope_follows_a_relabelled_namespace_at_once() {
    let mut rig = Rig::start(ScopeKeeper::builder());
    for (stage, update) in [("live", "live +c1/web"), ("dev", "live -c1/web")] {
        sleep(SECOND).await;
        let start = Instant::now();
        rig.stage("web", stage).await;
        assert_eq!(rig.next_update().await, update);
        assert_eq!(rig.allows("web"), stage == "live");
        assert_eq!(start.elapsed(), Duration::ZERO);
    }
}

#[tokio::test(start_paused = true)]
async fn removals_and_resyncs_are_followed() {
    let live =
        |ids: &[&str]| Inventory::from_parts([fjord()], ids.iter().map(|id| staged(id, "live")));
    let mut rig = Rig::start(ScopeKeeper::builder().inventory(live(&["a", "b", "c"])));
    assert_eq!(rig.next_update().await, "live +c1/a +c1/b +c1/c");
    for (event, update) in [
        (
            InventoryEvent::RemoveNamespace { cluster_id: "c1".into(), namespace_id: "a".into() },
            "live -c1/a",
        ),
        (InventoryEvent::Resync(live(&["c", "d"])), "live +c1/d -c1/b"),
        (InventoryEvent::RemoveCluster { cluster_id: "c1".into() }, "live -c1/c -c1/d"),
    ] {
        rig.publish(event).await;
        assert_eq!(rig.next_update().await, update);
    }
    assert_eq!(rig.keeper.inventory(), Some(Inventory::new()));
}

#[tokio::test(start_paused = true)]
async fn it_recomputes_periodically_and_publishes_only_changes() {
    let mut rig = Rig::start(ScopeKeeper::builder().interval(10 * SECOND));
    rig.stage("web", "live").await;
    assert_eq!(rig.next_update().await, "live +c1/web");

    rig.stage("web", "live").await;
    rig.stage("api", "dev").await;
    rig.publish(InventoryEvent::Resync(Inventory::from_parts([fjord()], [staged("web", "live")])))
        .await;
    rig.flush().await;
    sleep(SECOND).await;
    let before = rig.recomputations();
    sleep(30 * SECOND).await;
    assert_eq!(rig.recomputations() - before, 3.0);
    assert!(rig.keeper.age() <= SECOND, "{:?}", rig.keeper.age());
    assert!(rig.updates.try_recv().is_err());
}

#[tokio::test(start_paused = true)]
async fn a_storm_costs_a_few_recomputations() {
    let rig = Rig::start(ScopeKeeper::builder());
    // A quarter of a second, with pauses in which the keeper could recompute.
    for n in 0..5000 {
        rig.stage(&format!("n{n}"), "live").await;
        if n % 20 == 0 {
            sleep(Duration::from_millis(1)).await;
        }
    }
    rig.flush().await;
    assert_eq!(rig.metric(r#"scope_included_namespaces{scope="live"}"#), Some(5000.0));
    assert!((3.0..=5.0).contains(&rig.recomputations()), "{}", rig.recomputations());
}

#[tokio::test(start_paused = true)]
async fn a_late_consumer_starts_from_the_current_scopes() {
    let rig = Rig::start(ScopeKeeper::builder());
    for id in ["a", "b"] {
        rig.stage(id, "live").await;
        rig.flush().await;
    }
    let mut late = rig.bus.consumer(&scope::UPDATES, "late").stream().unwrap();
    let first = promptly(late.recv()).await.unwrap();
    assert!(["a", "b"].iter().all(|id| first.scopes().allows("live", "c1", id)));
    rig.stage("a", "dev").await;
    assert_eq!(describe(&promptly(late.recv()).await.unwrap()), "live -c1/a");
}

#[tokio::test(start_paused = true)]
async fn scopes_can_be_added_changed_and_removed() {
    let inventory = Inventory::from_parts([fjord()], [staged("a", "dev"), staged("b", "trial")]);
    let mut rig = Rig::start(ScopeKeeper::builder().inventory(inventory));
    rig.keeper.set_scope("mine", stage_rules("dev")).unwrap();
    assert_eq!(rig.next_update().await, "mine +c1/a");
    rig.keeper.set_scope("mine", Rules::builder().cluster_id("c1").build().unwrap()).unwrap();
    assert_eq!(rig.next_update().await, "mine +c1 +c1/b");
    for (series, value) in [
        (r#"scope_included_clusters{scope="mine"}"#, 1.0),
        (r#"scope_included_namespaces{scope="mine"}"#, 2.0),
        (r#"scope_included_namespaces{scope="live"}"#, 0.0),
        ("scope_inventory_clusters", 1.0),
        ("scope_inventory_namespaces", 2.0),
    ] {
        assert_eq!(rig.metric(series), Some(value), "{series}");
    }

    rig.keeper.remove_scope("mine").unwrap();
    assert_eq!(rig.next_update().await, "mine -c1 -c1/a -c1/b");
    assert!(!rig.keeper.scopes().allows("mine", "c1", "a"));
    assert_eq!(rig.metric(r#"scope_included_clusters{scope="mine"}"#), None);
}

#[tokio::test(start_paused = true)]
async fn a_stuck_consumer_delays_no_reader_and_then_hears_the_net_change() {
    let rig = Rig::start(ScopeKeeper::builder());
    let mut stuck = rig.bus.consumer(&scope::UPDATES, "stuck").capacity(1).stream().unwrap();
    for (id, stage) in [("a", "live"), ("b", "live"), ("c", "live"), ("a", "dev")] {
        rig.stage(id, stage).await;
        sleep(SECOND).await;
        assert_eq!(rig.allows(id), stage == "live");
    }
    for update in ["live +c1/a", "live +c1/b", "live +c1/c -c1/a"] {
        assert_eq!(describe(&promptly(stuck.recv()).await.unwrap()), update);
    }
}

/// A consumer whose queue is full, while it has yet to hear that `a` was lost.
async fn owed_a_loss(rig: &Rig) -> EventStream<ScopeUpdate> {
    let consumer = rig.bus.consumer(&scope::UPDATES, "slow").capacity(1);
    let slow = consumer.stream().unwrap();
    for stage in ["live", "dev"] {
        rig.stage("a", stage).await;
        sleep(SECOND).await;
    }
    slow
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_a_slow_consumer_to_hear_what_was_lost() {
    let rig = Rig::start(ScopeKeeper::builder());
    let mut slow = owed_a_loss(&rig).await;
    let hear = async {
        let mut heard = Vec::new();
        while let Some(update) = promptly(slow.recv()).await {
            heard.push(describe(&update));
        }
        heard
    };
    let (report, heard) = tokio::join!(biased; rig.bus.shutdown(10 * SECOND), hear);
    assert_eq!(heard, ["live +c1/a", "live -c1/a"]);
    assert!(report.is_clean());
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_that_leaves_an_update_unpublished_is_not_clean() {
    let rig = Rig::start(ScopeKeeper::builder());
    let _stuck = owed_a_loss(&rig).await;
    assert_eq!(rig.bus.shutdown(SECOND).await.abandoned(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_scope_that_shutdown_refuses_takes_no_effect() {
    let rig = Rig::start(ScopeKeeper::builder());
    rig.flush().await;
    // Draining this event calls for one more recomputation.
    let event = InventoryEvent::UpsertNamespace(staged("web", "live"));
    rig.events.try_publish(event).unwrap();
    let too_late = async { rig.keeper.set_scope("late", stage_rules("live")) };
    let (report, result) = tokio::join!(biased; rig.bus.shutdown(SECOND), too_late);
    assert!(report.is_clean() && result.is_err() && rig.allows("web"));
    assert!(rig.keeper.scopes().get("late").is_none());
}

#[tokio::test(start_paused = true)]
async fn shutdown_publishes_the_changes_that_it_drains() {
    let mut rig = Rig::start(ScopeKeeper::builder());
    rig.flush().await;
    rig.events.try_publish(InventoryEvent::UpsertNamespace(staged("web", "live"))).unwrap();
    assert!(rig.bus.shutdown(SECOND).await.is_clean());
    assert_eq!(rig.next_update().await, "live +c1/web");
    assert!(rig.allows("web"));
}

#[test]
fn readers_and_async_workers_go_on_while_a_recomputation_is_held_up() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().max_blocking_threads(1).build().unwrap().block_on(async {
        let mut rig = Rig::start(ScopeKeeper::builder().cooldown(Duration::ZERO));
        rig.stage("a", "live").await;
        assert_eq!(rig.next_update().await, "live +c1/a");

        // Recomputations queue behind this, on the only blocking thread.
        let (release, held) = mpsc::channel::<()>();
        let (begin, begun) = tokio::sync::oneshot::channel();
        tokio::task::spawn_blocking(move || begin.send(()).map(|()| held.recv()));
        // One that was queued ahead of it would see the events below.
        promptly(begun).await.unwrap();
        for id in ["b", "c"] {
            let event = InventoryEvent::UpsertNamespace(staged(id, "live"));
            promptly(rig.events.publish_tracked(event).await.unwrap()).await.unwrap();
            for _ in 0..100 {
                tokio::task::yield_now().await;
            }
            assert!(rig.allows("a") && !rig.allows(id));
        }
        drop(release);
        assert_eq!(rig.next_update().await, "live +c1/b +c1/c");
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn updates_add_up_to_the_scope_and_each_flush_covers_its_events() {
    let mut rig = Rig::start(ScopeKeeper::builder().cooldown(Duration::ZERO));
    let mut rng = fastrand::Rng::with_seed(6);
    let (mut expected, mut heard) = (BTreeSet::new(), BTreeSet::new());
    for round in 0..200 {
        for _ in 0..rng.usize(1..20) {
            let (id, is_live) = (format!("n{}", rng.usize(..100)), rng.bool());
            rig.stage(&id, if is_live { "live" } else { "dev" }).await;
            let id = format!("c1/{id}");
            _ = if is_live { expected.insert(id) } else { expected.remove(&id) };
        }
        rig.flush().await;
        while let Ok(update) = rig.updates.try_recv() {
            let (_, diff) = update.changes().next().unwrap();
            assert!(ids(diff.gained()).into_iter().all(|id| heard.insert(id)));
            assert!(ids(diff.lost()).iter().all(|id| heard.remove(id)));
        }
        assert_eq!(heard, expected, "round {round}");
    }
}
