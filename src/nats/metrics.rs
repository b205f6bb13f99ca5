//! A bridge's Prometheus series.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use async_nats::Statistics;
use prometheus::{IntCounter, IntGauge, Registry};

use super::client_errors::ClientErrors;
use super::connection::Connection;
use crate::common::collector::{self, MetricSet};

#[derive(Clone)]
pub(super) struct ExportMetrics {
    sent: IntCounter,
    bytes: IntCounter,
    pub(super) failed: IntCounter,
    pub(super) unconfirmed: IntCounter,
    pub(super) retries: IntCounter,
    pub(super) duplicates: IntCounter,
}

impl ExportMetrics {
    pub(super) fn count_sent(&self, bytes: usize) {
        self.sent.inc();
        self.bytes.inc_by(bytes as u64);
    }
}

/// What became of a message that an import received.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Delivered,
    Echo,
    Invalid,
    Oversized,
    Dropped,
    Abandoned,
    Returned,
    Failed,
    Marker,
}

/// In the order of [`Outcome`].
const OUTCOMES: [&str; 9] = [
    "delivered",
    "echo",
    "invalid",
    "oversized",
    "dropped",
    "abandoned",
    "returned",
    "failed",
    "marker",
];

#[derive(Clone)]
pub(super) struct ImportMetrics {
    outcomes: [IntCounter; OUTCOMES.len()],
    bytes: IntCounter,
    pending: IntGauge,
    pub(super) redeliveries: IntCounter,
    pub(super) consumer_lost: IntGauge,
}

impl ImportMetrics {
    pub(super) fn count_received(&self, bytes: usize) {
        self.pending.inc();
        self.bytes.inc_by(bytes as u64);
    }

    pub(super) fn count(&self, outcome: Outcome, messages: usize) {
        self.outcomes[outcome as usize].inc_by(messages as u64);
        self.pending.sub(messages as i64);
    }

    /// Gives every message that has no outcome yet this one.
    pub(super) fn count_rest(&self, outcome: Outcome) {
        self.count(outcome, usize::try_from(self.pending.get()).unwrap_or(0));
    }
}

#[derive(Clone)]
pub(super) struct Metrics {
    bridge: String,
    routes: MetricSet,
    /// The counters of messages that can be lost at any time.
    losses: Vec<IntCounter>,
    /// The counters of lost messages that every report includes: those lost as the bus shuts down,
    /// and those denied, which is no passing fault.
    lasting_losses: Vec<IntCounter>,
    client_errors: ClientErrors,
    /// Weak, so that a registry does not keep the connection open.
    connection: Weak<Connection>,
    statistics: Arc<Statistics>,
}

impl Metrics {
    pub(super) fn new(
        bridge: &str,
        connection: &Arc<Connection>,
        client_errors: ClientErrors,
    ) -> Self {
        Self {
            bridge: bridge.to_owned(),
            routes: MetricSet::default(),
            losses: Vec::new(),
            lasting_losses: Vec::new(),
            client_errors,
            connection: Arc::downgrade(connection),
            statistics: connection.client.statistics(),
        }
    }

    pub(super) fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        let metrics = self.clone();
        collector::register(registry, move || metrics.read()).map(drop)
    }

    fn read(&self) -> MetricSet {
        let (mut all, labels) = (self.routes.clone(), [("bridge", &*self.bridge)]);
        let mut series = all.labelled(&labels);
        let is_open = self.connection.upgrade().is_some_and(|connection| connection.is_open());
        series.int_gauge("nats_connected", "1 while the client is connected.").set(is_open.into());
        let reconnects = self.statistics.connects.load(Relaxed).saturating_sub(1);
        series
            .counter("nats_reconnects_total", "Connections made after the first.")
            .inc_by(reconnects);
        let [denied, slow_consumer, other] = series.counters(
            "nats_client_errors_total",
            "Errors that the client reported, by kind.",
            "kind",
            ["denied", "slow_consumer", "other"],
        );
        let totals = self.client_errors.totals();
        denied.inc_by(totals.denied);
        slow_consumer.inc_by(totals.slow_consumer);
        other.inc_by(totals.other);
        all
    }

    /// If each event `is_sent_once`, one that is denied is lost, and nobody else is told.
    pub(super) fn add_export(
        &mut self,
        topic: &str,
        subject: &str,
        is_sent_once: bool,
    ) -> ExportMetrics {
        let labels = &[("bridge", &*self.bridge), ("topic", topic), ("subject", subject)];
        let mut series = self.routes.labelled(labels);
        let [sent, failed] = series.counters(
            "nats_export_messages_total",
            "Events exported, by outcome.",
            "outcome",
            ["sent", "failed"],
        );
        let metrics = ExportMetrics {
            sent,
            failed,
            bytes: series.counter("nats_export_bytes_total", "Payload bytes sent."),
            unconfirmed: series.counter(
                "nats_export_unconfirmed_total",
                "Core messages that were sent, but may not have reached the server.",
            ),
            retries: series
                .counter("nats_export_retries_total", "Messages sent to a stream again."),
            duplicates: series
                .counter("nats_export_duplicates_total", "Retries that the stream already had."),
        };
        self.losses.push(metrics.unconfirmed.clone());
        let denied = series
            .counter("nats_export_denied_total", "Messages that the server's permissions denied.");
        self.lasting_losses.extend(is_sent_once.then(|| denied.clone()));
        self.client_errors.count_denials(subject, denied);
        metrics
    }

    pub(super) fn add_import(&mut self, topic: &str, subject: &str) -> ImportMetrics {
        let labels = &[("bridge", &*self.bridge), ("topic", topic), ("subject", subject)];
        let mut series = self.routes.labelled(labels);
        let metrics = ImportMetrics {
            outcomes: series.counters(
                "nats_import_messages_total",
                "Messages received, by outcome.",
                "outcome",
                OUTCOMES,
            ),
            bytes: series.counter("nats_import_bytes_total", "Payload bytes received."),
            pending: series.int_gauge(
                "nats_import_pending_current",
                "Messages received that have no outcome yet.",
            ),
            redeliveries: series.counter(
                "nats_import_redeliveries_total",
                "Messages that the server had delivered before.",
            ),
            consumer_lost: series.int_gauge(
                "nats_import_consumer_lost",
                "1 while a JetStream import has no consumer that answers it.",
            ),
        };
        let counter = |outcome| metrics.outcomes[outcome as usize].clone();
        self.losses.push(counter(Outcome::Dropped));
        self.lasting_losses.push(counter(Outcome::Abandoned));
        metrics
    }

    /// Unconfirmed exports and dropped imports so far.
    pub(super) fn losses(&self) -> u64 {
        self.losses.iter().map(IntCounter::get).sum()
    }

    pub(super) fn lasting_losses(&self) -> u64 {
        self.lasting_losses.iter().map(IntCounter::get).sum()
    }
}
