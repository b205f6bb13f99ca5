//! Clusters, namespaces and their labels.

use std::fmt;
use std::sync::Arc;

use smol_str::SmolStr;

/// The labels of a cluster or a namespace, sorted by key.
///
/// They may be any text: only selectors are held to Kubernetes label syntax.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Labels(Box<[(SmolStr, SmolStr)]>);

impl Labels {
    /// The value of the label `key`.
    pub fn get(&self, key: &str) -> Option<&str> {
        let found = self.0.binary_search_by(|(held, _)| held.as_str().cmp(key));
        found.ok().map(|at| self.0[at].1.as_str())
    }

    /// Each key with its value, in order of key.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }
}

/// Of two labels with one key, the later wins.
impl<K: AsRef<str>, V: AsRef<str>> FromIterator<(K, V)> for Labels {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(labels: I) -> Self {
        let mut pairs: Vec<_> = labels
            .into_iter()
            .map(|(key, value)| (SmolStr::new(key), SmolStr::new(value)))
            .collect();
        pairs.reverse();
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        pairs.dedup_by(|a, b| a.0 == b.0);
        Self(pairs.into())
    }
}

impl fmt::Debug for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

/// A cluster, identified by its ID. Clones are cheap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cluster(Arc<ClusterFields>);

#[derive(Debug, Clone, PartialEq, Eq)]
struct ClusterFields {
    id: SmolStr,
    name: SmolStr,
    labels: Labels,
}

impl Cluster {
    /// A cluster with no labels.
    pub fn new(id: impl AsRef<str>, name: impl AsRef<str>) -> Self {
        Self(Arc::new(ClusterFields {
            id: SmolStr::new(id),
            name: SmolStr::new(name),
            labels: Labels::default(),
        }))
    }

    /// Replaces its labels.
    #[must_use]
    pub fn with_labels(
        mut self,
        labels: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Self {
        Arc::make_mut(&mut self.0).labels = labels.into_iter().collect();
        self
    }

    /// Its ID.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Its name, which other clusters may share.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Its labels.
    pub fn labels(&self) -> &Labels {
        &self.0.labels
    }
}

/// A namespace, identified by its cluster's ID and its own. Clones are cheap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Namespace {
    // Held in place, so that listing a page does not follow a pointer for each namespace.
    id: SmolStr,
    name: SmolStr,
    details: Arc<NamespaceDetails>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct NamespaceDetails {
    cluster_id: SmolStr,
    cluster_name: SmolStr,
    labels: Labels,
}

impl Namespace {
    /// A namespace of `cluster`, with no labels.
    pub fn new(cluster: &Cluster, id: impl AsRef<str>, name: impl AsRef<str>) -> Self {
        Self {
            id: SmolStr::new(id),
            name: SmolStr::new(name),
            details: Arc::new(NamespaceDetails {
                cluster_id: cluster.0.id.clone(),
                cluster_name: cluster.0.name.clone(),
                labels: Labels::default(),
            }),
        }
    }

    /// Replaces its labels.
    #[must_use]
    pub fn with_labels(
        mut self,
        labels: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Self {
        Arc::make_mut(&mut self.details).labels = labels.into_iter().collect();
        self
    }

    /// Its ID, such as its Kubernetes UID.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The ID of its cluster.
    pub fn cluster_id(&self) -> &str {
        &self.details.cluster_id
    }

    /// The name its cluster had when this value was made.
    ///
    /// It counts only while the inventory lacks that cluster, so renaming a cluster needs no change
    /// to its namespaces.
    pub fn cluster_name(&self) -> &str {
        &self.details.cluster_name
    }

    /// Its labels.
    pub fn labels(&self) -> &Labels {
        &self.details.labels
    }
}
