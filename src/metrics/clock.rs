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
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Clock {
    pub(crate) fn new() -> Self {
        let source = quanta::Clock::new();
        let scale = source.delta_as_nanos(0, 1 << 32);
        Self { source, scale }
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        // A call's duration steers its worker, and a model must be able to repeat a run.
        if cfg!(all(test, lanebus_loom)) {
            return Moment::default();
        }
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

/// Times one call after another. The end of one is the start of the next, which halves the readings.
pub(crate) struct Stopwatch {
    clock: Clock,
    started: Moment,
}

impl Stopwatch {
    pub(crate) fn new(clock: Clock) -> Self {
        let started = clock.now();
        Self { clock, started }
    }

    #[inline]
    pub(crate) fn started(&self) -> Moment {
        self.started
    }

    /// Keeps the time since the last call from being charged to the next.
    #[inline]
    pub(crate) fn restart(&mut self) {
        self.started = self.clock.now();
    }

    /// Restarts, and gives the nanoseconds since the last start.
    #[inline]
    pub(crate) fn lap(&mut self) -> u64 {
        let earlier = self.started;
        self.restart();
        self.clock.nanos_between(earlier, self.started)
    }
}
