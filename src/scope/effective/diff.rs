//! What was gained and lost between two scopes.

use std::sync::Arc;

use super::pairs::{branch_order, page_order, pair_up};
use super::{Scope, Verdict};
use crate::scope::inventory::{Cluster, Namespace, Page, Slots};

/// Something that can be in scope.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Node {
    /// A cluster as a whole.
    Cluster(Cluster),
    /// A namespace, by a rule of its own or with its cluster.
    Namespace(Namespace),
}

/// The access gained and lost from one scope to another.
///
/// It lists exactly the clusters for which [`Scope::allows_cluster`] changed, and the namespaces
/// for which [`Scope::allows`] did. Both lists are in order of ID, a cluster before its namespaces.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Diff {
    gained: Vec<Node>,
    lost: Vec<Node>,
}

impl Scope {
    /// What this scope allows that `earlier` did not, and the reverse. Their rules may differ.
    pub fn diff_from(&self, earlier: &Self) -> Diff {
        let mut diff = Diff::default();
        let (old, new) = (earlier.verdicts.iter(), self.verdicts.iter());
        for pair in pair_up(old, new, |old, new| branch_order(&old.branch, &new.branch)) {
            match pair {
                (Some(old), Some(new)) if Arc::ptr_eq(old, new) => {}
                (old, new) => diff.add_cluster(old.map(Arc::as_ref), new.map(Arc::as_ref)),
            }
        }
        diff
    }
}

impl Diff {
    /// What came into scope, as it is now.
    pub fn gained(&self) -> &[Node] {
        &self.gained
    }

    /// What left the scope or the inventory, as it was before.
    pub fn lost(&self) -> &[Node] {
        &self.lost
    }

    /// Whether access stayed the same.
    pub fn is_empty(&self) -> bool {
        self.gained.is_empty() && self.lost.is_empty()
    }

    fn add_cluster(&mut self, old: Option<&Verdict>, new: Option<&Verdict>) {
        let [was, is] =
            [old, new].map(|verdict| verdict?.rule.and(verdict?.branch.cluster.as_ref()));
        self.add(was, is, Node::Cluster);

        // A page that both sides share holds its namespaces on both, so it can be left out whole.
        let (mut before, mut after) = (Vec::new(), Vec::new());
        let [old, new] = [old, new].map(|verdict| verdict.into_iter().flat_map(Verdict::pages));
        for pair in pair_up(old, new, |old, new| page_order(old.0, new.0)) {
            match pair {
                (Some((old, was)), Some((new, is))) if Arc::ptr_eq(old, new) && was == is => {}
                (old, new) => {
                    before.extend(old);
                    after.extend(new);
                }
            }
        }
        let [before, after] = [before, after].map(|pages| pages.into_iter().flat_map(included));
        for (was, is) in pair_up(before, after, |was, is| was.id().cmp(is.id())) {
            self.add(was, is, Node::Namespace);
        }
    }

    fn add<T: Clone>(&mut self, was: Option<&T>, is: Option<&T>, node: fn(T) -> Node) {
        match (was, is) {
            (Some(lost), None) => self.lost.push(node(lost.clone())),
            (None, Some(gained)) => self.gained.push(node(gained.clone())),
            _ => {}
        }
    }
}

fn included((page, slots): (&Arc<Page>, Slots)) -> impl Iterator<Item = &Namespace> {
    let namespaces = page.namespaces().iter().enumerate();
    namespaces.filter_map(move |(slot, namespace)| (slots & (1 << slot) != 0).then_some(namespace))
}
