//! Which entries a workload may use for an image, and in what order.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

use super::cluster::Cluster;
use super::image::ImageName;
use super::integration::Entry;
use super::state::State;
use super::workload::Workload;

/// The list that applies, the workload's own or its account's, with each name once.
pub(super) fn secret_names<'a>(
    workload: &'a Workload,
    cluster: Option<&'a Cluster>,
) -> Vec<&'a str> {
    let names = match workload.pull_secrets() {
        [] => cluster.and_then(|it| it.account(workload.namespace(), workload.account_name())),
        own => Some(own),
    };
    let mut seen = HashSet::new();
    names.into_iter().flatten().map(String::as_str).filter(|name| seen.insert(*name)).collect()
}

/// The matches among the named secrets, then the cluster-wide ones, then the manual integrations.
pub(super) fn find<'a>(
    state: &'a State,
    workload: &Workload,
    image: &ImageName,
) -> Vec<&'a Arc<Entry>> {
    let mut found = Vec::new();
    if let Some(cluster) = state.cluster(workload.cluster()) {
        let entries_of = |namespace: &str, name: &str| {
            cluster.secret(namespace, name).map_or(&[][..], |secret| &secret.entries)
        };
        let names = secret_names(workload, Some(cluster));
        found = select(names.iter().flat_map(|name| entries_of(workload.namespace(), name)), image);

        let marked = cluster.cluster_wide().iter();
        let mut shared = select(marked.flat_map(|at| entries_of(at.namespace(), at.name())), image);
        if !shared.is_empty() {
            // A pod may name a secret that is cluster-wide too.
            let earlier = addresses(&found);
            shared.retain(|entry| !earlier.contains(&Arc::as_ptr(entry)));
        }
        found.append(&mut shared);
    }
    found.append(&mut select(state.manual_for(workload.cluster()), image));
    found
}

/// For telling whether an entry is one of these very ones.
pub(super) fn addresses(entries: &[&Arc<Entry>]) -> HashSet<*const Entry> {
    entries.iter().copied().map(Arc::as_ptr).collect()
}

/// What one of kubelet's keyrings gives if it holds these entries.
fn select<'a>(
    entries: impl Iterator<Item = &'a Arc<Entry>>,
    image: &ImageName,
) -> Vec<&'a Arc<Entry>> {
    let (fallback, mut direct): (Vec<_>, Vec<_>) = entries
        .filter(|entry| entry.registry.covers(image))
        .partition(|entry| entry.registry.is_hub_fallback_for(image));
    // A stable sort, so equal keys keep the order of their secrets.
    direct.sort_by_key(|entry| Reverse(entry.registry.normalized()));
    if direct.is_empty() { fallback } else { direct }
}
