//! Effective access scopes: which clusters and namespaces a set of rules includes.
//!
//! [`Scope::compute`] applies [`Rules`] to an [`Inventory`], and agrees with StackRox's
//! `POST /v1/computeeffectiveaccessscope`.

mod effective;
mod inventory;
mod rules;

pub use self::{
    effective::{
        Detail, Diff, Node, ParseDetailError, Report, Scope, ScopedCluster, ScopedNamespace, State,
    },
    inventory::{Cluster, Inventory, InventoryEvent, Labels, Namespace},
    rules::{
        CLUSTER_NAME_LABEL, Fault, Inclusion, NAMESPACE_NAME_LABEL, RuleKind, Rules, RulesBuilder,
        RulesDocument, RulesError, Selector,
    },
};
