//! Why a publish was refused.

use std::fmt;

/// A publish that did not happen: no consumer has seen the event, and this holds it.
#[derive(Clone, PartialEq, Eq)]
pub struct PublishError<T> {
    kind: PublishErrorKind,
    event: T,
}

/// What sort of [`PublishError`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PublishErrorKind {
    /// The bus is shutting down or has shut down.
    Closed,
    /// A queue had no room, and the publish would not wait.
    Full,
    /// No room came within the limit.
    TimedOut,
    /// A runaway loop of handlers, or millions of events, have put a queue far over its capacity, and
    /// waiting would be a deadlock.
    WouldDeadlock,
}

impl<T> PublishError<T> {
    pub(super) fn new(kind: PublishErrorKind, event: T) -> Self {
        Self { kind, event }
    }

    /// Why the publish was refused.
    pub fn kind(&self) -> PublishErrorKind {
        self.kind
    }

    /// The event that was not published.
    pub fn into_event(self) -> T {
        self.event
    }
}

impl<T> fmt::Debug for PublishError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PublishError").field(&self.kind).finish()
    }
}

impl<T> fmt::Display for PublishError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            PublishErrorKind::Closed => "the bus has been shut down",
            PublishErrorKind::Full => "a queue of the topic is full",
            PublishErrorKind::TimedOut => "timed out waiting for room in a queue of the topic",
            PublishErrorKind::WouldDeadlock => {
                "handlers or a hook have put a queue too far over its capacity; look for a loop in \
                 which each event leads to more than one, or for a consumer that is stuck"
            }
        })
    }
}

impl<T> std::error::Error for PublishError<T> {}
