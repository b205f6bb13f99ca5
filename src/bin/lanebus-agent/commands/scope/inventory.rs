//! Reads `--inventory`: documents in the inventory's own format, and Kubernetes namespaces.

use std::path::Path;

use lanebus::scope::{Cluster, Inventory};

use crate::input::{self, Document, Place, Problem};
use crate::kubernetes::{Decoder, Namespaces, Update};
use crate::output;

pub(super) fn read(path: &Path, cluster_name: Option<&str>) -> Result<Inventory, Problem> {
    let mut inventory = Inventory::new();
    let mut objects = None;
    for document in input::open(path)? {
        let document = document?;
        let has = |field| document.value.get(field).is_some();
        if !(document.value.is_array() || has("kind") || has("object")) {
            merge(&mut inventory, &document)?;
            continue;
        }
        let name = cluster_name.ok_or_else(|| {
            let cause = "Kubernetes objects do not name their cluster; give --cluster NAME";
            document.place.problem(cause)
        })?;
        (objects.get_or_insert_with(|| ClusterObjects::new(name, &mut inventory)))
            .apply(&document, &mut inventory)?;
    }
    let file = Place::file(path);
    match objects {
        Some(objects) if objects.has_others && !objects.has_namespaces => {
            return Err(file.problem("holds Kubernetes objects, but no namespaces"));
        }
        None if cluster_name.is_some() => {
            output::warn(file.problem("names its own clusters, so --cluster is ignored"));
        }
        _ => {}
    }
    Ok(inventory)
}

/// Adds a document in the inventory's own format.
fn merge(inventory: &mut Inventory, document: &Document) -> Result<(), Problem> {
    let part: Inventory = serde_path_to_error::deserialize(&document.value).map_err(|error| {
        let place = match error.path().iter().next() {
            Some(_) => (document.place).field(&error.path().to_string().escape_debug().to_string()),
            None => document.place.clone(),
        };
        place.problem(error.inner())
    })?;
    for cluster in part.clusters() {
        inventory.upsert_cluster(cluster.clone());
    }
    for namespace in part.namespaces() {
        inventory.upsert_namespace(namespace.clone());
    }
    Ok(())
}

/// The Kubernetes objects among an inventory's documents.
struct ClusterObjects {
    decoder: Decoder,
    namespaces: Namespaces,
    has_namespaces: bool,
    has_others: bool,
}

impl ClusterObjects {
    fn new(name: &str, inventory: &mut Inventory) -> Self {
        // An earlier document may have given the cluster its ID and labels.
        let known = inventory.clusters().find(|cluster| cluster.name() == name);
        let cluster = known.cloned().unwrap_or_else(|| Cluster::new(name, name));
        inventory.upsert_cluster(cluster.clone());
        Self {
            namespaces: Namespaces::new(cluster.clone()),
            decoder: Decoder::new(cluster),
            has_namespaces: false,
            has_others: false,
        }
    }

    fn apply(&mut self, document: &Document, inventory: &mut Inventory) -> Result<(), Problem> {
        for object in self.decoder.objects(document) {
            let Some(Update::Namespace(update)) = object?.update else {
                self.has_others = true;
                continue;
            };
            self.has_namespaces = true;
            for event in self.namespaces.apply(&update) {
                inventory.apply(event);
            }
        }
        Ok(())
    }
}
