//! Why a bridge could not be set up.

use std::fmt;

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A bridge that could not be set up. The message names the route, the cause and the fix.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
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
    Stopped,
    /// The server did not answer. Trying again may help.
    Unavailable,
    /// The stream is missing, or it or its consumer does not fit the route.
    JetStream,
    /// The Prometheus registry refused the metrics.
    Metrics,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub(super) fn option(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidOption, message)
    }

    pub(super) fn at(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{place}: {}", self.message))
    }

    /// What sort of error it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        let kind = match error.kind() {
            crate::ErrorKind::InvalidName => ErrorKind::InvalidName,
            crate::ErrorKind::Closed => ErrorKind::Stopped,
            _ => ErrorKind::InvalidOption,
        };
        Self::new(kind, error.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
