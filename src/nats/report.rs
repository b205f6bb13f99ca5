//! How a bridge makes its troubles known.

use std::error::Error;
use std::fmt;
use std::time::{Duration, Instant};

use async_nats::Message;
use parking_lot::Mutex;

pub(super) type SkipHook = dyn Fn(&Skipped<'_>) + Send + Sync;

/// A message that an import could not turn into an event, as passed to
/// [`on_skipped`](super::BridgeBuilder::on_skipped).
pub struct Skipped<'a> {
    pub(super) topic: &'a str,
    pub(super) message: &'a Message,
    pub(super) error: &'a (dyn Error + Send + Sync + 'static),
}

impl Skipped<'_> {
    /// The name of the topic that it was meant for.
    pub fn topic(&self) -> &str {
        self.topic
    }

    /// The subject that it was sent to.
    pub fn subject(&self) -> &str {
        &self.message.subject
    }

    /// Its payload.
    pub fn payload(&self) -> &[u8] {
        &self.message.payload
    }

    /// The codec's error, or one that says what else was wrong.
    pub fn error(&self) -> &(dyn Error + Send + Sync + 'static) {
        self.error
    }
}

impl fmt::Debug for Skipped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Skipped")
            .field("topic", &self.topic)
            .field("subject", &self.subject())
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}

/// A route's warnings: each of them at most once a second, so that a run of one hides no other.
pub(super) struct Log {
    topic: String,
    subject: String,
    recent: Mutex<Vec<Recent>>,
}

struct Recent {
    warning: &'static str,
    quiet_until: Instant,
    suppressed: u64,
}

impl Log {
    pub(super) fn new(topic: &str, subject: &str) -> Self {
        Self { topic: topic.to_owned(), subject: subject.to_owned(), recent: Mutex::default() }
    }

    pub(super) fn warn(&self, warning: &'static str, cause: impl fmt::Display) {
        if let Some(suppressed) = self.admit(warning, Instant::now()) {
            let Self { topic, subject, .. } = self;
            tracing::warn!(topic, subject, cause = cause.to_string(), suppressed, "{warning}");
        }
    }

    /// If the warning may be logged now, the number suppressed since the last.
    fn admit(&self, warning: &'static str, now: Instant) -> Option<u64> {
        let mut recent = self.recent.lock();
        let quiet_until = now + Duration::from_secs(1);
        let fresh = Recent { warning, quiet_until, suppressed: 0 };
        match recent.iter_mut().find(|last| last.warning == warning) {
            Some(last) if now < last.quiet_until => {
                last.suppressed += 1;
                None
            }
            Some(last) => Some(std::mem::replace(last, fresh).suppressed),
            None => {
                recent.push(fresh);
                Some(0)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_warning_passes_once_a_second() {
        let (log, start) = (Log::new("topic", "subject"), Instant::now());
        let admitted = [("a", 0), ("a", 10), ("b", 20), ("a", 999), ("a", 1000)]
            .map(|(warning, millis)| log.admit(warning, start + Duration::from_millis(millis)));
        assert_eq!(admitted, [Some(0), None, Some(0), None, Some(2)]);
    }
}
