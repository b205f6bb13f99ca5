//! How a delivery, or an attempt at one, ended.

use std::time::Duration;

use crate::error::HandlerError;
use crate::metrics::Operation;

pub(crate) enum Outcome {
    Success,
    Filtered,
    Error(HandlerError),
    Panic(HandlerError),
    Timeout(HandlerError),
    /// With the last attempt's error, if it was given up between attempts.
    Abandoned(Option<HandlerError>),
}

impl Outcome {
    /// From what a handler returned, or the panic that was caught in place of that.
    #[inline]
    pub(crate) fn of_call(result: Result<Result<(), HandlerError>, HandlerError>) -> Self {
        match result {
            Ok(Ok(())) => Self::Success,
            Ok(Err(error)) => Self::Error(error),
            Err(panic) => Self::Panic(panic),
        }
    }

    pub(crate) fn timed_out(limit: Duration) -> Self {
        Self::Timeout(format!("timed out after {limit:?}").into())
    }

    #[inline]
    pub(crate) fn operation(&self) -> Operation {
        match self {
            Self::Success => Operation::Success,
            Self::Filtered => Operation::Filtered,
            Self::Error(_) => Operation::Error,
            Self::Panic(_) => Operation::Panic,
            Self::Timeout(_) => Operation::Timeout,
            Self::Abandoned(_) => Operation::Abandoned,
        }
    }

    /// Whether another attempt might end differently.
    #[inline]
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self, Self::Error(error) | Self::Timeout(error) if !error.is_permanent())
    }

    pub(crate) fn into_error(self) -> Option<HandlerError> {
        match self {
            Self::Success | Self::Filtered => None,
            Self::Error(error) | Self::Panic(error) | Self::Timeout(error) => Some(error),
            Self::Abandoned(error) => error,
        }
    }
}
