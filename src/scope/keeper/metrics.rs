//! A keeper's metrics, read at the moment of the scrape.

use std::sync::Arc;

use prometheus::{GaugeVec, Histogram, HistogramOpts, Opts, Registry, Result};

use super::state::KeeperState;
use crate::common::collector::{self, MetricSet};

pub(super) fn recomputation_durations() -> Result<Histogram> {
    let help = "Time taken to bring every named scope up to date.";
    let buckets = vec![0.0001, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1.0, 5.0];
    Histogram::with_opts(
        HistogramOpts::new("scope_recomputation_duration_seconds", help).buckets(buckets),
    )
}

pub(super) fn register(
    registry: &Registry,
    state: Arc<KeeperState>,
    durations: Histogram,
) -> Result<()> {
    collector::register(registry, move || read(&state, &durations)).map(drop)
}

fn read(state: &KeeperState, durations: &Histogram) -> MetricSet {
    let outcome = state.outcome();
    let inventory = outcome.inventory.unwrap_or_default();
    let mut all = MetricSet::default();
    all.add(Ok(durations.clone()));

    let mut gauge = |name, help| all.labelled(&[]).gauge(name, help);
    gauge("scope_age_seconds", "Time since the scopes were last known to be current.")
        .set(outcome.as_of.elapsed().as_secs_f64());
    gauge("scope_inventory_clusters", "Clusters in the inventory.")
        .set(inventory.clusters().count() as f64);
    gauge("scope_inventory_namespaces", "Namespaces in the inventory.")
        .set(inventory.namespace_count() as f64);

    let mut by_scope = |name, help| all.add(GaugeVec::new(Opts::new(name, help), &["scope"]));
    let clusters = by_scope("scope_included_clusters", "Clusters that a scope includes whole.");
    let namespaces = by_scope("scope_included_namespaces", "Namespaces that a scope includes.");
    for (name, scope) in outcome.scopes.iter() {
        clusters.with_label_values(&[name]).set(scope.included_clusters() as f64);
        namespaces.with_label_values(&[name]).set(scope.included_namespaces() as f64);
    }
    all
}
