//! Effective access scopes: which clusters and namespaces a set of rules includes.
//!
//! [`Scope::compute`] applies [`Rules`] to an [`Inventory`], and agrees with StackRox's
//! `POST /v1/computeeffectiveaccessscope`. A [`ScopeKeeper`] keeps named scopes current
//! from events on a bus, and publishes what they gain and lose.
//! `docs/scopes.md` is the guide.

mod effective;
mod inventory;
mod keeper;
mod named;
mod rules;

pub use self::effective::{
    Detail, Diff, Node, ParseDetailError, Report, Scope, ScopedCluster, ScopedNamespace, State,
};
pub use self::inventory::{Cluster, Inventory, InventoryEvent, Labels, Namespace};
pub use self::keeper::{
    Error, ErrorKind, INVENTORY, ScopeKeeper, ScopeKeeperBuilder, UPDATES, lane,
};
pub use self::named::{ScopeUpdate, Scopes};
pub use self::rules::{
    Fault, Inclusion, RuleKind, Rules, RulesBuilder, RulesDocument, RulesError, Selector,
};
