//! Requests to look at images again, now that there are new credentials for them.

use std::collections::HashSet;
use std::sync::Arc;

use super::image::ImageName;
use super::registry_key::RegistryKey;
use super::workload::Workload;

/// Says which images have new credentials. It holds none of the credentials themselves.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReprocessRequest {
    cluster: Option<Arc<str>>,
    targets: Arc<[ReprocessTarget]>,
}

/// One registry key with new credentials, and the namespace that can use them.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ReprocessTarget {
    pub(super) namespace: Option<Arc<str>>,
    pub(super) registry: RegistryKey,
}

impl ReprocessRequest {
    /// `None` if there is nothing to ask for.
    pub(super) fn new(
        cluster: Option<Arc<str>>,
        targets: HashSet<ReprocessTarget>,
    ) -> Option<Self> {
        let mut targets = Vec::from_iter(targets);
        targets.sort_unstable_by(|a, b| {
            (a.place(), a.registry.as_str()).cmp(&(b.place(), b.registry.as_str()))
        });
        targets.dedup_by(|a, b| a.place() == b.place());
        (!targets.is_empty()).then(|| Self { cluster, targets: targets.into() })
    }

    /// The cluster's ID, or `None` for every cluster.
    pub fn cluster(&self) -> Option<&str> {
        self.cluster.as_deref()
    }

    /// At least one target, sorted by namespace and normalised key, with no repeats.
    pub fn targets(&self) -> &[ReprocessTarget] {
        &self.targets
    }

    /// Whether a lookup for this workload and image may now find new credentials. It goes by
    /// cluster, namespace and registry, not by the secrets that the workload names.
    pub fn affects(&self, workload: &Workload, image: &ImageName) -> bool {
        let covered_in = |namespace: Option<&str>| {
            let first = self.targets.partition_point(|target| target.namespace() < namespace);
            self.targets[first..]
                .iter()
                .take_while(|target| target.namespace() == namespace)
                .any(|target| target.registry.covers(image))
        };
        self.cluster().is_none_or(|cluster| cluster == workload.cluster())
            && (covered_in(None) || covered_in(Some(workload.namespace())))
    }
}

impl ReprocessTarget {
    /// The namespace, or `None` for every namespace.
    pub fn namespace(&self) -> Option<&str> {
        self.namespace.as_deref()
    }

    /// The key whose credentials are new.
    pub fn registry(&self) -> &RegistryKey {
        &self.registry
    }

    fn place(&self) -> (Option<&str>, &str) {
        (self.namespace(), self.registry.normalized())
    }
}
