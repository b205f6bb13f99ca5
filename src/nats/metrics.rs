//! A bridge's Prometheus series.
//!
//! Each is a metric of its own with constant labels: the `prometheus` crate's label vectors would
//! merge the label sets `("ab", "c")` and `("a", "bc")`.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use async_nats::Statistics;
use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntGauge, Opts};

use super::connection::Connection;

const WELL_FORMED: &str = "the names of metrics and labels are constants";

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
}

/// In the order of [`Outcome`].
const OUTCOMES: [&str; 8] =
    ["delivered", "echo", "invalid", "oversized", "dropped", "abandoned", "returned", "failed"];

#[derive(Clone)]
pub(super) struct ImportMetrics {
    outcomes: [IntCounter; OUTCOMES.len()],
    bytes: IntCounter,
    pending: IntGauge,
    pub(super) redeliveries: IntCounter,
}

impl ImportMetrics {
    pub(super) fn count_arrival(&self, bytes: usize) {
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

/// One collector, so that a registry takes all the series or none.
#[derive(Clone)]
pub(super) struct Metrics {
    bridge: String,
    series: Vec<Arc<dyn Collector>>,
    /// The counters of messages that can be lost at any time.
    losses: Vec<IntCounter>,
    /// The counters of messages that can be lost only as the bus shuts down.
    abandoned: Vec<IntCounter>,
    connected: IntGauge,
    reconnects: Arc<Mutex<IntCounter>>,
    /// Weak, so that a registry does not keep the connection open.
    connection: Weak<Connection>,
    statistics: Arc<Statistics>,
}

impl Metrics {
    pub(super) fn new(bridge: &str, connection: &Arc<Connection>) -> Self {
        let mut series = Vec::new();
        let mut maker = Maker { series: &mut series, labels: &[("bridge", bridge)] };
        let connected = maker.gauge("nats_connected", "1 while the client is connected.");
        let reconnects =
            maker.counter("nats_reconnects_total", "Connections made after the first.");
        Self {
            bridge: bridge.to_owned(),
            series,
            losses: Vec::new(),
            abandoned: Vec::new(),
            connected,
            reconnects: Arc::new(Mutex::new(reconnects)),
            connection: Arc::downgrade(connection),
            statistics: connection.client.statistics(),
        }
    }

    pub(super) fn add_export(&mut self, topic: &str, subject: &str) -> ExportMetrics {
        let labels = &[("bridge", &*self.bridge), ("topic", topic), ("subject", subject)];
        let mut maker = Maker { series: &mut self.series, labels };
        let [sent, failed] = maker.outcomes(
            "nats_export_messages_total",
            "Events exported, by outcome.",
            ["sent", "failed"],
        );
        let metrics = ExportMetrics {
            sent,
            failed,
            bytes: maker.counter("nats_export_bytes_total", "Payload bytes sent."),
            unconfirmed: maker.counter(
                "nats_export_unconfirmed_total",
                "Core messages that were sent, but may not have reached the server.",
            ),
            retries: maker.counter("nats_export_retries_total", "Messages sent to a stream again."),
            duplicates: maker
                .counter("nats_export_duplicates_total", "Retries that the stream already had."),
        };
        self.losses.push(metrics.unconfirmed.clone());
        metrics
    }

    pub(super) fn add_import(&mut self, topic: &str, subject: &str) -> ImportMetrics {
        let labels = &[("bridge", &*self.bridge), ("topic", topic), ("subject", subject)];
        let mut maker = Maker { series: &mut self.series, labels };
        let metrics = ImportMetrics {
            outcomes: maker.outcomes(
                "nats_import_messages_total",
                "Messages received, by outcome.",
                OUTCOMES,
            ),
            bytes: maker.counter("nats_import_bytes_total", "Payload bytes received."),
            pending: maker.gauge(
                "nats_import_pending_current",
                "Messages received that have no outcome yet.",
            ),
            redeliveries: maker.counter(
                "nats_import_redeliveries_total",
                "Messages that the server had delivered before.",
            ),
        };
        let counter = |outcome| metrics.outcomes[outcome as usize].clone();
        self.losses.push(counter(Outcome::Dropped));
        self.abandoned.push(counter(Outcome::Abandoned));
        metrics
    }

    /// Unconfirmed exports and dropped imports so far.
    pub(super) fn losses(&self) -> u64 {
        self.losses.iter().map(IntCounter::get).sum()
    }

    pub(super) fn abandoned(&self) -> u64 {
        self.abandoned.iter().map(IntCounter::get).sum()
    }
}

impl Collector for Metrics {
    fn desc(&self) -> Vec<&Desc> {
        self.series.iter().flat_map(|series| series.desc()).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let connection = self.connection.upgrade();
        self.connected.set(connection.is_some_and(|connection| connection.is_open()).into());
        // Locked, so that two scrapes do not both add the difference.
        let reconnects = self.reconnects.lock();
        let connects = self.statistics.connects.load(Relaxed);
        reconnects.inc_by(connects.saturating_sub(1 + reconnects.get()));
        self.series.iter().flat_map(|series| series.collect()).collect()
    }
}

/// Makes series that share their labels.
struct Maker<'a> {
    series: &'a mut Vec<Arc<dyn Collector>>,
    labels: &'a [(&'a str, &'a str)],
}

impl Maker<'_> {
    fn counter(&mut self, name: &str, help: &str) -> IntCounter {
        self.keep(IntCounter::with_opts(self.opts(name, help)))
    }

    fn gauge(&mut self, name: &str, help: &str) -> IntGauge {
        self.keep(IntGauge::with_opts(self.opts(name, help)))
    }

    fn outcomes<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        outcomes: [&str; N],
    ) -> [IntCounter; N] {
        outcomes.map(|outcome| {
            self.keep(IntCounter::with_opts(self.opts(name, help).const_label("outcome", outcome)))
        })
    }

    fn opts(&self, name: &str, help: &str) -> Opts {
        let label = |opts: Opts, &(name, value): &(&str, &str)| opts.const_label(name, value);
        self.labels.iter().fold(Opts::new(name, help), label)
    }

    fn keep<S: Collector + Clone + 'static>(&mut self, series: prometheus::Result<S>) -> S {
        let series = series.expect(WELL_FORMED);
        self.series.push(Arc::new(series.clone()));
        series
    }
}
