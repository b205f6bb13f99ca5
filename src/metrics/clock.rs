//! The clock that times calls.

use std::time::Duration;

/// The processor's counter where that is reliable, else the system's monotonic clock. One reading
/// is the largest cost of a delivery, and the counter takes under half as long as `Instant`.
#[derive(Clone)]
pub(crate) struct Clock(quanta::Clock);

/// A reading of a [`Clock`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Clock {
    pub(crate) fn new() -> Self {
        Self(quanta::Clock::new())
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        Moment(self.0.raw())
    }

    #[inline]
    pub(crate) fn nanos_between(&self, start: Moment, end: Moment) -> u64 {
        self.0.delta_as_nanos(start.0, end.0)
    }

    pub(crate) fn since(&self, start: Moment) -> Duration {
        Duration::from_nanos(self.nanos_between(start, self.now()))
    }
}
