//! A keeper's settings for when it works.

use std::time::Duration;

use crate::Backoff;

#[derive(Debug, Clone)]
pub(super) struct Schedule {
    pub(super) interval: Duration,
    pub(super) cooldown: Duration,
    pub(super) source_timeout: Duration,
    pub(super) source_backoff: Backoff,
}
