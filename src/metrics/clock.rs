//! The clock that times calls.

use std::ops::AddAssign;
use std::time::Duration;

use super::counts::BRIEF_NANOS;
use crate::sync::{Mutex, MutexGuard};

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

/// The difference between two readings.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Ticks(u64);

#[derive(Clone, Copy)]
pub(crate) struct Lap {
    pub(crate) time: Ticks,
    pub(crate) end: Moment,
}

impl Moment {
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Ticks {
        Ticks(self.0.saturating_sub(earlier.0))
    }
}

impl AddAssign for Ticks {
    #[inline]
    fn add_assign(&mut self, more: Self) {
        self.0 += more.0;
    }
}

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
        self.nanos(end.since(start))
    }

    #[inline]
    pub(crate) fn nanos(&self, ticks: Ticks) -> u64 {
        ((u128::from(ticks.0) * u128::from(self.scale)) >> 32) as u64
    }

    pub(crate) fn since(&self, start: Moment) -> Duration {
        Duration::from_nanos(self.nanos_between(start, self.now()))
    }
}

/// Times one call after another. The end of one is the start of the next, which halves the readings.
pub(crate) struct Stopwatch {
    clock: Clock,
    started: Moment,
    longest_brief: Ticks,
}

impl Stopwatch {
    pub(crate) fn new(clock: Clock) -> Self {
        let started = clock.now();
        let longest_brief = Ticks((BRIEF_NANOS << 32) / clock.scale.max(1));
        Self { clock, started, longest_brief }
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
        self.nanos_since(earlier)
    }

    /// If the time since the last start belongs in a histogram's first bucket, offers it to
    /// `record`. Restarts from its end, and is true, if that is.
    #[inline(always)]
    pub(crate) fn lap_if_brief(&mut self, record: impl FnOnce(Lap) -> bool) -> bool {
        let end = self.clock.now();
        let time = Ticks(end.0.wrapping_sub(self.started.0));
        let recorded = time <= self.longest_brief && record(Lap { time, end });
        if recorded {
            self.started = end;
        }
        recorded
    }

    /// The time from `earlier` to the last start, which takes no reading.
    #[inline(always)]
    pub(crate) fn nanos_since(&self, earlier: Moment) -> u64 {
        self.clock.nanos_between(earlier, self.started)
    }

    /// Takes a lock, and charges no call for any wait.
    #[inline(always)]
    pub(crate) fn lock<'a, T>(&mut self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        mutex.try_lock().unwrap_or_else(|| self.wait_for(mutex))
    }

    #[cold]
    fn wait_for<'a, T>(&mut self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        let guard = mutex.lock();
        self.restart();
        guard
    }
}
