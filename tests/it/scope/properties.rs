//! Random changes to random inventories, checked against the naive reference.

use std::collections::BTreeSet;

use fastrand::Rng;
use lanebus::scope::{InventoryEvent, Scope, State};

use super::ids;
use super::naive::{self, Op};

const KEYS: [&str; 5] = ["stage", "crew", "a.test/k", naive::CLUSTER_FQSN, naive::NAMESPACE_FQSN];
/// Also the names of clusters and namespaces, so that names are shared and selectors meet them.
const WORDS: [&str; 5] = ["a", "ab", "A", "b", "longer-than-is-stored-inline"];

/// Draws from few enough IDs that changes often hit what is already there.
struct Generator {
    rng: Rng,
    cluster_ids: usize,
    namespace_ids: usize,
}

impl Generator {
    fn some<T>(&mut self, most: usize, make: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.usize(..=most)).map(|_| make(self)).collect()
    }

    fn pick(&mut self, from: &[&str]) -> String {
        from[self.rng.usize(..from.len())].to_owned()
    }

    fn word(&mut self) -> String {
        self.pick(&WORDS)
    }

    fn value(&mut self) -> String {
        if self.rng.u8(..8) == 0 { String::new() } else { self.word() }
    }

    fn cluster_id(&mut self) -> String {
        format!("c{}", self.rng.usize(..self.cluster_ids))
    }

    fn namespace_id(&mut self) -> String {
        format!("n{}", self.rng.usize(..self.namespace_ids))
    }

    fn labels(&mut self) -> naive::Labels {
        self.some(4, |g| (g.pick(&KEYS), g.value())).into_iter().collect()
    }

    fn cluster(&mut self) -> naive::Cluster {
        naive::Cluster { id: self.cluster_id(), name: self.word(), labels: self.labels() }
    }

    fn namespace(&mut self) -> naive::Namespace {
        naive::Namespace {
            id: self.namespace_id(),
            name: self.word(),
            cluster_id: self.cluster_id(),
            cluster_name: self.word(),
            labels: self.labels(),
        }
    }

    fn selector(&mut self) -> naive::Selector {
        let requirements = self.some(3, |g| {
            let op = g.rng.choice([Op::In, Op::In, Op::NotIn, Op::Exists, Op::NotExists]).unwrap();
            let count = if matches!(op, Op::In | Op::NotIn) { g.rng.usize(1..5) } else { 0 };
            let values = (0..count).map(|_| g.value()).collect();
            naive::Requirement { key: g.pick(&KEYS), op, values }
        });
        naive::Selector { requirements }
    }

    fn rules(&mut self) -> naive::Rules {
        naive::Rules {
            included_clusters: self.some(1, Self::word),
            included_cluster_ids: self.some(1, |g| g.pick(&["c1", "c3", "a", "c"])),
            included_namespaces: self.some(3, |g| naive::NamespaceRule {
                cluster_id: if g.rng.bool() { g.cluster_id() } else { String::new() },
                cluster_name: g.word(),
                namespace_name: g.word(),
            }),
            cluster_label_selectors: self.some(1, Self::selector),
            namespace_label_selectors: self.some(3, Self::selector),
        }
    }

    /// Makes a change to `model`, and gives the event for it and whether it changed anything.
    /// `growth` is the percentage of namespace events that are upserts.
    fn change(&mut self, model: &mut naive::Inventory, growth: u8) -> (InventoryEvent, bool) {
        let naive::Inventory { clusters, namespaces } = model;
        let size = clusters.len() + namespaces.len();
        let rare = self.rng.usize(..20 + 20 * self.namespace_ids);
        if rare == 0 {
            clusters.retain(|_| self.rng.bool());
            namespaces.retain(|_| self.rng.u8(..10) > 0);
            (InventoryEvent::Resync(model.to_real()), true)
        } else if rare == 1 {
            let cluster_id = self.cluster_id();
            clusters.retain(|each| each.id != cluster_id);
            namespaces.retain(|each| each.cluster_id != cluster_id);
            (InventoryEvent::RemoveCluster { cluster_id }, clusters.len() + namespaces.len() < size)
        } else if self.rng.usize(..5 + self.namespace_ids / 4) == 0 {
            let cluster = self.cluster();
            let event = InventoryEvent::UpsertCluster(cluster.to_real());
            (event, upsert(clusters, cluster, |a, b| a.id == b.id))
        } else if self.rng.u8(..100) < growth {
            let namespace = self.namespace();
            let event = InventoryEvent::UpsertNamespace(namespace.to_real());
            (
                event,
                upsert(namespaces, namespace, |a, b| a.id == b.id && a.cluster_id == b.cluster_id),
            )
        } else {
            let (cluster_id, namespace_id) = (self.cluster_id(), self.namespace_id());
            namespaces.retain(|each| each.id != namespace_id || each.cluster_id != cluster_id);
            let event = InventoryEvent::RemoveNamespace { cluster_id, namespace_id };
            (event, clusters.len() + namespaces.len() < size)
        }
    }
}

