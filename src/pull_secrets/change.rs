//! The events that keep a store current, and what comes of applying one.

use std::sync::Arc;

use super::error::Error;
use super::integration::ManualIntegration;
use super::object_ref::ObjectRef;
use super::reprocess::ReprocessRequest;
use super::secret::PullSecret;

/// One change to a [`Store`](super::Store). Order matters, so all of them share one topic.
#[derive(Debug, Clone)]
pub struct Change(pub(super) Action);

#[derive(Debug, Clone)]
pub(super) enum Action {
    InCluster(Arc<str>, ClusterAction),
    SetManual(ManualIntegration),
    RemoveManual(String),
}

#[derive(Debug, Clone)]
pub(super) enum ClusterAction {
    SetSecret(PullSecret),
    RemoveSecret(ObjectRef),
    SetAccount(ObjectRef, Arc<[String]>),
    RemoveAccount(ObjectRef),
    RemoveNamespace(String),
    MarkClusterWide(ObjectRef),
    UnmarkClusterWide(ObjectRef),
    StartResync(u64),
    FinishResync(u64),
    ReleaseHeld,
    Remove,
}

impl Change {
    fn in_cluster(cluster: impl Into<Arc<str>>, action: ClusterAction) -> Self {
        Self(Action::InCluster(cluster.into(), action))
    }

    /// A secret was created, changed or resent. Its entries replace those that it had.
    pub fn secret_updated(secret: PullSecret) -> Self {
        Self::in_cluster(secret.source().cluster.clone(), ClusterAction::SetSecret(secret))
    }

    /// A secret was deleted, and its entries with it.
    pub fn secret_deleted(secret: ObjectRef) -> Self {
        Self::in_cluster(secret.cluster.clone(), ClusterAction::RemoveSecret(secret))
    }

    /// A service account was created, changed or resent, with these `imagePullSecrets`.
    pub fn service_account_updated(
        account: ObjectRef,
        pull_secrets: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        let names = pull_secrets.into_iter().map(Into::into).collect();
        Self::in_cluster(account.cluster.clone(), ClusterAction::SetAccount(account, names))
    }

    /// A service account was deleted.
    pub fn service_account_deleted(account: ObjectRef) -> Self {
        Self::in_cluster(account.cluster.clone(), ClusterAction::RemoveAccount(account))
    }

    /// A namespace was deleted, with its secrets and service accounts. Those that are
    /// [managed elsewhere](PullSecret::managed_elsewhere) stay.
    pub fn namespace_deleted(cluster: impl Into<String>, namespace: impl Into<String>) -> Self {
        Self::in_cluster(cluster.into(), ClusterAction::RemoveNamespace(namespace.into()))
    }

    /// Lets every workload in the secret's cluster use it, as OpenShift does with
    /// `openshift-config/pull-secret`. The mark is on the name: it may come before the secret,
    /// and it outlasts deletions and resyncs.
    pub fn marked_cluster_wide(secret: ObjectRef) -> Self {
        Self::in_cluster(secret.cluster.clone(), ClusterAction::MarkClusterWide(secret))
    }

    /// Undoes [`marked_cluster_wide`](Self::marked_cluster_wide).
    pub fn unmarked_cluster_wide(secret: ObjectRef) -> Self {
        Self::in_cluster(secret.cluster.clone(), ClusterAction::UnmarkClusterWide(secret))
    }

    /// A manual integration was added, or replaces the one of its name.
    pub fn manual_updated(integration: ManualIntegration) -> Self {
        Self(Action::SetManual(integration))
    }

    /// The manual integration of this name was deleted.
    pub fn manual_deleted(name: impl Into<String>) -> Self {
        Self(Action::RemoveManual(name.into()))
    }

    /// The cluster is about to resend all its pull secrets and service accounts. Its requests
    /// to reprocess are held until it has finished.
    ///
    /// This takes the place of an unfinished resync. Give each attempt its own `id`, such as the
    /// connection's number, so that a late end of one cannot finish the next.
    pub fn resync_started(cluster: impl Into<String>, id: u64) -> Self {
        Self::in_cluster(cluster.into(), ClusterAction::StartResync(id))
    }

    /// The cluster has resent everything: its other secrets and service accounts are removed,
    /// and what was held becomes one request. If `id` is not the open resync's, nothing changes
    /// and the outcome has an error.
    pub fn resync_finished(cluster: impl Into<String>, id: u64) -> Self {
        Self::in_cluster(cluster.into(), ClusterAction::FinishResync(id))
    }

    /// The cluster's resync is taking too long: what it has held so far becomes one request.
    /// Nothing is removed, and the resync can still finish.
    pub fn resync_overdue(cluster: impl Into<String>) -> Self {
        Self::in_cluster(cluster.into(), ClusterAction::ReleaseHeld)
    }

    /// The cluster is gone for good, with all its secrets, service accounts, cluster-wide marks
    /// and any open resync. Manual integrations stay.
    pub fn cluster_deleted(cluster: impl Into<String>) -> Self {
        Self::in_cluster(cluster.into(), ClusterAction::Remove)
    }

    /// The ID of the cluster that it is about, or `None` if it is about a manual integration.
    pub fn cluster(&self) -> Option<&str> {
        match &self.0 {
            Action::InCluster(cluster, _) => Some(cluster),
            Action::SetManual(_) | Action::RemoveManual(_) => None,
        }
    }
}

/// What came of applying a [`Change`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    pub(super) reprocess: Option<ReprocessRequest>,
    pub(super) errors: Vec<Error>,
}

impl Outcome {
    /// The images that now have new credentials, if there are any and no resync holds them.
    pub fn reprocess(&self) -> Option<&ReprocessRequest> {
        self.reprocess.as_ref()
    }

    /// The parts of the change that were refused. The rest of it was applied.
    pub fn errors(&self) -> &[Error] {
        &self.errors
    }
}
