//! One certificate's Prometheus series.

use std::time::SystemTime;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Gauge, IntCounterVec, Opts};

use super::certificate::Certificate;
use super::clock::since_epoch;

#[derive(Debug, Clone, Copy)]
pub(super) enum Outcome {
    Renewed,
    Loaded,
    Rejected,
    IssuerError,
    StoreError,
    TimedOut,
}

impl Outcome {
    const ALL: [Self; 6] = [
        Self::Renewed,
        Self::Loaded,
        Self::Rejected,
        Self::IssuerError,
        Self::StoreError,
        Self::TimedOut,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::Renewed => "renewed",
            Self::Loaded => "loaded",
            Self::Rejected => "rejected",
            Self::IssuerError => "issuer_error",
            Self::StoreError => "store_error",
            Self::TimedOut => "timeout",
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Metrics {
    not_before: Gauge,
    expiry: Gauge,
    next_renewal: Gauge,
    outcomes: IntCounterVec,
}

impl Metrics {
    pub(super) fn new(certificate: &str) -> prometheus::Result<Self> {
        let opts = |name, help| Opts::new(name, help).const_label("certificate", certificate);
        let gauge = |name, help| Gauge::with_opts(opts(name, help));
        let metrics = Self {
            not_before: gauge(
                "certs_not_before_timestamp_seconds",
                "When the certificate in use became valid; 0 if there is none.",
            )?,
            expiry: gauge(
                "certs_expiry_timestamp_seconds",
                "When the certificate in use expires; 0 if there is none.",
            )?,
            next_renewal: gauge(
                "certs_next_renewal_timestamp_seconds",
                "When the certificate is due for renewal; 0 if none is scheduled.",
            )?,
            outcomes: IntCounterVec::new(
                opts(
                    "certs_refresh_operations_total",
                    "Certificates taken into use and failures, by outcome.",
                ),
                &["outcome"],
            )?,
        };
        // A series that starts at its first failure would hide that failure from `increase`.
        for outcome in Outcome::ALL {
            metrics.outcomes.with_label_values(&[outcome.label()]);
        }
        Ok(metrics)
    }

    pub(super) fn count(&self, outcome: Outcome) {
        self.outcomes.with_label_values(&[outcome.label()]).inc();
    }

    pub(super) fn set_in_use(&self, certificate: &Certificate) {
        self.expiry.set(since_epoch(certificate.not_after()).as_secs_f64());
        self.not_before.set(since_epoch(certificate.not_before()).as_secs_f64());
    }

    pub(super) fn set_next_renewal(&self, due: Option<SystemTime>) {
        self.next_renewal.set(due.map_or(0.0, |due| since_epoch(due).as_secs_f64()));
    }

    fn parts(&self) -> [&dyn Collector; 4] {
        [&self.not_before, &self.expiry, &self.next_renewal, &self.outcomes]
    }
}

/// One collector, so that a registry takes all the series or none.
impl Collector for Metrics {
    fn desc(&self) -> Vec<&Desc> {
        self.parts().into_iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.parts().into_iter().flat_map(Collector::collect).collect()
    }
}
