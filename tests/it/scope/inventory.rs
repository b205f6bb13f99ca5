//! Inventories and their events as documents.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use lanebus::scope::{Inventory, InventoryEvent, Scope};
use serde_json::json;

use super::{fjord, stage_rules, staged};

#[test]
fn every_event_keeps_its_json_form() {
    let cluster = json!({"id": "c1", "name": "fjord", "labels": {}});
    let namespace = json!({
        "id": "n1", "name": "n1", "clusterId": "c1", "clusterName": "fjord", "labels": {"stage": "live"},
    });
    for (event, written) in [
        (InventoryEvent::UpsertCluster(fjord()), json!({"upsertCluster": cluster})),
        (
            InventoryEvent::UpsertNamespace(staged("n1", "live")),
            json!({"upsertNamespace": namespace}),
        ),
        (
            InventoryEvent::RemoveCluster { cluster_id: "c1".into() },
            json!({"removeCluster": {"clusterId": "c1"}}),
        ),
        (
            InventoryEvent::RemoveNamespace { cluster_id: "c1".into(), namespace_id: "n1".into() },
            json!({"removeNamespace": {"clusterId": "c1", "namespaceId": "n1"}}),
        ),
        (
            InventoryEvent::Resync(Inventory::from_parts([fjord()], [staged("n1", "live")])),
            json!({"resync": {"clusters": [cluster], "namespaces": [namespace]}}),
        ),
    ] {
        assert_eq!(serde_json::to_value(&event).unwrap(), written);
        assert_eq!(serde_json::from_value::<InventoryEvent>(written).unwrap(), event);
    }
}

#[test]
fn optional_fields_may_be_absent_or_null() {
    let inventory: Inventory = serde_json::from_value(json!({
        "clusters": null,
        "namespaces": [{"id": "n1", "name": "web", "cluster_id": "c1", "labels": null, "other": 1}],
    }))
    .unwrap();
    assert_eq!(inventory.namespace("c1", "n1").unwrap().name(), "web");
}

#[test]
fn a_document_that_would_lose_something_is_refused() {
    let namespace = |cluster| json!({"id": "n", "name": "web", "clusterId": cluster});
    for (document, expected) in [
        (json!({"items": []}), "an inventory needs a list of `clusters` or `namespaces`"),
        (json!({"clusters": [fjord(), fjord()]}), "clusters[1] has the same ID as clusters[0]"),
        (
            json!({"namespaces": [namespace("a"), namespace("b"), namespace("a")]}),
            "namespaces[2] has the same ID and cluster as namespaces[0]",
        ),
        (json!({"namespaces": [{"id": "n", "name": "web"}]}), "missing field `clusterId`"),
    ] {
        assert_eq!(
            serde_json::from_value::<Inventory>(document).unwrap_err().to_string(),
            expected
        );
    }
}

#[test]
fn the_later_of_two_wins() {
    let inventory = Inventory::from_parts([], [staged("n1", "dev"), staged("n1", "live")]);
    assert!(inventory.namespaces().eq([&staged("n1", "live")]));
    let cluster = fjord().with_labels([("b", "old"), ("a", "1"), ("b", "new")]);
    assert!(cluster.labels().iter().eq([("a", "1"), ("b", "new")]));
}

#[test]
fn a_namespace_with_very_many_labels_does_not_hang_its_indexing() {
    let (done, indexed) = mpsc::channel();
    thread::spawn(move || {
        let labels = (0..100_000).map(|n| (format!("k{n}"), "v"));
        let crowded = staged("n1", "dev").with_labels(labels.chain([("stage".into(), "live")]));
        done.send(Inventory::from_parts([fjord()], [crowded, staged("n2", "dev")]))
    });
    let inventory = indexed.recv_timeout(Duration::from_secs(60)).expect("it hangs");
    let scope = Scope::compute(&stage_rules("live"), &inventory);
    assert!(scope.allows("c1", "n1") && !scope.allows("c1", "n2"));
}
