//! The clusters and namespaces that rules choose from.

mod format;
mod index;
mod node;
mod pages;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

pub(super) use self::index::{Query, Slots, Term};
pub(super) use self::pages::{Page, Pages, Position};
pub use node::{Cluster, Labels, Namespace};

/// Clusters and their namespaces, sorted by ID and indexed by label.
///
/// A clone costs one reference count, and shares with the original whatever neither changes later.
/// With serde it is `{"clusters": […], "namespaces": […]}`. Unknown fields are ignored, so that
/// a process can read the events of a later version.
#[derive(Clone, Default)]
pub struct Inventory {
    branches: Arc<BTreeMap<SmolStr, Arc<Branch>>>,
}

/// All that is known under one cluster ID: the cluster, some namespaces, or both.
#[derive(Debug, Clone, Default)]
pub(crate) struct Branch {
    pub(super) id: SmolStr,
    pub(super) cluster: Option<Cluster>,
    pub(super) pages: Pages,
}

/// One change to an [`Inventory`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
#[non_exhaustive]
pub enum InventoryEvent {
    /// Adds a cluster, or replaces the one with its ID.
    UpsertCluster(Cluster),
    /// Adds a namespace, or replaces the one with its ID in its cluster.
    UpsertNamespace(Namespace),
    /// Removes a cluster and all its namespaces.
    RemoveCluster {
        /// The cluster's ID.
        cluster_id: String,
    },
    /// Removes a namespace.
    RemoveNamespace {
        /// The ID of its cluster.
        cluster_id: String,
        /// Its own ID.
        namespace_id: String,
    },
    /// Replaces everything.
    Resync(Inventory),
}

impl Inventory {
    /// An empty inventory.
    pub fn new() -> Self {
        Self::default()
    }

    /// An inventory of these, in any order. Of two with one identity, the later wins.
    pub fn from_parts(
        clusters: impl IntoIterator<Item = Cluster>,
        namespaces: impl IntoIterator<Item = Namespace>,
    ) -> Self {
        let mut inventory = Self::new();
        for cluster in clusters {
            inventory.upsert_cluster(cluster);
        }
        // In order, they fill one page after another.
        let mut by_cluster = BTreeMap::<SmolStr, Vec<Namespace>>::new();
        for namespace in namespaces {
            by_cluster.entry(namespace.cluster_id().into()).or_default().push(namespace);
        }
        for mut namespaces in by_cluster.into_values() {
            namespaces.sort_by(|a, b| a.id().cmp(b.id()));
            for namespace in namespaces {
                inventory.upsert_namespace(namespace);
            }
        }
        inventory
    }

    /// Adds a cluster, or replaces the one with its ID. False if it was there just so.
    pub fn upsert_cluster(&mut self, cluster: Cluster) -> bool {
        if self.cluster(cluster.id()) == Some(&cluster) {
            return false;
        }
        let branch = self.branch_mut(cluster.id());
        branch.cluster = Some(cluster);
        true
    }

    /// Adds a namespace, or replaces the one with its ID in its cluster. False if it was there
    /// just so.
    ///
    /// Its cluster may come later.
    pub fn upsert_namespace(&mut self, namespace: Namespace) -> bool {
        let unknown = Pages::default();
        let branch = self.branches.get(namespace.cluster_id());
        let pages = branch.map_or(&unknown, |branch| &branch.pages);
        let found = pages.find(namespace.id());
        if found.is_ok_and(|position| *pages.at(position) == namespace) {
            return false;
        }
        let pages = &mut self.branch_mut(namespace.cluster_id()).pages;
        match found {
            Ok(position) => pages.replace(position, namespace),
            Err(position) => pages.insert(position, namespace),
        }
        true
    }

    /// Removes a cluster and all its namespaces. False if there was nothing to remove.
    pub fn remove_cluster(&mut self, cluster_id: &str) -> bool {
        self.branches.contains_key(cluster_id)
            && Arc::make_mut(&mut self.branches).remove(cluster_id).is_some()
    }

    /// Removes a namespace. False if it was not there.
    pub fn remove_namespace(&mut self, cluster_id: &str, namespace_id: &str) -> bool {
        let branch = self.branches.get(cluster_id);
        let Some(position) = branch.and_then(|branch| branch.pages.find(namespace_id).ok()) else {
            return false;
        };
        let branch = self.branch_mut(cluster_id);
        branch.pages.remove(position);
        if branch.cluster.is_none() && branch.pages.as_slice().is_empty() {
            self.remove_cluster(cluster_id);
        }
        true
    }

    /// Makes the change. False if it changed nothing; a resync always counts as a change.
    pub fn apply(&mut self, event: InventoryEvent) -> bool {
        match event {
            InventoryEvent::UpsertCluster(cluster) => self.upsert_cluster(cluster),
            InventoryEvent::UpsertNamespace(namespace) => self.upsert_namespace(namespace),
            InventoryEvent::RemoveCluster { cluster_id } => self.remove_cluster(&cluster_id),
            InventoryEvent::RemoveNamespace { cluster_id, namespace_id } => {
                self.remove_namespace(&cluster_id, &namespace_id)
            }
            InventoryEvent::Resync(inventory) => {
                *self = inventory;
                true
            }
        }
    }

    /// The cluster with this ID.
    pub fn cluster(&self, cluster_id: &str) -> Option<&Cluster> {
        self.branches.get(cluster_id)?.cluster.as_ref()
    }

    /// The namespace with this ID in that cluster.
    pub fn namespace(&self, cluster_id: &str, namespace_id: &str) -> Option<&Namespace> {
        let pages = &self.branches.get(cluster_id)?.pages;
        Some(pages.at(pages.find(namespace_id).ok()?))
    }

    /// Every cluster, in order of ID.
    pub fn clusters(&self) -> impl Iterator<Item = &Cluster> {
        self.branches().filter_map(|branch| branch.cluster.as_ref())
    }

    /// Every namespace, in order of its cluster's ID and then its own.
    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        self.branches().flat_map(|branch| branch.pages.namespaces())
    }

    pub(super) fn namespace_count(&self) -> usize {
        self.branches().map(|branch| branch.pages.namespace_count()).sum()
    }

    pub(super) fn branches(&self) -> impl ExactSizeIterator<Item = &Arc<Branch>> {
        self.branches.values()
    }

    fn branch_mut(&mut self, cluster_id: &str) -> &mut Branch {
        let entry = Arc::make_mut(&mut self.branches).entry(cluster_id.into());
        Arc::make_mut(
            entry.or_insert_with_key(|id| Arc::new(Branch { id: id.clone(), ..Branch::default() })),
        )
    }
}

impl PartialEq for Inventory {
    fn eq(&self, other: &Self) -> bool {
        self.clusters().eq(other.clusters()) && self.namespaces().eq(other.namespaces())
    }
}

impl Eq for Inventory {}

/// Only counts, as it may hold a million namespaces.
impl fmt::Debug for Inventory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inventory")
            .field("clusters", &self.clusters().count())
            .field("namespaces", &self.namespace_count())
            .finish()
    }
}
