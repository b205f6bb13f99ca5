//! Which rule, if any, includes a cluster or a namespace.

use std::collections::HashMap;

use smol_str::SmolStr;

use super::inclusion::{RuleId, RuleKind};
use super::lists::Lists;
use super::selector::Selector;
use crate::scope::inventory::{Branch, Cluster, Namespace, Page, Query, Slots};

/// From a name or an ID to the index of the first rule that has it.
type FirstRule = HashMap<SmolStr, usize>;

/// The rules that name things, ready for look-up.
#[derive(Default)]
struct NameIndex {
    cluster_names: FirstRule,
    cluster_ids: FirstRule,
    namespaces_by_cluster_id: HashMap<SmolStr, FirstRule>,
    namespaces_by_cluster_name: HashMap<SmolStr, FirstRule>,
}

impl NameIndex {
    fn new(lists: &Lists) -> Self {
        // Backwards, so that the first of two equal rules is the one that stays.
        let first_rules =
            |list: &[SmolStr]| list.iter().cloned().zip(0..list.len()).rev().collect();
        let mut index = Self {
            cluster_names: first_rules(&lists.cluster_names),
            cluster_ids: first_rules(&lists.cluster_ids),
            ..Self::default()
        };
        for (at, rule) in lists.namespaces.iter().enumerate().rev() {
            let cluster = if rule.cluster_id.is_empty() {
                index.namespaces_by_cluster_name.entry(rule.cluster_name.clone())
            } else {
                index.namespaces_by_cluster_id.entry(rule.cluster_id.clone())
            };
            cluster.or_default().insert(rule.namespace_name.clone(), at);
        }
        index
    }
}

/// Rules, ready for matching.
#[derive(Default)]
pub(super) struct Indexed {
    lists: Lists,
    names: NameIndex,
    /// What the namespace selectors ask of a page.
    query: Query,
}

impl Indexed {
    pub(super) fn new(lists: Lists) -> Self {
        let questions = lists.namespace_selectors.iter().flat_map(Selector::questions);
        Self { names: NameIndex::new(&lists), query: Query::new(questions.collect()), lists }
    }

    pub(super) fn lists(&self) -> &Lists {
        &self.lists
    }

    pub(super) fn rule_for(&self, cluster: &Cluster) -> Option<RuleId> {
        let names = &self.names;
        let selectors = &self.lists.cluster_selectors;
        let by_name = names.cluster_names.get(cluster.name());
        by_name
            .map(|&index| RuleKind::ClusterName.at(index))
            .or_else(|| Some(RuleKind::ClusterId.at(*names.cluster_ids.get(cluster.id())?)))
            .or_else(|| {
                let index = selectors.iter().position(|each| each.matches_cluster(cluster))?;
                Some(RuleKind::ClusterSelector.at(index))
            })
    }

    pub(super) fn within<'a>(&'a self, branch: &Branch) -> NamespaceMatcher<'a> {
        let names = &self.names;
        let by_name = &names.namespaces_by_cluster_name;
        NamespaceMatcher {
            rules: self,
            by_cluster_id: names.namespaces_by_cluster_id.get(&branch.id),
            by_cluster_name: match &branch.cluster {
                Some(cluster) => by_name.get(cluster.name()).map_or(ByName::None, ByName::Known),
                None => ByName::Claimed(by_name),
            },
        }
    }
}

pub(crate) struct NamespaceMatcher<'a> {
    rules: &'a Indexed,
    by_cluster_id: Option<&'a FirstRule>,
    by_cluster_name: ByName<'a>,
}

/// The namespace rules that go by the cluster's name.
enum ByName<'a> {
    None,
    Known(&'a FirstRule),
    /// The cluster is unknown, so each namespace is taken at its word.
    Claimed(&'a HashMap<SmolStr, FirstRule>),
}

impl NamespaceMatcher<'_> {
    /// The namespaces of `page` that some rule includes.
    pub(crate) fn included_in(&self, page: &Page) -> Slots {
        let mut included = self.selections(page).fold(0, |all, selected| all | selected);
        if self.by_cluster_id.is_some() || !matches!(self.by_cluster_name, ByName::None) {
            for (slot, namespace) in page.namespaces().iter().enumerate() {
                if self.rule_naming(namespace).is_some() {
                    included |= 1 << slot;
                }
            }
        }
        included & page.occupied()
    }

    /// The first rule that includes the namespace in `slot`.
    pub(crate) fn rule_for(&self, page: &Page, slot: usize) -> Option<RuleId> {
        let named = self.rule_naming(&page.namespaces()[slot]);
        named.map(|index| RuleKind::Namespace.at(index)).or_else(|| {
            let index = self.selections(page).position(|selected| selected & (1 << slot) != 0)?;
            Some(RuleKind::NamespaceSelector.at(index))
        })
    }

    /// What each selector selects.
    fn selections(&self, page: &Page) -> impl Iterator<Item = Slots> {
        let mut answers = page.labels().answer(&self.rules.query).into_iter();
        let selectors = self.rules.lists.namespace_selectors.iter();
        selectors.map(move |selector| selector.selects(&mut answers))
    }

    fn rule_naming(&self, namespace: &Namespace) -> Option<usize> {
        let by_cluster_name = match self.by_cluster_name {
            ByName::None => None,
            ByName::Known(rules) => Some(rules),
            ByName::Claimed(clusters) => clusters.get(namespace.cluster_name()),
        };
        let candidates = [self.by_cluster_id, by_cluster_name].into_iter().flatten();
        candidates.filter_map(|rules| rules.get(namespace.name()).copied()).min()
    }
}
