//! The one error type of this module.

use crate::common::error::define_error;

define_error! {
    /// Why a watcher cannot start, or a watch is not current. It never quotes what the server sent.
}

/// What sort of [`Error`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// An option cannot work, or the bus refused it.
    InvalidOption,
    /// The Prometheus registry refused the metrics.
    Metrics,
    /// The watch or its bus has stopped.
    Stopped,
    /// Nothing has failed, but the watch is still listing, or waits for room in its topic.
    Behind,
    /// The client has no credentials that the server accepts.
    Unauthorized,
    /// The client may not list or watch the resource.
    Forbidden,
    /// The server has no such resource.
    NotFound,
    /// The server no longer has the changes since the watch's last: `410 Gone`.
    Expired,
    /// The server answered with any other error.
    Server,
    /// The server could not be reached, or the connection broke.
    Connection,
    /// The server was silent for too long.
    TimedOut,
    /// The answer is not a list or a watch event, or is too large.
    InvalidResponse,
    /// One object could not be decoded. The watch goes on.
    InvalidObject,
}

impl ErrorKind {
    /// The value of the metrics' label `cause`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::InvalidOption => "invalid_option",
            Self::Metrics => "metrics",
            Self::Stopped => "stopped",
            Self::Behind => "behind",
            Self::Unauthorized => "unauthorized",
            Self::Forbidden => "forbidden",
            Self::NotFound => "not_found",
            Self::Expired => "expired",
            Self::Server => "server",
            Self::Connection => "connection",
            Self::TimedOut => "timeout",
            Self::InvalidResponse => "invalid_response",
            Self::InvalidObject => "invalid_object",
        }
    }
}

impl Error {
    pub(super) fn stopped() -> Self {
        Self::new(ErrorKind::Stopped, "it has stopped")
    }

    pub(super) fn invalid_option(message: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidOption, message.to_string())
    }

    /// Serde's own message quotes the value that it did not expect, which may be a secret.
    pub(super) fn undecodable(kind: ErrorKind, what: &str, cause: &serde_json::Error) -> Self {
        let fault = if cause.is_data() { "has a missing or mistyped field" } else { "is not JSON" };
        Self::new(
            kind,
            format!("{what} {fault}, at line {}, column {}", cause.line(), cause.column()),
        )
    }

    pub(super) fn from_bus(error: &crate::Error) -> Self {
        let is_closed = error.kind() == crate::ErrorKind::Closed;
        let kind = if is_closed { ErrorKind::Stopped } else { ErrorKind::InvalidOption };
        Self::new(kind, error.to_string())
    }
}
