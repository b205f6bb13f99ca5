//! What became of deliveries, and how long they took.

use std::fmt;

/// What became of one event for one consumer: the `operation` label of the consumer metrics.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operation {
    /// The handler returned `Ok`, or a stream's reader took the event.
    Success,
    /// The handler's last attempt returned an error.
    Error,
    /// The handler, or one of the consumer's filters, panicked.
    Panic,
    /// The handler's last attempt ran past its limit.
    Timeout,
    /// The overflow policy dropped the event.
    Dropped,
    /// The consumer was cancelled or lost its runtime, or shutdown could not wait for it.
    Abandoned,
    /// A newer event with the same key took its place.
    Coalesced,
    /// A filter turned it away.
    Filtered,
}

impl Operation {
    /// Every operation.
    pub const ALL: &'static [Self] = &[
        Self::Success,
        Self::Error,
        Self::Panic,
        Self::Timeout,
        Self::Dropped,
        Self::Abandoned,
        Self::Coalesced,
        Self::Filtered,
    ];

    /// Those that end a handler's call, and so have a duration. They come first in [`Self::ALL`].
    pub(crate) const TIMED: [Self; 4] = [Self::Success, Self::Error, Self::Panic, Self::Timeout];

    /// The value of the `operation` label.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Error => "error",
            Self::Panic => "panic",
            Self::Timeout => "timeout",
            Self::Dropped => "dropped",
            Self::Abandoned => "abandoned",
            Self::Coalesced => "coalesced",
            Self::Filtered => "filtered",
        }
    }

    /// Whether it is passed to the failure hook.
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Success | Self::Coalesced | Self::Filtered)
    }
}

/// Deliveries, counted by what became of them.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Counts([u64; Operation::ALL.len()]);

impl Counts {
    /// The deliveries that ended in `operation`.
    pub fn get(&self, operation: Operation) -> u64 {
        self.0[operation as usize]
    }

    /// All deliveries that have ended.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The deliveries that ended in an error, a panic or a timeout, or were dropped or abandoned.
    pub fn failed(&self) -> u64 {
        let failures = self.iter().filter(|(operation, _)| operation.is_failure());
        failures.map(|(_, count)| count).sum()
    }

    /// Each operation with its count.
    pub fn iter(&self) -> impl Iterator<Item = (Operation, u64)> + '_ {
        Operation::ALL.iter().copied().zip(self.0)
    }

    #[inline]
    pub(crate) fn add(&mut self, operation: Operation, deliveries: u64) {
        self.0[operation as usize] += deliveries;
    }
}

impl fmt::Debug for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

const MICROSECOND: u64 = 1_000;
const MILLISECOND: u64 = 1_000 * MICROSECOND;
const SECOND: u64 = 1_000 * MILLISECOND;

const BUCKET_BOUNDS: [u64; 11] = [
    10 * MICROSECOND,
    100 * MICROSECOND,
    MILLISECOND,
    5 * MILLISECOND,
    10 * MILLISECOND,
    50 * MILLISECOND,
    100 * MILLISECOND,
    500 * MILLISECOND,
    SECOND,
    5 * SECOND,
    30 * SECOND,
];

#[derive(Debug, Clone, Default)]
pub(crate) struct Histogram {
    /// Not cumulative. The last is for calls over every bound.
    buckets: [u64; BUCKET_BOUNDS.len() + 1],
    nanos: u128,
}

impl Histogram {
    /// The events of one call share its time equally.
    #[inline]
    fn observe(&mut self, events: u64, nanos: u64) {
        // From the front, since the calls for which this cost matters are the quick ones.
        let bucket = BUCKET_BOUNDS.iter().take_while(|&&bound| nanos / events > bound).count();
        self.buckets[bucket] += events;
        self.nanos += u128::from(nanos);
    }

    pub(crate) fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    pub(super) fn seconds(&self) -> f64 {
        self.nanos as f64 / SECOND as f64
    }

    /// Each finite bound, in seconds, with the calls that took no longer.
    pub(super) fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        BUCKET_BOUNDS.into_iter().zip(self.buckets).scan(0, |calls, (bound, count)| {
            *calls += count;
            Some((bound as f64 / SECOND as f64, *calls))
        })
    }
}

/// One consumer's books.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tally {
    counts: Counts,
    /// In the order of [`Operation::TIMED`].
    durations: [Histogram; Operation::TIMED.len()],
}

impl Tally {
    pub(crate) fn counts(&self) -> &Counts {
        &self.counts
    }

    pub(crate) fn durations(&self) -> &[Histogram; Operation::TIMED.len()] {
        &self.durations
    }

    /// For deliveries that ended with no call.
    pub(crate) fn count(&mut self, operation: Operation, deliveries: u64) {
        self.counts.add(operation, deliveries);
    }

    #[inline]
    pub(crate) fn record(&mut self, operation: Operation, events: u64, nanos: u64) {
        self.counts.add(operation, events);
        if let Some(histogram) = self.durations.get_mut(operation as usize) {
            histogram.observe(events, nanos);
        }
    }
}

#[cfg(all(test, not(lanebus_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_call_lands_in_the_first_bucket_whose_bound_it_does_not_pass() {
        let mut tally = Tally::default();
        for nanos in [0, MILLISECOND, MILLISECOND + 1, 31 * SECOND] {
            tally.record(Operation::Success, 1, nanos);
        }
        let histogram = &tally.durations[0];
        let calls: Vec<_> = histogram.cumulative().map(|(_, calls)| calls).collect();
        assert_eq!(calls, [1, 1, 2, 3, 3, 3, 3, 3, 3, 3, 3]);
        assert_eq!(histogram.count(), 4);
        assert_eq!(histogram.seconds(), 31.002000001);
    }

    #[test]
    fn operations_are_listed_in_the_order_that_indexes_them() {
        for (index, &operation) in Operation::ALL.iter().enumerate() {
            assert_eq!(operation as usize, index);
        }
        assert!(Operation::ALL.starts_with(&Operation::TIMED));
    }
}
