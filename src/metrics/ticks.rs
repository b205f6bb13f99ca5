//! A retry ticker's counts. They live here because a bus carries those of the tickers that drive it.

use std::time::{Duration, SystemTime};

use prometheus::core::Desc;
use prometheus::proto::{MetricFamily, MetricType};

use super::family::Metric;
use crate::error::Error;

/// How a tick ended: the `outcome` label of the ticker metrics.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TickOutcome {
    /// It returned the time until the next tick.
    Success,
    /// It returned an error.
    Error,
    /// It panicked.
    Panic,
    /// It ran past its limit.
    Timeout,
    /// No consumer answered a driven tick.
    NoReply,
    /// The ticker was paused or stopped once it had begun, perhaps before its job ran. This is not
    /// a failure.
    Cancelled,
}

impl TickOutcome {
    /// Every outcome.
    pub const ALL: &'static [Self] =
        &[Self::Success, Self::Error, Self::Panic, Self::Timeout, Self::NoReply, Self::Cancelled];

    /// The value of the `outcome` label.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Error => "error",
            Self::Panic => "panic",
            Self::Timeout => "timeout",
            Self::NoReply => "no_reply",
            Self::Cancelled => "cancelled",
        }
    }
}

/// What a ticker is doing.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TickerState {
    /// A tick is running.
    Ticking,
    /// The last tick succeeded, and the next is not yet due.
    Waiting,
    /// The last tick failed, and its retry is not yet due.
    BackingOff,
    /// It is paused.
    Paused,
    /// It will not tick again.
    Stopped,
}

/// A retry ticker at one moment.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub struct TickerSnapshot {
    /// The ticker's name.
    pub name: String,
    /// The topic that carries its ticks, if it drives a consumer.
    pub topic: Option<String>,
    /// What it is doing.
    pub state: TickerState,
    /// The time until its next tick, if one is scheduled.
    pub next_tick_in: Option<Duration>,
    /// Failed ticks since the last success.
    pub consecutive_failures: u64,
    /// When a tick last succeeded.
    pub last_success: Option<SystemTime>,
    ticks: [u64; TickOutcome::ALL.len()],
}

impl TickerSnapshot {
    pub(crate) fn new(name: String, topic: Option<String>) -> Self {
        Self {
            name,
            topic,
            state: TickerState::Waiting,
            next_tick_in: None,
            consecutive_failures: 0,
            last_success: None,
            ticks: Default::default(),
        }
    }

    /// How many ticks have ended in `outcome`.
    pub fn ticks(&self, outcome: TickOutcome) -> u64 {
        self.ticks[outcome as usize]
    }

    pub(crate) fn record(&mut self, outcome: TickOutcome) {
        self.ticks[outcome as usize] += 1;
        match outcome {
            TickOutcome::Success => {
                self.consecutive_failures = 0;
                self.last_success = Some(SystemTime::now());
            }
            TickOutcome::Cancelled => {}
            _ => self.consecutive_failures += 1,
        }
    }
}

static TICKS: Metric<2> = Metric {
    kind: MetricType::COUNTER,
    name: "pubsub_ticker_ticks_total",
    help: "Ticks, by how they ended.",
    labels: ["ticker", "outcome"],
};

static FAILURES: Metric<1> = Metric {
    kind: MetricType::GAUGE,
    name: "pubsub_ticker_consecutive_failures",
    help: "Failed ticks since the last success.",
    labels: ["ticker"],
};

static LAST_SUCCESS: Metric<1> = Metric {
    kind: MetricType::GAUGE,
    name: "pubsub_ticker_last_success_timestamp_seconds",
    help: "When a tick last succeeded, in Unix time; 0 if none has.",
    labels: ["ticker"],
};

pub(crate) fn ticker_descs(name: &str) -> Result<Vec<Desc>, Error> {
    Ok(vec![TICKS.desc("", &[name])?, FAILURES.desc("", &[name])?, LAST_SUCCESS.desc("", &[name])?])
}

pub(crate) fn ticker_families(prefix: &str, tickers: &[TickerSnapshot]) -> Vec<MetricFamily> {
    let mut ticks = TICKS.family(prefix);
    let mut failures = FAILURES.family(prefix);
    let mut last_success = LAST_SUCCESS.family(prefix);
    for ticker in tickers {
        for &outcome in TickOutcome::ALL {
            ticks.add([&ticker.name, outcome.as_str()], ticker.ticks(outcome) as f64);
        }
        failures.add([&ticker.name], ticker.consecutive_failures as f64);
        let unix_time =
            (ticker.last_success).and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        last_success.add([&ticker.name], unix_time.unwrap_or_default().as_secs_f64());
    }
    vec![ticks.finish(), failures.finish(), last_success.finish()]
}
