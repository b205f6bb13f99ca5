//! How a delivery, or an attempt at one, ended.

use std::time::Duration;

use crate::error::HandlerError;
use crate::metrics::Operation;

pub(crate) struct Outcome {
    operation: Operation,
    error: Option<HandlerError>,
}

impl Outcome {
    pub(crate) const SUCCESS: Self = Self { operation: Operation::Success, error: None };
    pub(crate) const FILTERED: Self = Self { operation: Operation::Filtered, error: None };
    pub(crate) const ABANDONED: Self = Self { operation: Operation::Abandoned, error: None };

    /// From what a handler returned.
    #[inline]
    pub(crate) fn returned(result: Result<(), HandlerError>) -> Self {
        let operation = if result.is_ok() { Operation::Success } else { Operation::Error };
        Self { operation, error: result.err() }
    }

    pub(crate) fn panicked(panic: HandlerError) -> Self {
        Self { operation: Operation::Panic, error: Some(panic) }
    }

    pub(crate) fn timed_out(limit: Duration) -> Self {
        let error = Some(format!("timed out after {limit:?}").into());
        Self { operation: Operation::Timeout, error }
    }

    /// For a delivery that is given up after this attempt. It keeps the error.
    pub(crate) fn into_abandoned(self) -> Self {
        Self { operation: Operation::Abandoned, ..self }
    }

    /// Whether another attempt might end differently.
    #[inline]
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self.operation, Operation::Error | Operation::Timeout)
            && self.error.as_ref().is_some_and(|error| !error.is_permanent())
    }

    #[inline]
    pub(crate) fn into_parts(self) -> (Operation, Option<HandlerError>) {
        (self.operation, self.error)
    }
}
