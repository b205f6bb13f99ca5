//! Access scopes done the obvious way, with none of the library's code: the reference for the
//! property tests, and the baseline for the benchmark.

use std::collections::BTreeMap;

use lanebus::scope as real;
use serde::Serialize;

pub(crate) const CLUSTER_FQSN: &str = "stackrox.io/authz.metadata.cluster.fqsn";
pub(crate) const NAMESPACE_FQSN: &str = "stackrox.io/authz.metadata.namespace.fqsn";

pub(crate) type Labels = BTreeMap<String, String>;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Cluster {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) labels: Labels,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Namespace {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) cluster_id: String,
    pub(crate) cluster_name: String,
    pub(crate) labels: Labels,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Inventory {
    pub(crate) clusters: Vec<Cluster>,
    pub(crate) namespaces: Vec<Namespace>,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rules {
    pub(crate) included_clusters: Vec<String>,
    pub(crate) included_cluster_ids: Vec<String>,
    pub(crate) included_namespaces: Vec<NamespaceRule>,
    pub(crate) cluster_label_selectors: Vec<Selector>,
    pub(crate) namespace_label_selectors: Vec<Selector>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NamespaceRule {
    pub(crate) cluster_id: String,
    pub(crate) cluster_name: String,
    pub(crate) namespace_name: String,
}

#[derive(Debug, Serialize)]
pub(crate) struct Selector {
    pub(crate) requirements: Vec<Requirement>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Requirement {
    pub(crate) key: String,
    pub(crate) op: Op,
    pub(crate) values: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(crate) enum Op {
    In,
    NotIn,
    Exists,
    NotExists,
}

/// A cluster or a namespace in the result.
#[derive(Debug, PartialEq)]
pub(crate) struct Node<'a> {
    pub(crate) id: &'a str,
    pub(crate) name: &'a str,
    pub(crate) state: real::State,
    /// The first rule that includes it.
    pub(crate) rule: Option<(real::RuleKind, usize)>,
    pub(crate) children: Vec<Node<'a>>,
}

pub(crate) fn compute<'a>(rules: &Rules, inventory: &'a Inventory) -> Vec<Node<'a>> {
    let mut tree = BTreeMap::<&str, (Option<&Cluster>, Vec<&Namespace>)>::new();
    for cluster in &inventory.clusters {
        tree.entry(&cluster.id).or_default().0 = Some(cluster);
    }
    for namespace in &inventory.namespaces {
        tree.entry(&namespace.cluster_id).or_default().1.push(namespace);
    }
    let mut result = Vec::new();
    for (id, (cluster, mut namespaces)) in tree {
        namespaces.sort_by_key(|namespace| &namespace.id);
        let rule = cluster.and_then(|cluster| cluster_rule(rules, cluster));
        let mut children = Vec::new();
        for namespace in &namespaces {
            let cluster_name = cluster.map_or(&namespace.cluster_name, |cluster| &cluster.name);
            let rule = rule.or_else(|| namespace_rule(rules, cluster_name, namespace));
            children.push(node(&namespace.id, &namespace.name, rule, Vec::new()));
        }
        let name = cluster.map_or_else(|| &namespaces[0].cluster_name, |cluster| &cluster.name);
        result.push(node(id, name, rule, children));
    }
    result
}

fn node<'a>(
    id: &'a str,
    name: &'a str,
    rule: Option<(real::RuleKind, usize)>,
    children: Vec<Node<'a>>,
) -> Node<'a> {
    let state = match rule {
        Some(_) => real::State::Included,
        None if children.iter().any(|child| child.rule.is_some()) => real::State::Partial,
        None => real::State::Excluded,
    };
    Node { id, name, state, rule, children }
}

fn cluster_rule(rules: &Rules, cluster: &Cluster) -> Option<(real::RuleKind, usize)> {
    if let Some(at) = rules.included_clusters.iter().position(|name| *name == cluster.name) {
        return Some((real::RuleKind::ClusterName, at));
    }
    if let Some(at) = rules.included_cluster_ids.iter().position(|id| *id == cluster.id) {
        return Some((real::RuleKind::ClusterId, at));
    }
    let name = (CLUSTER_FQSN, cluster.name.as_str());
    let at = first_match(&rules.cluster_label_selectors, &cluster.labels, name)?;
    Some((real::RuleKind::ClusterSelector, at))
}

fn namespace_rule(
    rules: &Rules,
    cluster_name: &str,
    namespace: &Namespace,
) -> Option<(real::RuleKind, usize)> {
    let names_it = |rule: &NamespaceRule| {
        let in_cluster = match rule.cluster_id.as_str() {
            "" => rule.cluster_name == cluster_name,
            id => id == namespace.cluster_id,
        };
        in_cluster && rule.namespace_name == namespace.name
    };
    if let Some(at) = rules.included_namespaces.iter().position(names_it) {
        return Some((real::RuleKind::Namespace, at));
    }
    let name = format!("{cluster_name}::{}", namespace.name);
    let at =
        first_match(&rules.namespace_label_selectors, &namespace.labels, (NAMESPACE_FQSN, &name))?;
    Some((real::RuleKind::NamespaceSelector, at))
}

fn first_match(selectors: &[Selector], labels: &Labels, extra: (&str, &str)) -> Option<usize> {
    let holds = |Requirement { key, op, values }: &Requirement| {
        let value =
            if key == extra.0 { Some(extra.1) } else { labels.get(key).map(String::as_str) };
        let is_listed = value.is_some_and(|value| values.iter().any(|each| each == value));
        match op {
            Op::In => is_listed,
            Op::NotIn => !is_listed,
            Op::Exists => value.is_some(),
            Op::NotExists => value.is_none(),
        }
    };
    selectors.iter().position(|selector| {
        !selector.requirements.is_empty() && selector.requirements.iter().all(holds)
    })
}

/// The library's result in the reference's form.
pub(crate) fn tree_of(scope: &real::Scope) -> Vec<Node<'_>> {
    let rule = |by: Option<real::Inclusion<'_>>| by.map(|by| (by.kind(), by.index()));
    let mut tree = Vec::new();
    for cluster in scope.clusters() {
        let children = cluster.namespaces().map(|namespace| Node {
            id: namespace.id(),
            name: namespace.name(),
            state: namespace.state(),
            rule: rule(namespace.included_by()),
            children: Vec::new(),
        });
        tree.push(Node {
            id: cluster.id(),
            name: cluster.name(),
            state: cluster.state(),
            rule: rule(cluster.included_by()),
            children: children.collect(),
        });
    }
    tree
}

impl Cluster {
    pub(crate) fn to_real(&self) -> real::Cluster {
        real::Cluster::new(&self.id, &self.name).with_labels(&self.labels)
    }
}

impl Namespace {
    pub(crate) fn to_real(&self) -> real::Namespace {
        let cluster = real::Cluster::new(&self.cluster_id, &self.cluster_name);
        real::Namespace::new(&cluster, &self.id, &self.name).with_labels(&self.labels)
    }
}

impl Inventory {
    #[allow(dead_code, reason = "the benchmark times the two steps apart")]
    pub(crate) fn to_real(&self) -> real::Inventory {
        let clusters = self.clusters.iter().map(Cluster::to_real);
        real::Inventory::from_parts(clusters, self.namespaces.iter().map(Namespace::to_real))
    }
}

impl Rules {
    pub(crate) fn to_real(&self) -> real::Rules {
        serde_json::from_value(serde_json::to_value(self).unwrap()).unwrap()
    }
}
