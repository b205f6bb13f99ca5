//! Why a cluster or a namespace is in scope.

use std::fmt;

use super::field;
use super::lists::Lists;

/// The five lists of rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RuleKind {
    /// `includedClusters`
    ClusterName,
    /// `includedClusterIds`
    ClusterId,
    /// `includedNamespaces`
    Namespace,
    /// `clusterLabelSelectors`
    ClusterSelector,
    /// `namespaceLabelSelectors`
    NamespaceSelector,
}

impl RuleKind {
    pub(super) fn at(self, index: usize) -> RuleId {
        RuleId { kind: self, index }
    }

    fn field(self) -> &'static str {
        match self {
            Self::ClusterName => field::CLUSTER_NAMES,
            Self::ClusterId => field::CLUSTER_IDS,
            Self::Namespace => field::NAMESPACES,
            Self::ClusterSelector => field::CLUSTER_SELECTORS,
            Self::NamespaceSelector => field::NAMESPACE_SELECTORS,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct RuleId {
    kind: RuleKind,
    index: usize,
}

/// The rule that included a cluster or a namespace.
///
/// It displays as the rule's path and what it says, on one line:
/// `namespaceLabelSelectors[0]: crew in (wren), !frozen`.
#[derive(Clone, Copy)]
pub struct Inclusion<'a> {
    lists: &'a Lists,
    rule: RuleId,
}

impl<'a> Inclusion<'a> {
    pub(super) fn new(lists: &'a Lists, rule: RuleId) -> Self {
        Self { lists, rule }
    }

    /// The list that the rule is in.
    pub fn kind(&self) -> RuleKind {
        self.rule.kind
    }

    /// Its place in that list, from 0.
    pub fn index(&self) -> usize {
        self.rule.index
    }

    /// Both as text, such as `clusterLabelSelectors[1]`.
    pub fn path(&self) -> String {
        format!("{}[{}]", self.kind().field(), self.index())
    }
}

impl fmt::Display for Inclusion<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (lists, index) = (self.lists, self.index());
        write!(f, "{}: ", self.path())?;
        match self.kind() {
            RuleKind::ClusterName => write!(f, "cluster {:?}", lists.cluster_names[index]),
            RuleKind::ClusterId => write!(f, "cluster ID {:?}", lists.cluster_ids[index]),
            RuleKind::Namespace => {
                let rule = &lists.namespaces[index];
                write!(f, "namespace {:?} in ", rule.namespace_name)?;
                match rule.cluster_id.as_str() {
                    "" => write!(f, "cluster {:?}", rule.cluster_name),
                    id => write!(f, "cluster ID {id:?}"),
                }
            }
            RuleKind::ClusterSelector => lists.cluster_selectors[index].fmt(f),
            RuleKind::NamespaceSelector => lists.namespace_selectors[index].fmt(f),
        }
    }
}

impl fmt::Debug for Inclusion<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Inclusion({self})")
    }
}
