//! A scope as a tree to walk.

use std::fmt;

use serde::{Serialize, Serializer};

use super::Verdict;
use crate::scope::inventory::{Cluster, Namespace, Position};
use crate::scope::rules::{Inclusion, Rules};

/// How much of a cluster or a namespace is in scope. It displays as the endpoint spells it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// All of it, with a cluster's future namespaces.
    Included,
    /// One or more of a cluster's namespaces, perhaps all, but not the cluster itself.
    Partial,
    /// None of it.
    Excluded,
}

impl State {
    fn name(self) -> &'static str {
        match self {
            Self::Included => "INCLUDED",
            Self::Partial => "PARTIAL",
            Self::Excluded => "EXCLUDED",
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// A cluster as a [`Scope`](super::Scope) sees it.
#[derive(Clone, Copy)]
pub struct ScopedCluster<'a> {
    rules: &'a Rules,
    verdict: &'a Verdict,
}

impl<'a> ScopedCluster<'a> {
    pub(super) fn new(rules: &'a Rules, verdict: &'a Verdict) -> Self {
        Self { rules, verdict }
    }

    /// Its ID.
    pub fn id(self) -> &'a str {
        &self.verdict.branch.id
    }

    /// Its name. That of an unknown cluster is taken from its first namespace.
    pub fn name(self) -> &'a str {
        let claimed = || self.verdict.branch.pages.namespaces().next().map(Namespace::cluster_name);
        self.cluster().map(Cluster::name).or_else(claimed).unwrap_or_default()
    }

    /// The cluster itself, unless the inventory has only namespaces of it.
    pub fn cluster(self) -> Option<&'a Cluster> {
        self.verdict.branch.cluster.as_ref()
    }

    /// How much of it is in scope.
    pub fn state(self) -> State {
        match (self.verdict.rule, self.verdict.included_count) {
            (Some(_), _) => State::Included,
            (None, 1..) => State::Partial,
            (None, 0) => State::Excluded,
        }
    }

    /// The first rule that includes it as a whole: by name, by ID, then by selector.
    pub fn included_by(self) -> Option<Inclusion<'a>> {
        Some(self.rules.inclusion(self.verdict.rule?))
    }

    /// Its namespace with this ID.
    pub fn namespace(self, namespace_id: &str) -> Option<ScopedNamespace<'a>> {
        let position = self.verdict.branch.pages.find(namespace_id).ok()?;
        Some(ScopedNamespace { parent: self, position })
    }

    /// Its namespaces, included or not, in order of ID.
    pub fn namespaces(self) -> impl Iterator<Item = ScopedNamespace<'a>> {
        let pages = self.verdict.branch.pages.as_slice().iter().enumerate();
        pages
            .flat_map(|(page, held)| {
                (0..held.namespaces().len()).map(move |slot| Position { page, slot })
            })
            .map(move |position| ScopedNamespace { parent: self, position })
    }
}

impl fmt::Debug for ScopedCluster<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedCluster")
            .field("id", &self.id())
            .field("name", &self.name())
            .field("state", &self.state())
            .finish_non_exhaustive()
    }
}

/// A namespace as a [`Scope`](super::Scope) sees it.
#[derive(Clone, Copy)]
pub struct ScopedNamespace<'a> {
    parent: ScopedCluster<'a>,
    position: Position,
}

impl<'a> ScopedNamespace<'a> {
    /// Its ID.
    pub fn id(self) -> &'a str {
        self.namespace().id()
    }

    /// Its name.
    pub fn name(self) -> &'a str {
        self.namespace().name()
    }

    /// The namespace itself.
    pub fn namespace(self) -> &'a Namespace {
        self.parent.verdict.branch.pages.at(self.position)
    }

    /// Included or excluded.
    pub fn state(self) -> State {
        let Position { page, slot } = self.position;
        match self.parent.verdict.included[page] & (1 << slot) {
            0 => State::Excluded,
            _ => State::Included,
        }
    }

    /// The first rule that includes it: its cluster's, one that names it, then a selector.
    pub fn included_by(self) -> Option<Inclusion<'a>> {
        let ScopedCluster { rules, verdict } = self.parent;
        let page = &verdict.branch.pages.as_slice()[self.position.page];
        let own_rule = || rules.within(&verdict.branch).rule_for(page, self.position.slot);
        Some(rules.inclusion(verdict.rule.or_else(own_rule)?))
    }
}

impl fmt::Debug for ScopedNamespace<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedNamespace")
            .field("id", &self.id())
            .field("name", &self.name())
            .field("state", &self.state())
            .finish_non_exhaustive()
    }
}
