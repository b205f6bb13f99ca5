//! Whether a bus is healthy.

use std::fmt;
use std::time::Duration;

use super::blame;
use crate::snapshot::{BusState, Snapshot};

/// Why it is not. It names nothing on the bus, because `/healthz` needs no token.
#[derive(Debug, Clone, Copy)]
pub(super) enum Problem {
    Draining,
    Stopped,
    LongCall { age: Duration, limit: Duration },
}

pub(super) fn check(snapshot: &Snapshot, limit: Duration) -> Result<(), Problem> {
    match snapshot.state {
        BusState::Running => {}
        BusState::Draining => return Err(Problem::Draining),
        BusState::Stopped => return Err(Problem::Stopped),
    }
    blame::stuck_for(snapshot, limit).map_or(Ok(()), |age| Err(Problem::LongCall { age, limit }))
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Draining => f.write_str("the bus is shutting down"),
            Self::Stopped => f.write_str("the bus has shut down"),
            Self::LongCall { age, limit } => {
                write!(f, "a call has run for {age:.1?}, past the limit of {limit:?}")
            }
        }
    }
}
