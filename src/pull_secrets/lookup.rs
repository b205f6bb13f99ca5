//! Which entries a workload may use for an image, and in what order.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

use super::cluster::Cluster;
use super::image::ImageName;
use super::integration::Entry;
use super::state::State;

const DEFAULT_ACCOUNT: &str = "default";

/// The parts of a pod that decide which credentials it may use.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Workload {
    pub(super) cluster: String,
    pub(super) namespace: String,
    service_account: String,
    pub(super) pull_secrets: Vec<String>,
}

impl Workload {
    /// A pod that names no pull secrets and no service account.
    pub fn new(cluster: impl Into<String>, namespace: impl Into<String>) -> Self {
        Self {
            cluster: cluster.into(),
            namespace: namespace.into(),
            service_account: String::new(),
            pull_secrets: Vec::new(),
        }
    }

    /// The pod's `serviceAccountName`. If it is empty or not set, the account is `default`.
    #[must_use]
    pub fn with_service_account(mut self, name: impl Into<String>) -> Self {
        self.service_account = name.into();
        self
    }

    /// The pod's `imagePullSecrets`. Unless the list is empty, it replaces the account's.
    #[must_use]
    pub fn with_pull_secrets(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.pull_secrets = names.into_iter().map(Into::into).collect();
        self
    }

    pub(super) fn account_name(&self) -> &str {
        if self.service_account.is_empty() { DEFAULT_ACCOUNT } else { &self.service_account }
    }

    /// The list that applies, its own or its account's, with each name once.
    pub(super) fn secret_names<'a>(&'a self, cluster: Option<&'a Cluster>) -> Vec<&'a str> {
        let names = if self.pull_secrets.is_empty() {
            cluster.and_then(|cluster| cluster.account(&self.namespace, self.account_name()))
        } else {
            Some(&*self.pull_secrets)
        };
        let mut seen = HashSet::new();
        names.into_iter().flatten().map(String::as_str).filter(|name| seen.insert(*name)).collect()
    }
}

/// The matches among the named secrets, then the cluster-wide ones, then the manual integrations.
pub(super) fn find<'a>(
    state: &'a State,
    workload: &Workload,
    image: &ImageName,
) -> Vec<&'a Arc<Entry>> {
    let mut found = Vec::new();
    if let Some(cluster) = state.cluster(&workload.cluster) {
        let entries_of = |namespace: &str, name: &str| {
            cluster.secret(namespace, name).map_or(&[][..], |secret| &secret.entries)
        };
        let names = workload.secret_names(Some(cluster));
        found = select(names.iter().flat_map(|name| entries_of(&workload.namespace, name)), image);

        let marked = cluster.cluster_wide().iter();
        let mut shared = select(marked.flat_map(|at| entries_of(at.namespace(), at.name())), image);
        if !shared.is_empty() {
            // A pod may name a secret that is cluster-wide too.
            let earlier = addresses(&found);
            shared.retain(|entry| !earlier.contains(&Arc::as_ptr(entry)));
        }
        found.append(&mut shared);
    }
    found.append(&mut select(state.manual_for(&workload.cluster), image));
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
