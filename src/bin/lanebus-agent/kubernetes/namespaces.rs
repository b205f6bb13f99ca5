//! Kubernetes knows a namespace by its name, and an inventory by its ID.

use std::collections::BTreeMap;

use lanebus::scope::{Cluster, InventoryEvent, Namespace};

use super::NamespaceUpdate;

/// The namespaces of one cluster.
pub(crate) struct Namespaces {
    cluster: Cluster,
    by_name: BTreeMap<String, Namespace>,
}

impl Namespaces {
    pub(crate) fn new(cluster: Cluster) -> Self {
        Self { cluster, by_name: BTreeMap::new() }
    }

    /// The events that make an inventory follow.
    pub(crate) fn apply(&mut self, update: &NamespaceUpdate) -> Vec<InventoryEvent> {
        match update {
            NamespaceUpdate::Set(namespace) => {
                // One that was made again, with its deletion unseen, must not stay under both IDs.
                let earlier = (self.by_name.insert(namespace.name().into(), namespace.clone()))
                    .filter(|earlier| earlier.id() != namespace.id());
                let upsert = InventoryEvent::UpsertNamespace(namespace.clone());
                earlier.iter().map(removal).chain([upsert]).collect()
            }
            NamespaceUpdate::Delete { name } => {
                self.by_name.remove(name).iter().map(removal).collect()
            }
            NamespaceUpdate::Resend => {
                let cluster = InventoryEvent::UpsertCluster(self.cluster.clone());
                let namespaces = self.by_name.values().cloned();
                let namespaces = namespaces.map(InventoryEvent::UpsertNamespace);
                [cluster].into_iter().chain(namespaces).collect()
            }
        }
    }
}

fn removal(namespace: &Namespace) -> InventoryEvent {
    InventoryEvent::RemoveNamespace {
        cluster_id: namespace.cluster_id().into(),
        namespace_id: namespace.id().into(),
    }
}
