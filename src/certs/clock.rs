//! The wall clock, which tests can replace.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

#[derive(Clone)]
pub(super) struct Clock(Arc<dyn Fn() -> SystemTime + Send + Sync>);

impl Clock {
    pub(super) fn new(now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    pub(super) fn system() -> Self {
        Self::new(SystemTime::now)
    }

    pub(super) fn now(&self) -> SystemTime {
        (self.0)()
    }
}

/// Zero if `to` is not after `from`.
pub(super) fn between(from: SystemTime, to: SystemTime) -> Duration {
    to.duration_since(from).unwrap_or_default()
}

pub(super) fn since_epoch(time: SystemTime) -> Duration {
    between(SystemTime::UNIX_EPOCH, time)
}
