//! A pod, as far as its credentials go.

const DEFAULT_ACCOUNT: &str = "default";

/// The parts of a pod that decide which credentials it may use.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Workload {
    cluster: String,
    namespace: String,
    service_account: String,
    pull_secrets: Vec<String>,
}

impl Workload {
    /// A pod that names no pull secrets and no service account.
    pub fn new(cluster: impl Into<String>, namespace: impl Into<String>) -> Self {
        Self {
            cluster: cluster.into(),
            namespace: namespace.into(),
            service_account: String::new(),
            pull_secrets: Vec::new(),
        }
    }

    /// The pod's `serviceAccountName`. If it is empty or not set, the account is `default`.
    #[must_use]
    pub fn with_service_account(mut self, name: impl Into<String>) -> Self {
        self.service_account = name.into();
        self
    }

    /// The pod's `imagePullSecrets`. Unless the list is empty, it replaces the account's.
    #[must_use]
    pub fn with_pull_secrets(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.pull_secrets = names.into_iter().map(Into::into).collect();
        self
    }

    pub(super) fn account_name(&self) -> &str {
        if self.service_account.is_empty() { DEFAULT_ACCOUNT } else { &self.service_account }
    }

    pub(super) fn cluster(&self) -> &str {
        &self.cluster
    }

    pub(super) fn namespace(&self) -> &str {
        &self.namespace
    }

    pub(super) fn pull_secrets(&self) -> &[String] {
        &self.pull_secrets
    }
}
