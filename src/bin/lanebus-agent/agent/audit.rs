//! Logs what the parts conclude. An agent of your own would act on it here.

use std::collections::HashSet;
use std::time::Duration;

use lanebus::pull_secrets::{self, ReprocessRequest};
use lanebus::scope::{self, Node};
use lanebus::{Bus, Error};

/// How many clusters and namespaces one line names.
const MOST_NAMED: usize = 10;

/// New credentials are gathered, so that a whole list of secrets makes one line.
const GATHERING_TIME: Duration = Duration::from_secs(2);
const MOST_GATHERED: usize = 100_000;

pub(super) fn start(bus: &Bus) -> Result<(), Error> {
    bus.consumer(&scope::UPDATES, "log").handle(|update| {
        for (scope, diff) in update.changes() {
            let (gained, lost) = (names(diff.gained()), names(diff.lost()));
            tracing::info!(scope, gained, lost, "a scope changed");
        }
        Ok(())
    })?;
    let requests = bus.consumer(&pull_secrets::REPROCESS, "log");
    requests.batch(MOST_GATHERED, GATHERING_TIME).handle(|requests| {
        let targets = Vec::from_iter(requests.iter().flat_map(ReprocessRequest::targets));
        if targets.len() > MOST_NAMED {
            let namespaces = HashSet::<_>::from_iter(targets.iter().map(|it| it.namespace())).len();
            let registries = HashSet::<_>::from_iter(targets.iter().map(|it| it.registry())).len();
            tracing::info!(namespaces, registries, "images have new credentials");
            return Ok(());
        }
        for target in targets {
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
