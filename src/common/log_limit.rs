//! Keeps a storm of failures from becoming a storm of logs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Lets one line through each second, and counts the rest.
#[derive(Debug, Default)]
pub(crate) struct LogLimit {
    quiet_until: AtomicU64,
    suppressed: AtomicU64,
}

impl LogLimit {
    const QUIET_NANOS: u64 = 1_000_000_000;

    /// If a line may be logged at this time, the number suppressed since the last.
    pub(crate) fn admit(&self, now_nanos: u64) -> Option<u64> {
        self.admit_first_of(1, now_nanos)
    }

    /// As [`Self::admit`], for the first of some lines that come at once.
    pub(crate) fn admit_first_of(&self, lines: u64, now_nanos: u64) -> Option<u64> {
        let extend = |until| (now_nanos >= until).then_some(now_nanos + Self::QUIET_NANOS);
        if self.quiet_until.fetch_update(Relaxed, Relaxed, extend).is_ok() {
            return Some(self.suppressed.swap(lines - 1, Relaxed));
        }
        self.suppressed.fetch_add(lines, Relaxed);
        None
    }
}

#[cfg(all(test, not(lanebus_loom)))]
mod tests {
    use super::*;

    #[test]
    fn one_line_passes_each_second_and_tells_how_many_did_not() {
        let limit = LogLimit::default();
        let millis = [0, 1, 999, 1000, 1500, 9000];
        let admitted = millis.map(|millis: u64| limit.admit(millis * 1_000_000));
        assert_eq!(admitted, [Some(0), None, None, Some(2), None, Some(1)]);
    }
}
