//! Why a bridge could not be set up.

use std::fmt;

use crate::common::error::define_error;

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

define_error! {
    /// A bridge that could not be set up. The message names the route, the cause and the fix.
}

/// What sort of [`Error`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// A subject, or the name of a bridge, group, stream, consumer or domain, is malformed.
    InvalidName,
    /// An option cannot work where it was given, a route is repeated, or its topic is not the bus's.
    InvalidOption,
    /// The bus is shutting down or has shut down.
    Closed,
    /// The server did not answer. Trying again may help.
    Unavailable,
    /// The stream is missing, or it or its consumer does not fit the route.
    JetStream,
    /// The Prometheus registry refused the metrics.
    Metrics,
}

impl Error {
    pub(super) fn option(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidOption, message)
    }

    pub(super) fn at(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{place}: {}", self.message))
    }

    pub(super) fn from_bus(error: crate::Error) -> Self {
        let kind = match error.kind() {
            crate::ErrorKind::InvalidName => ErrorKind::InvalidName,
            crate::ErrorKind::Closed => ErrorKind::Closed,
            _ => ErrorKind::InvalidOption,
        };
        Self::new(kind, error.to_string())
    }
}
