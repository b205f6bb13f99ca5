//! A store's Prometheus metrics, read from it at each scrape.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use prometheus::Registry;
use prometheus::core::{Collector, Desc};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use super::error::{Error, ErrorKind};
use super::probe::ProbeCounts;
use super::store::{Shared, Store};

impl Store {
    /// Adds the `pull_secrets_…` metrics to the registry. No label holds a name from a cluster.
    ///
    /// # Errors
    ///
    /// If the registry already has a store's metrics.
    pub fn register_metrics(&self, registry: &Registry) -> Result<(), Error> {
        let refused = |error: prometheus::Error| {
            let message = format!(
                "the registry refused the store's metrics: {error}; a registry takes one store, once"
            );
            Error::new(ErrorKind::Metrics, message)
        };
        let descs: Result<_, _> = families(&self.shared).iter().map(Family::describe).collect();
        let collector =
            StoreCollector { store: Arc::downgrade(&self.shared), descs: descs.map_err(refused)? };
        registry.register(Box::new(collector)).map_err(refused)
    }
}

struct StoreCollector {
    /// Weak, so that a registry does not keep passwords in memory.
    store: Weak<Shared>,
    descs: Vec<Desc>,
}

impl Collector for StoreCollector {
    fn desc(&self) -> Vec<&Desc> {
        self.descs.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.store
            .upgrade()
            .iter()
            .flat_map(|store| families(store))
            .map(|family| family.encode())
            .collect()
    }
}

struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    label: Option<&'static str>,
    /// The label's value, if there is a label, and the sample.
    samples: Vec<(&'static str, f64)>,
}

fn families(store: &Shared) -> [Family; 6] {
    let state = store.state.read();
    let (entries, errors) = state.secrets().fold((0, 0), |(entries, errors), secret| {
        (entries + secret.entries.len(), errors + secret.errors().len())
    });
    let resyncs = state.clusters().filter(|cluster| cluster.is_resyncing()).count();
    let no_probes = ProbeCounts::default();
    let probes = store.tls.probe.as_ref().map_or(&no_probes, |probe| &probe.counts);
    let read = |count: &AtomicU64| count.load(Ordering::Relaxed) as f64;
    [
        Family {
            name: "pull_secrets_integrations_current",
            help: "Registry integrations in the store.",
            kind: MetricType::GAUGE,
            label: Some("source"),
            samples: vec![("secret", entries as f64), ("manual", state.manual().count() as f64)],
        },
        Family {
            name: "pull_secrets_refused_current",
            help: "Entries and whole bodies of the stored secrets that could not be read.",
            kind: MetricType::GAUGE,
            label: None,
            samples: vec![("", errors as f64)],
        },
        Family {
            name: "pull_secrets_resyncs_current",
            help: "Clusters whose resync has started and not finished.",
            kind: MetricType::GAUGE,
            label: None,
            samples: vec![("", resyncs as f64)],
        },
        Family {
            name: "pull_secrets_lookups_total",
            help: "Lookups, by whether they found credentials.",
            kind: MetricType::COUNTER,
            label: Some("result"),
            samples: vec![
                ("matched", read(&store.lookups_matched)),
                ("unmatched", read(&store.lookups_unmatched)),
            ],
        },
        Family {
            name: "pull_secrets_reprocess_requests_total",
            help: "Requests to reprocess that changes gave rise to.",
            kind: MetricType::COUNTER,
            label: None,
            samples: vec![("", read(&store.reprocess_requests))],
        },
        Family {
            name: "pull_secrets_tls_probes_total",
            help: "TLS probes that ended, by result. Answers from the cache are not counted.",
            kind: MetricType::COUNTER,
            label: Some("result"),
            samples: vec![
                ("tls", read(&probes.tls)),
                ("plaintext", read(&probes.plaintext)),
                ("error", read(&probes.error)),
                ("timeout", read(&probes.timeout)),
            ],
        },
    ]
}

impl Family {
    fn describe(&self) -> Result<Desc, prometheus::Error> {
        let labels = self.label.into_iter().map(str::to_owned).collect();
        Desc::new(self.name.to_owned(), self.help.to_owned(), labels, HashMap::new())
    }

    fn encode(&self) -> MetricFamily {
        let mut family = MetricFamily::default();
        family.set_name(self.name.to_owned());
        family.set_help(self.help.to_owned());
        family.set_field_type(self.kind);
        family.set_metric(
            self.samples.iter().map(|&(label, value)| self.sample(label, value)).collect(),
        );
        family
    }

    fn sample(&self, label_value: &str, value: f64) -> Metric {
        let mut metric = Metric::default();
        if let Some(name) = self.label {
            let mut label = LabelPair::default();
            label.set_name(name.to_owned());
            label.set_value(label_value.to_owned());
            metric.set_label(vec![label]);
        }
        if self.kind == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        metric
    }
}
