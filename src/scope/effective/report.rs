//! A scope as the endpoint gives it.

use std::str::FromStr;
use std::{fmt, iter};

use serde::{Serialize, Serializer};

use super::{Scope, ScopedCluster, ScopedNamespace, State};
use crate::common::quoted::Quoted;
use crate::scope::inventory::{Cluster, Labels};

/// How much a [`Report`] says.
///
/// It displays as the endpoint spells it, and parses from that or from protobuf's number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Detail {
    /// `MINIMAL` or 1: only the roots of included subtrees, by ID.
    Minimal,
    /// `STANDARD` or 0: every cluster and namespace, with its name.
    #[default]
    Standard,
    /// `HIGH` or 2: their labels too.
    High,
}

impl FromStr for Detail {
    type Err = ParseDetailError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "STANDARD" | "0" => Ok(Self::Standard),
            "MINIMAL" | "1" => Ok(Self::Minimal),
            "HIGH" | "2" => Ok(Self::High),
            _ => Err(ParseDetailError(text.to_owned())),
        }
    }
}

impl fmt::Display for Detail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Minimal => "MINIMAL",
            Self::Standard => "STANDARD",
            Self::High => "HIGH",
        })
    }
}

/// The text names no [`Detail`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ParseDetailError(String);

impl fmt::Display for ParseDetailError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "detail must be MINIMAL, STANDARD or HIGH, not {}", Quoted(&self.0))
    }
}

impl std::error::Error for ParseDetailError {}

/// The endpoint's answer, ready for any serde format: every field is written, in order of ID.
///
/// It is a view of the scope, and copies nothing.
#[derive(Debug, Clone, Copy)]
pub struct Report<'a> {
    scope: &'a Scope,
    detail: Detail,
}

impl Scope {
    /// What `POST /v1/computeeffectiveaccessscope` answers.
    pub fn report(&self, detail: Detail) -> Report<'_> {
        Report { scope: self, detail }
    }
}

impl Serialize for Report<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let listed = self.scope.clusters().filter(|cluster| self.detail.lists(cluster.state()));
        let mut clusters: Vec<_> =
            listed.map(|each| ClusterEntry::new(each, self.detail)).collect();
        // Unknown clusters have no ID here, which puts them first.
        clusters.sort_by_key(|entry| (entry.id, entry.name));
        Answer { clusters }.serialize(serializer)
    }
}

impl Detail {
    fn lists(self, state: State) -> bool {
        self != Self::Minimal || state != State::Excluded
    }
}

#[derive(Serialize)]
struct Answer<'a> {
    clusters: Vec<ClusterEntry<'a>>,
}

#[derive(Serialize)]
struct ClusterEntry<'a> {
    id: &'a str,
    name: &'a str,
    state: State,
    #[serde(serialize_with = "labels_or_empty")]
    labels: Option<&'a Labels>,
    namespaces: NamespaceList<'a>,
}

impl<'a> ClusterEntry<'a> {
    fn new(scoped: ScopedCluster<'a>, detail: Detail) -> Self {
        let cluster = scoped.cluster();
        Self {
            // As in StackRox, an unknown cluster goes by its name alone, at every level of detail.
            id: cluster.map_or("", Cluster::id),
            name: if detail == Detail::Minimal && cluster.is_some() { "" } else { scoped.name() },
            state: scoped.state(),
            labels: cluster.filter(|_| detail == Detail::High).map(Cluster::labels),
            namespaces: NamespaceList(scoped, detail),
        }
    }
}

struct NamespaceList<'a>(ScopedCluster<'a>, Detail);

impl Serialize for NamespaceList<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(cluster, detail) = *self;
        if detail == Detail::Minimal && cluster.state() == State::Included {
            return serializer.collect_seq(iter::empty::<NamespaceEntry<'_>>());
        }
        let listed = cluster.namespaces().filter(|namespace| detail.lists(namespace.state()));
        serializer.collect_seq(listed.map(|namespace| NamespaceEntry::new(namespace, detail)))
    }
}

#[derive(Serialize)]
struct NamespaceEntry<'a> {
    id: &'a str,
    name: &'a str,
    state: State,
    #[serde(serialize_with = "labels_or_empty")]
    labels: Option<&'a Labels>,
}

impl<'a> NamespaceEntry<'a> {
    fn new(scoped: ScopedNamespace<'a>, detail: Detail) -> Self {
        let namespace = scoped.namespace();
        Self {
            id: namespace.id(),
            name: if detail == Detail::Minimal { "" } else { namespace.name() },
            state: scoped.state(),
            labels: (detail == Detail::High).then(|| namespace.labels()),
        }
    }
}

fn labels_or_empty<S: Serializer>(labels: &Option<&Labels>, to: S) -> Result<S::Ok, S::Error> {
    labels.unwrap_or(&Labels::default()).serialize(to)
}
