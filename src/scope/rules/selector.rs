//! Label selectors, and what they match.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;
use smol_str::SmolStr;

use super::error::{Faults, Path};
use super::{field, syntax};
use crate::scope::inventory::{Cluster, Slots, Term};

/// The label under which cluster selectors see a cluster's name.
const CLUSTER_NAME_LABEL: &str = "stackrox.io/authz.metadata.cluster.fqsn";

/// The label under which namespace selectors see `cluster::namespace`.
const NAMESPACE_NAME_LABEL: &str = "stackrox.io/authz.metadata.namespace.fqsn";

/// Requirements on labels, all of which must hold. With none, it selects nothing.
///
/// Keys and values are checked by [`RulesBuilder::build`](super::RulesBuilder::build).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[must_use]
pub struct Selector {
    pub(super) requirements: Vec<Requirement>,
}

impl Selector {
    /// A selector with no requirements yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// `IN`: the label has one of these values.
    pub fn label_in(
        self,
        key: impl AsRef<str>,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.require(key, Operator::In, values.into_iter().map(SmolStr::new).collect())
    }

    /// `NOT_IN`: the label is absent, or has none of these values.
    pub fn label_not_in(
        self,
        key: impl AsRef<str>,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.require(key, Operator::NotIn, values.into_iter().map(SmolStr::new).collect())
    }

    /// `EXISTS`: the label is there, with any value.
    pub fn label_exists(self, key: impl AsRef<str>) -> Self {
        self.require(key, Operator::Exists, Vec::new())
    }

    /// `NOT_EXISTS`: the label is absent.
    pub fn label_not_exists(self, key: impl AsRef<str>) -> Self {
        self.require(key, Operator::NotExists, Vec::new())
    }

    fn require(mut self, key: impl AsRef<str>, op: Operator, values: Vec<SmolStr>) -> Self {
        self.requirements.push(Requirement { key: SmolStr::new(key), op, values });
        self
    }

    pub(super) fn check(&self, path: Path<'_>, faults: &mut Faults) {
        let list = path.field(field::REQUIREMENTS);
        for (index, Requirement { key, op, values }) in self.requirements.iter().enumerate() {
            let path = list.item(index);
            syntax::check_key(key, path.field(field::KEY), faults);
            let path = path.field(field::VALUES);
            for (index, value) in values.iter().enumerate() {
                syntax::check_value(value, path.item(index), faults);
            }
            op.check_value_count(values.len(), path, faults);
        }
    }

    pub(super) fn matches_cluster(&self, cluster: &Cluster) -> bool {
        !self.requirements.is_empty()
            && self.requirements.iter().all(|requirement| requirement.holds_for(cluster))
    }

    /// What it asks of a page's labels: one question for each requirement.
    pub(super) fn questions(&self) -> impl Iterator<Item = Vec<Term>> {
        self.requirements.iter().map(Requirement::terms)
    }

    /// The slots that it selects, empty ones perhaps among them. Takes the answers to its
    /// [`questions`](Self::questions) from the front of `answers`.
    pub(super) fn selects(&self, answers: &mut impl Iterator<Item = Slots>) -> Slots {
        let each = self.requirements.iter().zip(answers);
        each.map(|(requirement, answer)| requirement.holds_in(answer))
            .reduce(|a, b| a & b)
            .unwrap_or(0)
    }
}

/// As `kubectl` writes selectors: `stage in (dev, live), !frozen`.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for Requirement { key, op, values } in &self.requirements {
            f.write_str(separator)?;
            match op {
                Operator::In => write!(f, "{key} in ({})", values.join(", ")),
                Operator::NotIn => write!(f, "{key} notin ({})", values.join(", ")),
                Operator::Exists => write!(f, "{key}"),
                Operator::NotExists => write!(f, "!{key}"),
            }?;
            separator = ", ";
        }
        Ok(())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(super) struct Requirement {
    pub(super) key: SmolStr,
    pub(super) op: Operator,
    pub(super) values: Vec<SmolStr>,
}

impl Requirement {
    fn holds_for(&self, cluster: &Cluster) -> bool {
        let value = match self.key.as_str() {
            CLUSTER_NAME_LABEL => Some(cluster.name()),
            key => cluster.labels().get(key),
        };
        let found = value.is_some_and(|value| {
            !self.op.takes_values() || self.values.iter().any(|each| each == value)
        });
        found != self.op.is_negated()
    }

    fn terms(&self) -> Vec<Term> {
        if self.op.takes_values() {
            BTreeSet::from_iter(&self.values)
                .into_iter()
                .map(|value| Term::label(&self.key, value))
                .collect()
        } else {
            vec![Term::key(&self.key)]
        }
    }

    fn holds_in(&self, holders_of_terms: Slots) -> Slots {
        let found = match self.key.as_str() {
            // Every namespace has this label, and no valid value has the `::` to equal it.
            NAMESPACE_NAME_LABEL if self.op.takes_values() => 0,
            NAMESPACE_NAME_LABEL => Slots::MAX,
            _ => holders_of_terms,
        };
        if self.op.is_negated() { !found } else { found }
    }
}

/// With the numbers that protobuf gives them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "&'static str")]
pub(super) enum Operator {
    In = 1,
    NotIn = 2,
    Exists = 3,
    NotExists = 4,
}

impl Operator {
    pub(super) const ALL: [Self; 4] = [Self::In, Self::NotIn, Self::Exists, Self::NotExists];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::In => "IN",
            Self::NotIn => "NOT_IN",
            Self::Exists => "EXISTS",
            Self::NotExists => "NOT_EXISTS",
        }
    }

    pub(super) fn check_value_count(self, count: usize, path: Path<'_>, faults: &mut Faults) {
        match (self.takes_values(), count) {
            (true, 0) => faults.add(path, format_args!("{} needs at least one value", self.name())),
            (false, 1..) => faults.add(path, format_args!("{} takes no values", self.name())),
            _ => {}
        }
    }

    fn takes_values(self) -> bool {
        matches!(self, Self::In | Self::NotIn)
    }

    fn is_negated(self) -> bool {
        matches!(self, Self::NotIn | Self::NotExists)
    }
}

impl From<Operator> for &'static str {
    fn from(op: Operator) -> Self {
        op.name()
    }
}
