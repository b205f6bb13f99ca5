//! Retry schedules.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

/// A schedule of growing delays between attempts. It knows no clock.
///
/// ```
/// use lanebus::Backoff;
/// use std::time::Duration;
///
/// let backoff = Backoff::exponential(Duration::from_secs(5))
///     .factor(3.0)
///     .cap(Duration::from_secs(600));
/// let seconds: Vec<_> = backoff.delays().take(7).map(|delay| delay.as_secs()).collect();
/// assert_eq!(seconds, [5, 15, 45, 135, 405, 600, 600]);
/// ```
#[must_use]
#[derive(Debug, Clone, PartialEq)]
pub struct Backoff {
    initial: Duration,
    factor: f64,
    jitter: f64,
    cap: Duration,
}

impl Backoff {
    /// No delay is shorter, so that no setting makes a retry loop spin.
    const SHORTEST: Duration = Duration::from_millis(1);

    /// Starts at `initial`, with factor 2, no jitter and a cap of five minutes (or `initial`, if
    /// that is longer). No delay is ever under a millisecond.
    pub fn exponential(initial: Duration) -> Self {
        let initial = initial.max(Self::SHORTEST);
        Self { initial, factor: 2.0, jitter: 0.0, cap: initial.max(Duration::from_secs(300)) }
    }

    /// Multiplies each delay by `factor` to get the next. A factor under 1, or NaN, counts as 1,
    /// which keeps the delay constant. Infinity goes straight to the cap.
    pub fn factor(mut self, factor: f64) -> Self {
        self.factor = factor.max(1.0);
        self
    }

    /// Spreads each delay evenly over this fraction of itself to either side, never past the cap:
    /// with 0.1, ten seconds become nine to eleven, or nine to ten at the cap.
    ///
    /// A negative fraction, or NaN, counts as 0, and one over 1 as 1.
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.jitter = if fraction > 0.0 { fraction.min(1.0) } else { 0.0 };
        self
    }

    /// Sets the longest delay. It applies to the first delay too.
    pub fn cap(mut self, longest: Duration) -> Self {
        self.cap = longest.max(Self::SHORTEST);
        self
    }

    /// The delays, without end. Each call starts afresh and draws its own jitter.
    pub fn delays(&self) -> impl Iterator<Item = Duration> + Send + use<> {
        self.schedule()
    }

    pub(crate) fn schedule(&self) -> Schedule {
        Schedule { base: self.initial.min(self.cap), backoff: self.clone() }
    }

    fn scaled(&self, delay: Duration, by: f64) -> Duration {
        Duration::try_from_secs_f64(delay.as_secs_f64() * by)
            .unwrap_or(Duration::MAX)
            .clamp(Self::SHORTEST, self.cap)
    }

    fn jittered(&self, delay: Duration) -> Duration {
        if self.jitter == 0.0 {
            return delay;
        }
        // Narrow the range before drawing: clipping afterwards would pile delays up at the cap.
        let least = 1.0 - self.jitter;
        let most = (1.0 + self.jitter).min(self.cap.div_duration_f64(delay));
        self.scaled(delay, least + (most - least) * random_fraction())
    }
}

/// Keyed by the operating system, so that agents which start together do not draw alike.
pub(crate) fn random_bits() -> u64 {
    RandomState::new().hash_one(())
}

fn random_fraction() -> f64 {
    (random_bits() >> 11) as f64 / (1_u64 << 53) as f64
}

/// A position in a [`Backoff`].
#[derive(Debug)]
pub(crate) struct Schedule {
    backoff: Backoff,
    base: Duration,
}

impl Schedule {
    pub(crate) fn next_delay(&mut self) -> Duration {
        let base = self.base;
        self.base = self.backoff.scaled(base, self.backoff.factor);
        self.backoff.jittered(base)
    }
}

impl Iterator for Schedule {
    type Item = Duration;

    fn next(&mut self) -> Option<Duration> {
        Some(self.next_delay())
    }
}
