//! Several scopes, each under a name, and what changes between two such sets.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Diff, Inventory, Rules, Scope};

/// Named scopes, all computed on one state of the inventory. It never changes, and clones are cheap.
#[derive(Debug, Clone, Default)]
pub struct Scopes(Arc<BTreeMap<String, Scope>>);

impl Scopes {
    /// The scope with this name.
    pub fn get(&self, name: &str) -> Option<&Scope> {
        self.0.get(name)
    }

    /// Each name with its scope, in order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Scope)> {
        self.0.iter().map(|(name, scope)| (name.as_str(), scope))
    }

    /// [`Scope::allows`] of the scope `name`. With no such scope, nothing is allowed.
    pub fn allows(&self, name: &str, cluster_id: &str, namespace_id: &str) -> bool {
        self.get(name).is_some_and(|scope| scope.allows(cluster_id, namespace_id))
    }

    /// A scope for each of `rules`, built on the one here if its rules are the same.
    pub(super) fn recompute(&self, rules: &BTreeMap<String, Rules>, inventory: &Inventory) -> Self {
        let scopes = rules.iter().map(|(name, rules)| {
            let scope = match self.get(name) {
                Some(earlier) if earlier.rules() == rules => earlier.recompute(inventory),
                _ => Scope::compute(rules, inventory),
            };
            (name.clone(), scope)
        });
        Self(Arc::new(scopes.collect()))
    }

    /// `None` if no scope gained or lost anything. An absent scope counts as an empty one.
    pub(super) fn update_from(&self, earlier: &Self) -> Option<ScopeUpdate> {
        let nothing = Scope::default();
        let removed = earlier.0.keys().filter(|name| self.get(name).is_none());
        let changes: BTreeMap<_, _> = (self.0.keys().chain(removed))
            .filter_map(|name| {
                let [before, after] = [earlier, self].map(|set| set.get(name).unwrap_or(&nothing));
                let diff = after.diff_from(before);
                (!diff.is_empty()).then(|| (name.clone(), diff))
            })
            .collect();
        (!changes.is_empty())
            .then(|| ScopeUpdate { changes: Arc::new(changes), scopes: self.clone() })
    }
}

/// What was gained and lost since the update before, and the scopes that resulted. Clones are cheap.
#[derive(Debug, Clone)]
pub struct ScopeUpdate {
    changes: Arc<BTreeMap<String, Diff>>,
    scopes: Scopes,
}

impl ScopeUpdate {
    /// The name of each scope that changed, with the change. There is at least one.
    pub fn changes(&self) -> impl ExactSizeIterator<Item = (&str, &Diff)> {
        self.changes.iter().map(|(name, diff)| (name.as_str(), diff))
    }

    /// Every scope, changed or not. A consumer that missed earlier updates starts from these.
    pub fn scopes(&self) -> &Scopes {
        &self.scopes
    }
}
