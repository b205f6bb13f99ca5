//! Rules as they are written: five lists.

use serde::Serialize;
use smol_str::SmolStr;

use super::error::{Faults, Path};
use super::field;
use super::selector::Selector;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub(super) struct Lists {
    #[serde(rename = "includedClusters")]
    pub(super) cluster_names: Vec<SmolStr>,
    #[serde(rename = "includedClusterIds")]
    pub(super) cluster_ids: Vec<SmolStr>,
    #[serde(rename = "includedNamespaces")]
    pub(super) namespaces: Vec<NamespaceRule>,
    #[serde(rename = "clusterLabelSelectors")]
    pub(super) cluster_selectors: Vec<Selector>,
    #[serde(rename = "namespaceLabelSelectors")]
    pub(super) namespace_selectors: Vec<Selector>,
}

/// As in proto3, an empty field is an absent one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct NamespaceRule {
    pub(super) cluster_id: SmolStr,
    pub(super) cluster_name: SmolStr,
    pub(super) namespace_name: SmolStr,
}

impl NamespaceRule {
    /// Takes whether each field is absent, in their order.
    pub(super) fn check(
        [no_id, no_cluster, no_namespace]: [bool; 3],
        path: Path<'_>,
        faults: &mut Faults,
    ) {
        if no_id && no_cluster {
            faults.add(path, "a clusterId or a clusterName is required");
        }
        if no_namespace {
            faults.add(path.field(field::NAMESPACE_NAME), "is required");
        }
    }
}
