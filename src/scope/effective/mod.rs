//! What rules come to on an inventory.

mod diff;
mod pairs;
mod report;
mod view;

use std::fmt;
use std::sync::Arc;

pub use self::diff::{Diff, Node};
use self::pairs::{branch_order, page_order, pair_up};
pub use self::report::{Detail, ParseDetailError, Report};
pub use self::view::{ScopedCluster, ScopedNamespace, State};
use super::inventory::{Branch, Inventory, Page, Slots};
use super::rules::{RuleId, Rules};

/// An effective access scope: which clusters and namespaces of an inventory some rules include.
///
/// It never changes, and clones are cheap.
///
/// ```
/// use lanebus::scope::{Cluster, Inventory, Namespace, Rules, Scope, Selector};
///
/// let fjord = Cluster::new("c1", "fjord");
/// let web = Namespace::new(&fjord, "n1", "web");
/// let mut inventory = Inventory::from_parts([fjord], [web.clone()]);
/// let rules = Rules::builder().namespace_selector(Selector::new().label_exists("public")).build()?;
///
/// let before = Scope::compute(&rules, &inventory);
/// assert!(!before.allows("c1", "n1"));
///
/// inventory.upsert_namespace(web.with_labels([("public", "yes")]));
/// let after = before.recompute(&inventory);
/// assert!(after.allows("c1", "n1"));
/// assert_eq!(after.diff_from(&before).gained().len(), 1);
/// # Ok::<(), lanebus::scope::RulesError>(())
/// ```
#[derive(Clone, Default)]
pub struct Scope {
    rules: Rules,
    /// Sorted by cluster ID.
    verdicts: Arc<[Arc<Verdict>]>,
}

impl Scope {
    /// Applies `rules` to `inventory`.
    pub fn compute(rules: &Rules, inventory: &Inventory) -> Self {
        Self { rules: rules.clone(), ..Self::default() }.recompute(inventory)
    }

    /// Applies the same rules to another inventory, with the same result as [`compute`](Self::compute).
    ///
    /// If `inventory` descends from the one this scope was computed on, by upserts and removals,
    /// only what changed is looked at.
    #[must_use]
    pub fn recompute(&self, inventory: &Inventory) -> Self {
        let mut verdicts = Vec::with_capacity(inventory.branches().len());
        let order = |old: &&Arc<Verdict>, new: &&Arc<Branch>| branch_order(&old.branch, new);
        for (old, new) in pair_up(self.verdicts.iter(), inventory.branches(), order) {
            let Some(branch) = new else { continue };
            verdicts.push(match old {
                Some(old) if Arc::ptr_eq(&old.branch, branch) => Arc::clone(old),
                _ => Arc::new(Verdict::reach(&self.rules, branch, old.map(Arc::as_ref))),
            });
        }
        Self { rules: self.rules.clone(), verdicts: verdicts.into() }
    }

    /// Whether the namespace with this ID, in the cluster with that ID, is included.
    ///
    /// A namespace that the inventory lacks is not, even in an included cluster.
    pub fn allows(&self, cluster_id: &str, namespace_id: &str) -> bool {
        self.cluster(cluster_id)
            .and_then(|cluster| cluster.namespace(namespace_id))
            .is_some_and(|namespace| namespace.state() == State::Included)
    }

    /// Whether the cluster with this ID is included as a whole.
    pub fn allows_cluster(&self, cluster_id: &str) -> bool {
        self.cluster(cluster_id).is_some_and(|cluster| cluster.state() == State::Included)
    }

    /// The cluster with this ID, if the inventory has it or any namespace of it.
    pub fn cluster(&self, cluster_id: &str) -> Option<ScopedCluster<'_>> {
        let found = self.verdicts.binary_search_by(|each| each.branch.id.as_str().cmp(cluster_id));
        Some(ScopedCluster::new(&self.rules, &self.verdicts[found.ok()?]))
    }

    /// Every cluster, included or not, in order of ID.
    pub fn clusters(&self) -> impl ExactSizeIterator<Item = ScopedCluster<'_>> {
        self.verdicts.iter().map(|verdict| ScopedCluster::new(&self.rules, verdict))
    }

    /// The rules it was computed from.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub(super) fn included_clusters(&self) -> usize {
        self.verdicts.iter().filter(|verdict| verdict.rule.is_some()).count()
    }

    pub(super) fn included_namespaces(&self) -> usize {
        self.verdicts.iter().map(|verdict| verdict.included_count).sum()
    }
}

/// Only counts, as it may hold a million namespaces.
impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope")
            .field("included_clusters", &self.included_clusters())
            .field("included_namespaces", &self.included_namespaces())
            .finish_non_exhaustive()
    }
}

/// What the rules say of one cluster and its namespaces.
struct Verdict {
    branch: Arc<Branch>,
    /// What includes the cluster as a whole.
    rule: Option<RuleId>,
    /// For each of the branch's pages.
    included: Vec<Slots>,
    included_count: usize,
}

impl Verdict {
    /// Takes from `earlier`, a verdict of the same rules, whatever still holds.
    fn reach(rules: &Rules, branch: &Arc<Branch>, earlier: Option<&Self>) -> Self {
        let rule = branch.cluster.as_ref().and_then(|cluster| rules.rule_for(cluster));
        let matcher = rules.within(branch);
        // A changed cluster can change the verdict on namespaces that did not change.
        let earlier = earlier.filter(|earlier| earlier.branch.cluster == branch.cluster);
        let old_pages = earlier.into_iter().flat_map(Self::pages);
        let pages = branch.pages.as_slice();
        let mut included = Vec::with_capacity(pages.len());
        for (old, new) in pair_up(old_pages, pages, |old, new| page_order(old.0, new)) {
            let Some(page) = new else { continue };
            included.push(match old {
                Some((old, slots)) if Arc::ptr_eq(old, page) => slots,
                _ if rule.is_some() => page.occupied(),
                _ => matcher.included_in(page),
            });
        }
        let included_count = included.iter().map(|slots| slots.count_ones() as usize).sum();
        Self { branch: Arc::clone(branch), rule, included, included_count }
    }

    /// Each page, with those of its namespaces that are included.
    fn pages(&self) -> impl Iterator<Item = (&Arc<Page>, Slots)> {
        self.branch.pages.as_slice().iter().zip(self.included.iter().copied())
    }
}
