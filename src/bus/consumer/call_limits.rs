//! How long an attempt may take, and how often a call is tried.

use std::time::Duration;

use crate::backoff::Backoff;

#[derive(Clone, Default)]
pub(super) struct CallLimits {
    /// The attempts, the first included, and the waits between them.
    pub(super) retry: Option<(u32, Backoff)>,
    pub(super) timeout: Option<Duration>,
}

impl CallLimits {
    /// Why they cannot work for any handler, if they cannot.
    pub(super) fn fault(&self) -> Option<&'static str> {
        if self.timeout == Some(Duration::ZERO) {
            Some("a `timeout` of zero leaves no time for a call; give a longer one")
        } else if matches!(self.retry, Some((0, _))) {
            Some("`retry` counts the first call among its attempts; give at least 1")
        } else {
            None
        }
    }
}
