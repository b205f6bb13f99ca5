//! A route's warnings.

use std::collections::HashMap;
use std::fmt;
use std::time::Instant;

use parking_lot::Mutex;

use crate::common::log_limit::LogLimit;

/// Each warning has a limit of its own, so that a run of one hides no other.
pub(super) struct Log {
    topic: String,
    subject: String,
    began: Instant,
    limits: Mutex<HashMap<&'static str, LogLimit>>,
}

impl Log {
    pub(super) fn new(topic: &str, subject: &str) -> Self {
        let (topic, subject) = (topic.to_owned(), subject.to_owned());
        Self { topic, subject, began: Instant::now(), limits: Mutex::default() }
    }

    pub(super) fn warn(&self, warning: &'static str, cause: impl fmt::Display) {
        if let Some(suppressed) = self.admit(warning, self.began.elapsed().as_nanos() as u64) {
            let Self { topic, subject, .. } = self;
            tracing::warn!(topic, subject, cause = cause.to_string(), suppressed, "{warning}");
        }
    }

    fn admit(&self, warning: &'static str, now_nanos: u64) -> Option<u64> {
        self.limits.lock().entry(warning).or_default().admit(now_nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_warning_passes_once_a_second() {
        let log = Log::new("topic", "subject");
        let admitted = [("a", 0), ("a", 10), ("b", 20), ("a", 999), ("a", 1000)]
            .map(|(warning, millis)| log.admit(warning, millis * 1_000_000));
        assert_eq!(admitted, [Some(0), None, Some(0), None, Some(2)]);
    }
}
