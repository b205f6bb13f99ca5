//! The names of the fields of rules, as proto3 JSON spells them.

pub(super) const SIMPLE_RULES: &str = "simpleRules";
pub(super) const RULES: &str = "rules";

pub(super) const CLUSTER_NAMES: &str = "includedClusters";
pub(super) const CLUSTER_IDS: &str = "includedClusterIds";
pub(super) const NAMESPACES: &str = "includedNamespaces";
pub(super) const CLUSTER_SELECTORS: &str = "clusterLabelSelectors";
pub(super) const NAMESPACE_SELECTORS: &str = "namespaceLabelSelectors";

pub(super) const CLUSTER_ID: &str = "clusterId";
pub(super) const CLUSTER_NAME: &str = "clusterName";
pub(super) const NAMESPACE_NAME: &str = "namespaceName";

pub(super) const REQUIREMENTS: &str = "requirements";
pub(super) const KEY: &str = "key";
pub(super) const OP: &str = "op";
pub(super) const VALUES: &str = "values";

pub(super) const OF_ACCESS_SCOPE: [&str; 5] = [RULES, "id", "name", "description", "traits"];
pub(super) const OF_RULES: [&str; 5] =
    [CLUSTER_NAMES, CLUSTER_IDS, NAMESPACES, CLUSTER_SELECTORS, NAMESPACE_SELECTORS];
pub(super) const OF_NAMESPACE_RULE: [&str; 3] = [CLUSTER_ID, CLUSTER_NAME, NAMESPACE_NAME];
pub(super) const OF_SELECTOR: [&str; 1] = [REQUIREMENTS];
pub(super) const OF_REQUIREMENT: [&str; 3] = [KEY, OP, VALUES];

/// The fields of the objects that the field `written` lists.
pub(super) fn within(written: &str) -> Option<&'static [&'static str]> {
    let lists: [(_, &[_]); 4] = [
        (NAMESPACES, &OF_NAMESPACE_RULE),
        (CLUSTER_SELECTORS, &OF_SELECTOR),
        (NAMESPACE_SELECTORS, &OF_SELECTOR),
        (REQUIREMENTS, &OF_REQUIREMENT),
    ];
    lists.into_iter().find(|(name, _)| spells(written, name)).map(|(_, fields)| fields)
}

/// Whether `written` is `name`, as it stands or in snake_case.
pub(super) fn spells(written: &str, name: &str) -> bool {
    let snake_case = name.chars().flat_map(|c| {
        let underscore = c.is_ascii_uppercase().then_some('_');
        underscore.into_iter().chain([c.to_ascii_lowercase()])
    });
    written == name || written.chars().eq(snake_case)
}
