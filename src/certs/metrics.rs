//! One certificate's Prometheus series.

use std::time::SystemTime;

use prometheus::core::Desc;
use prometheus::{Gauge, IntCounter, Registry};

use super::certificate::Certificate;
use super::clock::since_epoch;
use crate::common::collector::{self, MetricSet};

#[derive(Debug, Clone, Copy)]
pub(super) enum Outcome {
    Renewed,
    Loaded,
    Rejected,
    IssuerError,
    StoreError,
    TimedOut,
}

/// In the order of [`Outcome`].
const OUTCOMES: [&str; 6] =
    ["renewed", "loaded", "rejected", "issuer_error", "store_error", "timeout"];

#[derive(Debug)]
pub(super) struct Metrics {
    not_before: Gauge,
    expiry: Gauge,
    next_renewal: Gauge,
    outcomes: [IntCounter; OUTCOMES.len()],
    all: MetricSet,
}

impl Metrics {
    pub(super) fn new(certificate: &str) -> Self {
        let (mut all, labels) = (MetricSet::default(), [("certificate", certificate)]);
        let mut series = all.labelled(&labels);
        Self {
            not_before: series.gauge(
                "certs_not_before_timestamp_seconds",
                "When the certificate in use became valid; 0 if there is none.",
            ),
            expiry: series.gauge(
                "certs_expiry_timestamp_seconds",
                "When the certificate in use expires; 0 if there is none.",
            ),
            next_renewal: series.gauge(
                "certs_next_renewal_timestamp_seconds",
                "When the certificate is due for renewal; 0 if none is scheduled.",
            ),
            outcomes: series.counters(
                "certs_refresh_operations_total",
                "Certificates taken into use and failures, by outcome.",
                "outcome",
                OUTCOMES,
            ),
            all,
        }
    }

    pub(super) fn register(&self, registry: &Registry) -> prometheus::Result<Vec<Desc>> {
        let all = self.all.clone();
        collector::register(registry, move || all.clone())
    }

    pub(super) fn count(&self, outcome: Outcome) {
        self.outcomes[outcome as usize].inc();
    }

    pub(super) fn set_in_use(&self, certificate: &Certificate) {
        self.expiry.set(since_epoch(certificate.not_after()).as_secs_f64());
        self.not_before.set(since_epoch(certificate.not_before()).as_secs_f64());
    }

    pub(super) fn set_next_renewal(&self, due: Option<SystemTime>) {
        self.next_renewal.set(due.map_or(0.0, |due| since_epoch(due).as_secs_f64()));
    }
}
