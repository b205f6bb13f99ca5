//! A store's Prometheus metrics, read from it at each scrape.

use std::sync::atomic::{AtomicU64, Ordering};

use prometheus::IntCounter;

use super::probe::ProbeCounts;
use super::state::State;
use super::tls::TlsPolicy;
use crate::common::collector::MetricSet;

#[derive(Default)]
pub(super) struct Counts {
    lookups_matched: AtomicU64,
    lookups_unmatched: AtomicU64,
    reprocess_requests: AtomicU64,
}

impl Counts {
    pub(super) fn count_lookup(&self, has_matched: bool) {
        let count = if has_matched { &self.lookups_matched } else { &self.lookups_unmatched };
        count.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn count_reprocess_request(&self) {
        self.reprocess_requests.fetch_add(1, Ordering::Relaxed);
    }
}

pub(super) fn read(state: &State, counts: &Counts, tls: &TlsPolicy) -> MetricSet {
    let mut all = MetricSet::default();
    add_contents(&mut all, state);
    add_counts(&mut all, counts, tls);
    all
}

fn add_contents(all: &mut MetricSet, state: &State) {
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

fn add_counts(all: &mut MetricSet, counts: &Counts, tls: &TlsPolicy) {
    let mut series = all.labelled(&[]);
    let lookups = series.counters(
        "pull_secrets_lookups_total",
        "Lookups, by whether they found credentials.",
        "result",
        ["matched", "unmatched"],
    );
    fill(lookups, [&counts.lookups_matched, &counts.lookups_unmatched]);

    let requests = series.counter(
        "pull_secrets_reprocess_requests_total",
        "Requests to reprocess that changes gave rise to.",
    );
    fill([requests], [&counts.reprocess_requests]);

    let probes = series.counters(
        "pull_secrets_tls_probes_total",
        "TLS probes that ended, by result. Answers from the cache are not counted.",
        "result",
        ["tls", "plaintext", "error", "timeout"],
    );
    if let Some(probe) = &tls.probe {
        let ProbeCounts { tls, plaintext, error, timeout } = &probe.counts;
        fill(probes, [tls, plaintext, error, timeout]);
    }
}

fn fill<const N: usize>(counters: [IntCounter; N], counts: [&AtomicU64; N]) {
    for (counter, count) in counters.iter().zip(counts) {
        counter.inc_by(count.load(Ordering::Relaxed));
    }
}
