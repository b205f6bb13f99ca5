//! A message that an import skips.

use std::error::Error;
use std::fmt;

use async_nats::Message;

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