fn upsert<T: PartialEq>(list: &mut Vec<T>, item: T, is_same: fn(&T, &T) -> bool) -> bool {
    let changes = !list.contains(&item);
    list.retain(|each| !is_same(each, &item));
    list.push(item);
    changes
}

/// What is included, in the form of [`ids`].
fn included(tree: &[naive::Node<'_>]) -> BTreeSet<String> {
    let mut all = BTreeSet::new();
    for cluster in tree {
        all.extend(cluster.rule.map(|_| cluster.id.to_owned()));
        let children = cluster.children.iter().filter(|child| child.rule.is_some());
        all.extend(children.map(|child| format!("{}/{}", cluster.id, child.id)));
    }
    all
}

fn check_history(seed: u64, cluster_ids: usize, namespace_ids: usize, most_changes: usize) {
    let mut generator = Generator { rng: Rng::with_seed(seed), cluster_ids, namespace_ids };
    let mut rules = generator.rules();
    let mut model = naive::Inventory::default();
    let mut inventory = model.to_real();
    let mut scope = Scope::compute(&rules.to_real(), &inventory);
    let mut before = BTreeSet::new();
    for step in 0..40 {
        let place = format!("seed {seed}, step {step}");
        let earlier_model = model.clone();
        // It grows and then shrinks, so that pages both split and join.
        let growth = if step < 15 { 90 } else { 5 };
        for _ in 0..generator.rng.usize(..=most_changes) {
            let (event, changes) = generator.change(&mut model, growth);
            assert_eq!(inventory.apply(event), changes, "{place}");
        }
        assert_eq!(
            naive::tree_of(&scope),
            naive::compute(&rules, &earlier_model),
            "{place}: old scope"
        );

        let next = if generator.rng.u8(..10) == 0 {
            rules = generator.rules();
            Scope::compute(&rules.to_real(), &inventory)
        } else {
            scope.recompute(&inventory)
        };
        let expected = naive::compute(&rules, &model);
        assert_eq!(naive::tree_of(&next), expected, "{place}");
        assert_eq!(inventory, model.to_real(), "{place}");

        let after = included(&expected);
        let diff = next.diff_from(&scope);
        assert_eq!(ids(diff.gained()), Vec::from_iter(&after - &before), "{place}");
        assert_eq!(ids(diff.lost()), Vec::from_iter(&before - &after), "{place}");
        for _ in 0..10 {
            let (cluster, namespace) = (generator.cluster_id(), generator.namespace_id());
            let allowed = after.contains(&format!("{cluster}/{namespace}"));
            assert_eq!(next.allows(&cluster, &namespace), allowed, "{place}");
            let whole = expected.iter().any(|c| c.id == cluster && c.state == State::Included);
            assert_eq!(next.allows_cluster(&cluster), whole, "{place}");
        }
        (scope, before) = (next, after);
    }
}

#[test]
fn recomputing_equals_a_fresh_naive_result_on_small_inventories() {
    for seed in 0..150 {
        check_history(seed, 4, 4, 3);
    }
}

#[test]
fn recomputing_equals_a_fresh_naive_result_across_many_pages() {
    for seed in 0..8 {
        check_history(seed, 1, 400, 100);
        check_history(seed, 2, 200, 100);
    }
}
