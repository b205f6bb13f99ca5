//! The handle that callers share.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;

use super::change::{Change, Outcome};
use super::cluster::Cluster;
use super::explain::{self, Explanation};
use super::image::ImageName;
use super::integration::Integration;
use super::lookup::{self, Workload};
use super::state::State;
use super::tls::TlsPolicy;
use crate::common::collector::Registrations;

/// The registry credentials of any number of clusters. Clones share one store.
///
/// Each change is applied as a whole: no lookup sees half of one.
#[derive(Clone, Default)]
pub struct Store {
    pub(super) shared: Arc<Shared>,
    /// Apart from the rest, which a scrape may be the last to hold.
    pub(super) registrations: Arc<Registrations>,
}

#[derive(Default)]
pub(super) struct Shared {
    pub(super) state: RwLock<State>,
    pub(super) tls: Arc<TlsPolicy>,
    pub(super) lookups_matched: AtomicU64,
    pub(super) lookups_unmatched: AtomicU64,
    pub(super) reprocess_requests: AtomicU64,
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
            self.shared.reprocess_requests.fetch_add(1, Ordering::Relaxed);
        }
        outcome
    }

    /// The integrations that the workload may use for the image, in the order to try them.
    ///
    /// First come those from the secrets that the pod names, or else its service account; then
    /// those from its cluster's cluster-wide secrets; then the manual ones.
    pub fn lookup(&self, workload: &Workload, image: &ImageName) -> Vec<Integration> {
        let Shared { state, tls, lookups_matched, lookups_unmatched, .. } = &*self.shared;
        let state = state.read();
        let found = lookup::find(&state, workload, image);
        let count = if found.is_empty() { lookups_unmatched } else { lookups_matched };
        count.fetch_add(1, Ordering::Relaxed);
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

    pub(super) fn is_holding_requests(&self, cluster: &str) -> bool {
        self.shared.state.read().cluster(cluster).is_some_and(Cluster::is_holding_requests)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("tls", &self.shared.tls).finish_non_exhaustive()
    }
}
