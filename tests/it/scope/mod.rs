//! Effective access scopes.

mod cases;
mod compute;
#[cfg(feature = "http")]
mod http;
mod inventory;
mod keeper;
#[path = "../../../benches/scope/naive.rs"]
mod naive;
mod properties;
mod rules;

use lanebus::scope::{Cluster, Namespace, Node, Rules, Selector};

fn fjord() -> Cluster {
    Cluster::new("c1", "fjord")
}

/// A namespace of [`fjord`], named as its ID, with the label `stage`.
fn staged(id: &str, stage: &str) -> Namespace {
    Namespace::new(&fjord(), id, id).with_labels([("stage", stage)])
}

/// Includes the namespaces at that stage.
fn stage_rules(stage: &str) -> Rules {
    Rules::builder().namespace_selector(Selector::new().label_in("stage", [stage])).build().unwrap()
}

/// `cluster` or `cluster/namespace`, by ID.
fn ids(nodes: &[Node]) -> Vec<String> {
    let id = |node: &Node| match node {
        Node::Cluster(cluster) => cluster.id().to_owned(),
        Node::Namespace(namespace) => format!("{}/{}", namespace.cluster_id(), namespace.id()),
        other => panic!("unexpected {other:?}"),
    };
    nodes.iter().map(id).collect()
}
