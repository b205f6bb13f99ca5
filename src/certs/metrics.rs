//! One certificate's Prometheus series.

use std::time::SystemTime;

use prometheus::core::Desc;
use prometheus::{Gauge, IntCounter, IntGauge, Registry};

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
    chain_expiry: Gauge,
    ca_not_before: Gauge,
    ca_expiry: Gauge,
    stored_expiry: Gauge,
    save_failures: IntGauge,
    rollover: Gauge,
    unpinned_cas: IntGauge,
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
            chain_expiry: series.gauge("certs_chain_expiry_timestamp_seconds", "The earliest end among the certificate in use, its intermediates and its root; 0 if there is none."),
            ca_not_before: series.gauge("certs_ca_not_before_timestamp_seconds", "When the first of its intermediates and root to end became valid; 0 if none is known."),
            ca_expiry: series.gauge("certs_ca_expiry_timestamp_seconds", "The earliest end among its intermediates and its root; 0 if none is known."),
            stored_expiry: series.gauge("certs_stored_expiry_timestamp_seconds", "The end of the stored chain while that is not the one in use; otherwise 0."),
            save_failures: series.int_gauge("certs_save_consecutive_failures", "Failed saves since the store last held the certificate in use."),
            rollover: series.gauge("certs_ca_rollover_timestamp_seconds", "When the issuer will begin to sign with a new root; 0 if it has announced none."),
            unpinned_cas: series.int_gauge("certs_unpinned_cas_current", "Roots that the issuer has announced, and that are not among the pinned CAs."),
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
        self.chain_expiry.set(timestamp(Some(certificate.chain_not_after())));
        let ca = certificate.first_ca_to_end();
        self.ca_not_before.set(timestamp(ca.map(|ca| ca.start)));
        self.ca_expiry.set(timestamp(ca.map(|ca| ca.end)));
    }

    /// `None` if it is the one in use, or there is none.
    pub(super) fn set_stored(&self, certificate: Option<&Certificate>) {
        self.stored_expiry.set(timestamp(certificate.map(Certificate::chain_not_after)));
    }

    pub(super) fn count_failed_save(&self) {
        self.save_failures.inc();
    }

    pub(super) fn has_failed_saves(&self) -> bool {
        self.save_failures.get() > 0
    }

    pub(super) fn clear_failed_saves(&self) {
        self.save_failures.set(0);
    }

    pub(super) fn set_rollover(&self, signs_at: Option<SystemTime>, unpinned_cas: usize) {
        self.rollover.set(timestamp(signs_at));
        self.unpinned_cas.set(unpinned_cas.try_into().unwrap_or(i64::MAX));
    }

    pub(super) fn set_next_renewal(&self, due: Option<SystemTime>) {
        self.next_renewal.set(timestamp(due));
    }
}

fn timestamp(time: Option<SystemTime>) -> f64 {
    time.map_or(0.0, |time| since_epoch(time).as_secs_f64())
}
