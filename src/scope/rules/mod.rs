//! Rules: how they are made, checked and read, and what they match.

mod document;
mod error;
mod field;
mod inclusion;
mod lists;
mod matching;
mod reader;
mod selector;
mod syntax;
mod value;

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use smol_str::SmolStr;

pub use self::document::RulesDocument;
pub use self::error::{Fault, RulesError};
use self::error::{Faults, Path};
pub(super) use self::inclusion::RuleId;
pub use self::inclusion::{Inclusion, RuleKind};
use self::lists::{Lists, NamespaceRule};
use self::matching::{Indexed, NamespaceMatcher};
pub use self::selector::Selector;
use super::inventory::{Branch, Cluster};

/// Valid rules, any one of which includes a cluster or a namespace. Clones are cheap.
///
/// Make them with [`builder`](Self::builder), from a [request body](Self::from_request_json) or a
/// [`RulesDocument`], or with serde as part of a configuration file. The default selects nothing.
#[derive(Clone, Default)]
pub struct Rules(Arc<Indexed>);

impl Rules {
    /// Starts with no rules.
    ///
    /// ```
    /// use lanebus::scope::{Rules, Selector};
    ///
    /// let rules = Rules::builder()
    ///     .cluster_name("fjord")
    ///     .namespace_selector(Selector::new().label_in("crew", ["wren"]).label_not_exists("frozen"))
    ///     .build()?;
    /// # Ok::<(), lanebus::scope::RulesError>(())
    /// ```
    pub fn builder() -> RulesBuilder {
        RulesBuilder(Lists::default())
    }

    fn from_checked(lists: Lists) -> Self {
        Self(Arc::new(Indexed::new(lists)))
    }

    /// The first rule that includes `cluster`.
    pub(crate) fn rule_for(&self, cluster: &Cluster) -> Option<RuleId> {
        self.0.rule_for(cluster)
    }

    /// The namespace rules as they bear on one cluster.
    pub(crate) fn within<'a>(&'a self, branch: &Branch) -> NamespaceMatcher<'a> {
        self.0.within(branch)
    }

    pub(crate) fn inclusion(&self, rule: RuleId) -> Inclusion<'_> {
        Inclusion::new(self.0.lists(), rule)
    }
}

impl PartialEq for Rules {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.lists() == other.0.lists()
    }
}

impl Eq for Rules {}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Rules").field(self.0.lists()).finish()
    }
}

/// Writes what goes under `simpleRules` in a request.
impl Serialize for Rules {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.lists().serialize(serializer)
    }
}

/// Collects [`Rules`]. Each call adds one, and names are compared exactly.
#[derive(Debug, Clone)]
#[must_use]
pub struct RulesBuilder(Lists);

impl RulesBuilder {
    /// Includes every cluster with this name.
    pub fn cluster_name(mut self, name: impl AsRef<str>) -> Self {
        self.0.cluster_names.push(SmolStr::new(name));
        self
    }

    /// Includes the cluster with this ID.
    pub fn cluster_id(mut self, id: impl AsRef<str>) -> Self {
        self.0.cluster_ids.push(SmolStr::new(id));
        self
    }

    /// Includes the namespace with this name in every cluster with that name.
    pub fn namespace_in_cluster_name(
        mut self,
        cluster_name: impl AsRef<str>,
        namespace_name: impl AsRef<str>,
    ) -> Self {
        self.0.namespaces.push(NamespaceRule {
            cluster_name: SmolStr::new(cluster_name),
            namespace_name: SmolStr::new(namespace_name),
            ..NamespaceRule::default()
        });
        self
    }

    /// Includes the namespace with this name in the cluster with that ID.
    pub fn namespace_in_cluster_id(
        mut self,
        cluster_id: impl AsRef<str>,
        namespace_name: impl AsRef<str>,
    ) -> Self {
        self.0.namespaces.push(NamespaceRule {
            cluster_id: SmolStr::new(cluster_id),
            namespace_name: SmolStr::new(namespace_name),
            ..NamespaceRule::default()
        });
        self
    }

    /// Includes the clusters that `selector` matches.
    pub fn cluster_selector(mut self, selector: Selector) -> Self {
        self.0.cluster_selectors.push(selector);
        self
    }

    /// Includes the namespaces that `selector` matches, in any cluster.
    pub fn namespace_selector(mut self, selector: Selector) -> Self {
        self.0.namespace_selectors.push(selector);
        self
    }

    /// The rules, or every fault in them.
    pub fn build(self) -> Result<Rules, RulesError> {
        let mut faults = Faults::default();
        let list = Path::Root.field(field::NAMESPACES);
        for (index, rule) in self.0.namespaces.iter().enumerate() {
            let fields = [&rule.cluster_id, &rule.cluster_name, &rule.namespace_name];
            NamespaceRule::check(fields.map(SmolStr::is_empty), list.item(index), &mut faults);
        }
        for (name, selectors) in [
            (field::CLUSTER_SELECTORS, &self.0.cluster_selectors),
            (field::NAMESPACE_SELECTORS, &self.0.namespace_selectors),
        ] {
            for (index, selector) in selectors.iter().enumerate() {
                selector.check(Path::Root.field(name).item(index), &mut faults);
            }
        }
        faults.into_result()?;
        Ok(Rules::from_checked(self.0))
    }
}
