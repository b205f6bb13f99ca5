//! The handle that callers share.

use std::fmt;
use std::sync::Arc;

use parking_lot::RwLock;
use prometheus::Registry;

use super::change::{Change, Outcome};
use super::cluster::Cluster;
use super::error::{Error, ErrorKind};
use super::explain::{self, Explanation};
use super::image::ImageName;
use super::integration::Integration;
use super::lookup;
use super::metrics::{self, Counts};
use super::state::State;
use super::tls::TlsPolicy;
use super::workload::Workload;
use crate::common::collector::{self, Registrations};

/// The registry credentials of any number of clusters. Clones share one store.
///
/// Each change is applied as a whole: no lookup sees half of one.
#[derive(Clone, Default)]
pub struct Store {
    shared: Arc<Shared>,
    /// Apart from the rest, which a scrape may be the last to hold.
    registrations: Arc<Registrations>,
}

#[derive(Default)]
struct Shared {
    state: RwLock<State>,
    tls: Arc<TlsPolicy>,
    counts: Counts,
}

impl Store {
    /// An empty store, whose integrations all require TLS.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty store, whose integrations follow this policy.
    pub fn with_tls_policy(policy: TlsPolicy) -> Self {
        let shared = Arc::new(Shared { tls: Arc::new(policy), ..Shared::default() });
        Self { shared, registrations: Arc::default() }
    }

    /// Applies a change. Acting on the outcome's request to reprocess is up to the caller.
    pub fn apply(&self, change: &Change) -> Outcome {
        let outcome = self.shared.state.write().apply(change);
        if outcome.reprocess.is_some() {
            self.shared.counts.count_reprocess_request();
        }
        outcome
    }

    /// The integrations that the workload may use for the image, in the order to try them.
    ///
    /// First come those from the secrets that the pod names, or else its service account; then
    /// those from its cluster's cluster-wide secrets; then the manual ones.
    pub fn lookup(&self, workload: &Workload, image: &ImageName) -> Vec<Integration> {
        let Shared { state, tls, counts } = &*self.shared;
        let state = state.read();
        let found = lookup::find(&state, workload, image);
        counts.count_lookup(!found.is_empty());
        found.into_iter().map(|entry| Integration::new(entry, tls)).collect()
    }

    /// Says why [`lookup`](Self::lookup) finds what it does, or nothing.
    pub fn explain(&self, workload: &Workload, image: &ImageName) -> Explanation {
        explain::explain(&self.shared.state.read(), workload, image)
    }

    /// Every integration of every cluster, sorted by ID. This is for inventories: to pull an
    /// image, use [`lookup`](Self::lookup).
    pub fn integrations(&self) -> Vec<Integration> {
        let mut all: Vec<_> = {
            let state = self.shared.state.read();
            let entries =
                state.secrets().flat_map(|secret| secret.entries.iter()).chain(state.manual());
            entries.map(|entry| Integration::new(entry, &self.shared.tls)).collect()
        };
        all.sort_by_cached_key(Integration::id);
        all
    }

    /// Adds the `pull_secrets_…` metrics to the registry, until the store's last clone is dropped. No
    /// label holds a name from a cluster.
    ///
    /// # Errors
    ///
    /// If the registry already has a store's metrics.
    pub fn register_metrics(&self, registry: &Registry) -> Result<(), Error> {
        // Weak, so that a registry does not keep passwords in memory.
        let store = Arc::downgrade(&self.shared);
        let read = move || {
            let read = |it: Arc<Shared>| metrics::read(&it.state.read(), &it.counts, &it.tls);
            store.upgrade().map(read).unwrap_or_default()
        };
        let descs = collector::register(registry, read).map_err(|error| {
            let message = format!(
                "the registry refused the store's metrics: {error}; a registry takes one store, once"
            );
            Error::new(ErrorKind::Metrics, message)
        })?;
        self.registrations.add(registry, descs);
        Ok(())
    }

    pub(super) fn is_holding_requests(&self, cluster: &str) -> bool {
        self.shared.state.read().cluster(cluster).is_some_and(Cluster::is_holding_requests)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("tls", &self.shared.tls).finish_non_exhaustive()
    }
}
