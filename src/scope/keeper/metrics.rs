//! A keeper's metrics, read at the moment of the scrape.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Gauge, GaugeVec, Histogram, HistogramOpts, Opts, Registry, Result};

use super::state::KeeperState;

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
    let by_scope = |name, help| GaugeVec::new(Opts::new(name, help), &["scope"]);
    registry.register(Box::new(Metrics {
        state,
        durations,
        age: Gauge::new(
            "scope_age_seconds",
            "Time since the scopes were last known to be current.",
        )?,
        clusters: Gauge::new("scope_inventory_clusters", "Clusters in the inventory.")?,
        namespaces: Gauge::new("scope_inventory_namespaces", "Namespaces in the inventory.")?,
        included_clusters: by_scope(
            "scope_included_clusters",
            "Clusters that a scope includes whole.",
        )?,
        included_namespaces: by_scope(
            "scope_included_namespaces",
            "Namespaces that a scope includes.",
        )?,
        scraping: Mutex::new(()),
    }))
}

struct Metrics {
    state: Arc<KeeperState>,
    durations: Histogram,
    age: Gauge,
    clusters: Gauge,
    namespaces: Gauge,
    included_clusters: GaugeVec,
    included_namespaces: GaugeVec,
    /// Keeps one scrape from clearing the series that another is about to read.
    scraping: Mutex<()>,
}

impl Metrics {
    fn parts(&self) -> [&dyn Collector; 6] {
        [
            &self.durations,
            &self.age,
            &self.clusters,
            &self.namespaces,
            &self.included_clusters,
            &self.included_namespaces,
        ]
    }
}

impl Collector for Metrics {
    fn desc(&self) -> Vec<&Desc> {
        self.parts().into_iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _alone = self.scraping.lock();
        let outcome = self.state.outcome();
        let inventory = outcome.inventory.unwrap_or_default();
        self.age.set(outcome.as_of.elapsed().as_secs_f64());
        self.clusters.set(inventory.clusters().count() as f64);
        self.namespaces.set(inventory.namespace_count() as f64);
        self.included_clusters.reset();
        self.included_namespaces.reset();
        for (name, scope) in outcome.scopes.iter() {
            self.included_clusters.with_label_values(&[name]).set(scope.included_clusters() as f64);
            self.included_namespaces
                .with_label_values(&[name])
                .set(scope.included_namespaces() as f64);
        }
        self.parts().into_iter().flat_map(Collector::collect).collect()
    }
}
