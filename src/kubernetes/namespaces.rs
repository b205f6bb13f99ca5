//! Turns a watch of namespaces into changes to a scope inventory.

use k8s_openapi::api::core::v1 as core;
use kube::api::PartialObjectMeta;
use kube::{Api, Client, ResourceExt};

use super::event::WatchEvent;
use super::watch::Watch;
use crate::scope::{Cluster, InventoryEvent, Namespace};

type Metadata = PartialObjectMeta<core::Namespace>;

pub(super) fn feed(
    client: Client,
    cluster: Cluster,
) -> (Watch<Metadata>, impl FnMut(WatchEvent<Metadata>) -> Option<InventoryEvent>) {
    let to_inventory = move |event: WatchEvent<Metadata>| match event {
        WatchEvent::ResyncStarted => Some(InventoryEvent::UpsertCluster(cluster.clone())),
        WatchEvent::Upsert(key, object) => {
            let namespace = Namespace::new(&cluster, key.uid(), key.name());
            Some(InventoryEvent::UpsertNamespace(namespace.with_labels(object.labels())))
        }
        WatchEvent::Remove(key) => Some(InventoryEvent::RemoveNamespace {
            cluster_id: cluster.id().into(),
            namespace_id: key.uid().into(),
        }),
        WatchEvent::ResyncFinished => None,
    };
    (Watch::new("namespaces", Api::all(client)), to_inventory)
}
