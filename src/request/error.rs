//! Why a request got no response.

use std::fmt;

use crate::bus::FailureKind;
use crate::error::HandlerError;

/// A request that got no response. `?` turns it into a [`HandlerError`] that is permanent if the
/// responder's error was.
#[derive(Debug, Clone)]
pub struct RequestError(Reason);

#[derive(Debug, Clone)]
pub(crate) enum Reason {
    Closed,
    /// With the error of the last attempt that had one.
    TimedOut(Option<HandlerError>),
    /// With what the bus reported of the request's deliveries, if anything.
    NoReply(Option<FailureKind>),
    Failed(HandlerError),
}

/// What sort of [`RequestError`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum RequestErrorKind {
    /// The bus is shutting down or has shut down.
    Closed,
    /// No answer came within the limit.
    TimedOut,
    /// Every copy of the request was dropped unanswered.
    NoReply,
    /// The answer was an error, or the request could not be made.
    Failed,
}

impl RequestError {
    /// What sort of error it is.
    pub fn kind(&self) -> RequestErrorKind {
        match self.0 {
            Reason::Closed => RequestErrorKind::Closed,
            Reason::TimedOut(_) => RequestErrorKind::TimedOut,
            Reason::NoReply(_) => RequestErrorKind::NoReply,
            Reason::Failed(_) => RequestErrorKind::Failed,
        }
    }

    /// The responder's own error, permanent or not, if it gave one. Otherwise this error, as one
    /// that may be retried.
    pub fn into_handler_error(self) -> HandlerError {
        match self.0 {
            Reason::Failed(error) => error,
            _ => self.into(),
        }
    }

    pub(crate) fn reason(&self) -> &Reason {
        &self.0
    }
}

impl Reason {
    pub(super) fn into_error(self) -> RequestError {
        RequestError(self)
    }
}

impl fmt::Display for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Reason::Closed => f.write_str("the request was refused: the bus has been shut down"),
            Reason::TimedOut(None) => f.write_str("the request timed out"),
            Reason::TimedOut(Some(last)) => write!(f, "the request timed out; last error: {last}"),
            Reason::NoReply(None) => f.write_str("no consumer replied to the request"),
            Reason::NoReply(Some(why)) => write!(f, "no consumer replied to the request: {why}"),
            Reason::Failed(error) => write!(f, "the request failed: {error}"),
        }
    }
}

impl std::error::Error for RequestError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match &self.0 {
            Reason::Failed(error) | Reason::TimedOut(Some(error)) => Some(error.as_error()),
            _ => None,
        }
    }
}
