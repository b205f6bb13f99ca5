//! A link's counts, and its metrics.

use prometheus::core::Desc;
use prometheus::proto::{MetricFamily, MetricType};

use crate::error::Error;
use crate::metrics::Metric;

/// A link's counts at one moment.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LinkStats {
    /// Attempts begun, first ones included.
    pub attempts: u64,
    /// Attempts that are being sent, or wait for a reply.
    pub in_flight: usize,
    /// Attempts that got no reply within their timeout.
    pub timeouts: u64,
    /// Replies, errors included, that an attempt was waiting for.
    pub replies: u64,
    /// Ignored replies to attempts that had ended unanswered.
    pub stale_replies: u64,
    /// Ignored replies to one of the last 1,024 answered attempts. Older ones count as stale.
    pub duplicate_replies: u64,
    /// Ignored replies with an ID that this link never sent.
    pub unknown_replies: u64,
}

static ATTEMPTS: Metric<1> = Metric {
    kind: MetricType::COUNTER,
    name: "pubsub_link_attempts_total",
    help: "Attempts begun, first ones included.",
    labels: ["link"],
};

static TIMEOUTS: Metric<1> = Metric {
    kind: MetricType::COUNTER,
    name: "pubsub_link_timeouts_total",
    help: "Attempts that got no reply within their timeout.",
    labels: ["link"],
};

static IN_FLIGHT: Metric<1> = Metric {
    kind: MetricType::GAUGE,
    name: "pubsub_link_attempts_current",
    help: "Attempts that are being sent, or wait for a reply.",
    labels: ["link"],
};

static REPLIES: Metric<2> = Metric {
    kind: MetricType::COUNTER,
    name: "pubsub_link_replies_total",
    help: "Replies, by whether an attempt was waiting for them.",
    labels: ["link", "outcome"],
};

impl LinkStats {
    pub(super) fn descs(link: &str) -> Result<Vec<Desc>, Error> {
        let plain = [&ATTEMPTS, &TIMEOUTS, &IN_FLIGHT].map(|metric| metric.desc("", &[link]));
        plain.into_iter().chain([REPLIES.desc("", &[link])]).collect()
    }

    pub(super) fn families(&self, link: &str) -> Vec<MetricFamily> {
        let plain = [
            (&ATTEMPTS, self.attempts),
            (&TIMEOUTS, self.timeouts),
            (&IN_FLIGHT, self.in_flight as u64),
        ];
        let plain = plain.map(|(metric, value)| {
            let mut family = metric.family("");
            family.add([link], value as f64);
            family.finish()
        });
        let mut replies = REPLIES.family("");
        replies.add([link, "accepted"], self.replies as f64);
        replies.add([link, "stale"], self.stale_replies as f64);
        replies.add([link, "duplicate"], self.duplicate_replies as f64);
        replies.add([link, "unknown"], self.unknown_replies as f64);
        plain.into_iter().chain([replies.finish()]).collect()
    }
}
