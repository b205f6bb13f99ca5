//! The clock that times calls.

use std::time::Duration;

/// The processor's counter where that is reliable, else the system's monotonic clock. One reading
/// is the largest cost of a delivery, and the counter takes under half as long as `Instant`.
#[derive(Clone)]
pub(crate) struct Clock {
    source: quanta::Clock,
    /// Nanoseconds in 2³² ticks, so that converting is one multiplication.
    scale: u64,
}

/// A reading of a [`Clock`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Clock {
    pub(crate) fn new() -> Self {
        let source = quanta::Clock::new();
        let scale = source.delta_as_nanos(0, 1 << 32);
        Self { source, scale }
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        Moment(self.source.raw())
    }

    #[inline]
    pub(crate) fn nanos_between(&self, start: Moment, end: Moment) -> u64 {
        let ticks = end.0.saturating_sub(start.0);
        ((u128::from(ticks) * u128::from(self.scale)) >> 32) as u64
    }

    pub(crate) fn since(&self, start: Moment) -> Duration {
        Duration::from_nanos(self.nanos_between(start, self.now()))
    }
}
