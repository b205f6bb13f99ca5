//! A store's Prometheus metrics, read from it at each scrape.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use prometheus::{IntCounter, Registry};

use super::error::{Error, ErrorKind};
use super::probe::ProbeCounts;
use super::store::{Shared, Store};
use crate::common::collector::{self, MetricSet};

impl Store {
    /// Adds the `pull_secrets_…` metrics to the registry, until the store's last clone is dropped. No
    /// label holds a name from a cluster.
    ///
    /// # Errors
    ///
    /// If the registry already has a store's metrics.
    pub fn register_metrics(&self, registry: &Registry) -> Result<(), Error> {
        // Weak, so that a registry does not keep passwords in memory.
        let store = Arc::downgrade(&self.shared);
        let read = move || store.upgrade().as_deref().map(read).unwrap_or_default();
        let descs = collector::register(registry, read).map_err(|error| {
            let message = format!(
                "the registry refused the store's metrics: {error}; a registry takes one store, once"
            );
            Error::new(ErrorKind::Metrics, message)
        })?;
        self.registrations.add(registry, descs);
        Ok(())
    }
}

fn read(store: &Shared) -> MetricSet {
    let mut all = MetricSet::default();
    add_contents(&mut all, store);
    add_counts(&mut all, store);
    all
}

fn add_contents(all: &mut MetricSet, store: &Shared) {
    let state = store.state.read();
    let (entries, errors) = state.secrets().fold((0, 0), |(entries, errors), secret| {
        (entries + secret.entries.len(), errors + secret.errors().len())
    });
    for (source, count) in [("secret", entries), ("manual", state.manual().count())] {
        all.labelled(&[("source", source)])
            .gauge("pull_secrets_integrations_current", "Registry integrations in the store.")
            .set(count as f64);
    }
    let mut series = all.labelled(&[]);
    let help = "Entries and whole bodies of the stored secrets that could not be read.";
    series.gauge("pull_secrets_refused_current", help).set(errors as f64);
    let resyncs = state.clusters().filter(|cluster| cluster.is_resyncing()).count();
    let help = "Clusters whose resync has started and not finished.";
    series.gauge("pull_secrets_resyncs_current", help).set(resyncs as f64);
}

fn add_counts(all: &mut MetricSet, store: &Shared) {
    let mut series = all.labelled(&[]);
    let lookups = series.counters(
        "pull_secrets_lookups_total",
        "Lookups, by whether they found credentials.",
        "result",
        ["matched", "unmatched"],
    );
    fill(lookups, [&store.lookups_matched, &store.lookups_unmatched]);

    let requests = series.counter(
        "pull_secrets_reprocess_requests_total",
        "Requests to reprocess that changes gave rise to.",
    );
    fill([requests], [&store.reprocess_requests]);

    let probes = series.counters(
        "pull_secrets_tls_probes_total",
        "TLS probes that ended, by result. Answers from the cache are not counted.",
        "result",
        ["tls", "plaintext", "error", "timeout"],
    );
    if let Some(probe) = &store.tls.probe {
        let ProbeCounts { tls, plaintext, error, timeout } = &probe.counts;
        fill(probes, [tls, plaintext, error, timeout]);
    }
}

fn fill<const N: usize>(counters: [IntCounter; N], counts: [&AtomicU64; N]) {
    for (counter, count) in counters.iter().zip(counts) {
        counter.inc_by(count.load(Ordering::Relaxed));
    }
}
