//! The wall clock, which tests can replace.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use x509_parser::time::ASN1Time;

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

/// Dates before 1970 count as 1970.
pub(super) fn system_time(time: ASN1Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or(0))
}
