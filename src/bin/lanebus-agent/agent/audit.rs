//! Logs what the parts conclude. An agent of your own would act on it here.

use lanebus::scope::{self, Node};
use lanebus::{Bus, Error, pull_secrets};

/// How many clusters and namespaces one line names.
const MOST_NAMED: usize = 10;

pub(super) fn start(bus: &Bus) -> Result<(), Error> {
    bus.consumer(&scope::UPDATES, "log").handle(|update| {
        for (scope, diff) in update.changes() {
            let (gained, lost) = (names(diff.gained()), names(diff.lost()));
            tracing::info!(scope, gained, lost, "a scope changed");
        }
        Ok(())
    })?;
    bus.consumer(&pull_secrets::REPROCESS, "log").handle(|request| {
        for target in request.targets() {
            let (namespace, registry) = (target.namespace(), target.registry().as_str());
            tracing::info!(namespace, registry, "images have new credentials");
        }
        Ok(())
    })?;
    Ok(())
}

fn names(nodes: &[Node]) -> Option<String> {
    let name = |node: &Node| match node {
        Node::Cluster(cluster) => cluster.name().to_owned(),
        Node::Namespace(namespace) => format!("{}/{}", namespace.cluster_name(), namespace.name()),
        other => format!("{other:?}"),
    };
    let mut names = Vec::from_iter(nodes.iter().take(MOST_NAMED).map(name));
    if nodes.len() > MOST_NAMED {
        names.push(format!("and {} more", nodes.len() - MOST_NAMED));
    }
    (!names.is_empty()).then(|| names.join(", "))
}
