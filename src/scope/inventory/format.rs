//! How inventories and their parts are written and read with serde.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Cluster, Inventory, Labels, Namespace};

#[derive(Serialize, Deserialize)]
#[serde(expecting = "a cluster, with `id` and `name`")]
struct ClusterRecord<'a> {
    id: Cow<'a, str>,
    name: Cow<'a, str>,
    labels: Option<Cow<'a, Labels>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "a namespace, with `id`, `name` and `clusterId`")]
struct NamespaceRecord<'a> {
    id: Cow<'a, str>,
    name: Cow<'a, str>,
    #[serde(alias = "cluster_id")]
    cluster_id: Cow<'a, str>,
    #[serde(alias = "cluster_name")]
    cluster_name: Option<Cow<'a, str>>,
    labels: Option<Cow<'a, Labels>>,
}

#[derive(Serialize, Deserialize)]
#[serde(expecting = "an inventory, with `clusters` and `namespaces`")]
struct InventoryRecord {
    clusters: Option<Vec<Cluster>>,
    namespaces: Option<Vec<Namespace>>,
}

impl Serialize for Labels {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Labels {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        BTreeMap::<String, String>::deserialize(deserializer).map(Self::from_iter)
    }
}

impl Serialize for Cluster {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let record = ClusterRecord {
            id: self.id().into(),
            name: self.name().into(),
            labels: Some(Cow::Borrowed(self.labels())),
        };
        record.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Cluster {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let record = ClusterRecord::deserialize(deserializer)?;
        let labels = record.labels.unwrap_or_default();
        Ok(Self::new(record.id, record.name).with_labels(labels.iter()))
    }
}

impl Serialize for Namespace {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let record = NamespaceRecord {
            id: self.id().into(),
            name: self.name().into(),
            cluster_id: self.cluster_id().into(),
            cluster_name: Some(self.cluster_name().into()),
            labels: Some(Cow::Borrowed(self.labels())),
        };
        record.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Namespace {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let record = NamespaceRecord::deserialize(deserializer)?;
        let cluster = Cluster::new(record.cluster_id, record.cluster_name.unwrap_or_default());
        let labels = record.labels.unwrap_or_default();
        Ok(Self::new(&cluster, record.id, record.name).with_labels(labels.iter()))
    }
}

impl Serialize for Inventory {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let record = InventoryRecord {
            clusters: Some(self.clusters().cloned().collect()),
            namespaces: Some(self.namespaces().cloned().collect()),
        };
        record.serialize(serializer)
    }
}

/// Refuses a repeated ID, and a document with neither list, which is some other kind of file.
impl<'de> Deserialize<'de> for Inventory {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let record = InventoryRecord::deserialize(deserializer)?;
        if record.clusters.is_none() && record.namespaces.is_none() {
            return Err(D::Error::custom(
                "an inventory needs a list of `clusters` or `namespaces`",
            ));
        }
        let clusters = record.clusters.unwrap_or_default();
        let namespaces = record.namespaces.unwrap_or_default();
        if let Some((first, again)) = first_repeat(clusters.iter().map(Cluster::id)) {
            return Err(D::Error::custom(format_args!(
                "clusters[{again}] has the same ID as clusters[{first}]"
            )));
        }
        let identities = namespaces.iter().map(|each| (each.cluster_id(), each.id()));
        if let Some((first, again)) = first_repeat(identities) {
            return Err(D::Error::custom(format_args!(
                "namespaces[{again}] has the same ID and cluster as namespaces[{first}]"
            )));
        }
        Ok(Self::from_parts(clusters, namespaces))
    }
}

/// The two positions of the first item that comes twice.
fn first_repeat<T: Hash + Eq>(items: impl Iterator<Item = T>) -> Option<(usize, usize)> {
    let mut seen = HashMap::new();
    items.enumerate().find_map(|(at, item)| Some((seen.insert(item, at)?, at)))
}
