//! Why a ticker ticks, and why it stops.

use std::fmt;

use crate::error::HandlerError;

/// One run of a ticker's job.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tick {
    pub(super) reason: TickReason,
    pub(super) attempt: u32,
}

impl Tick {
    /// Why it fired.
    pub fn reason(&self) -> TickReason {
        self.reason
    }

    /// 1, plus the number of failures since the last success or resume.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }
}

/// Why a tick fired.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TickReason {
    /// The ticker has just started.
    Start,
    /// The time that the last tick returned has passed.
    Scheduled,
    /// It was asked for with [`trigger`](crate::RetryTicker::trigger).
    Triggered,
    /// The last tick failed, and its backoff has passed.
    Retry,
    /// The ticker was resumed.
    Resumed,
}

/// Why a ticker stopped.
#[non_exhaustive]
#[derive(Debug, Clone)]
pub enum StopReason {
    /// It was told to.
    Requested,
    /// A tick failed with this permanent error.
    Failed(HandlerError),
    /// The bus that it drove began to shut down.
    BusClosed,
    /// Its tokio runtime shut down.
    RuntimeGone,
}

impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Requested => f.write_str("it was told to stop"),
            Self::Failed(error) => write!(f, "a tick failed permanently: {error}"),
            Self::BusClosed => f.write_str("its bus shut down"),
            Self::RuntimeGone => f.write_str("its runtime shut down"),
        }
    }
}
