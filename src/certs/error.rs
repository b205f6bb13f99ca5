//! The one error type of this module.

use std::fmt;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Messages quote what peers sent, and end up in logs.
const MAX_MESSAGE_BYTES: usize = 4096;

/// Why a certificate could not be read, issued or stored. The message never holds a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    permanent: bool,
    message: String,
}

/// What sort of [`Error`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// An option cannot work where it was given, or the bus refused it.
    InvalidOption,
    /// A certificate, key or signing request is malformed or fails a check.
    Invalid,
    /// The local CA will not sign the request.
    Denied,
    /// The directory belongs to someone else.
    ForeignDirectory,
    /// A file could not be read or written.
    Io,
    /// An attempt ran out of time.
    TimedOut,
    /// The refresher or its bus has stopped.
    Stopped,
    /// The Prometheus registry refused the metrics.
    Metrics,
    /// Anything else, such as the error of a remote signer or of your own issuer or store.
    Other,
    /// The Secret belongs to someone else.
    ForeignSecret,
    /// The store could not be reached or refused, which says nothing of what it holds.
    Unavailable,
    /// Another writer has saved a certificate since this one last loaded.
    Conflict,
}

impl Error {
    /// For your own issuer or store: a failure that a later attempt may not meet.
    pub fn retryable(cause: impl Into<BoxError>) -> Self {
        let cause = cause.into();
        let mut message = cause.to_string();
        for source in std::iter::successors(cause.source(), |error| error.source()) {
            let source = source.to_string();
            if !message.contains(&source) {
                message = format!("{message}: {source}");
            }
        }
        Self::new(ErrorKind::Other, message)
    }

    /// For your own issuer or store: a failure that trying again cannot cure. It stops the refresher.
    pub fn permanent(cause: impl Into<BoxError>) -> Self {
        Self::retryable(cause).into_permanent()
    }

    /// For your own store: it could not be reached. Unlike another error of `load`, this does not
    /// make a refresher replace the certificate that it has.
    pub fn unavailable(cause: impl Into<BoxError>) -> Self {
        Self { kind: ErrorKind::Unavailable, ..Self::retryable(cause) }
    }

    /// For your own store's `save`: another writer came first. A refresher then uses what that saved.
    pub fn conflict(cause: impl Into<BoxError>) -> Self {
        Self { kind: ErrorKind::Conflict, ..Self::retryable(cause) }
    }

    /// What sort of error it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether a refresher that meets this error stops instead of trying again.
    pub fn is_permanent(&self) -> bool {
        self.permanent
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        use ErrorKind::{Denied, ForeignDirectory, ForeignSecret, InvalidOption, Metrics, Stopped};
        let mut message = message.to_string();
        if message.len() > MAX_MESSAGE_BYTES {
            let kept = &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)];
            message = format!("{kept}…");
        }
        Self {
            kind,
            permanent: matches!(
                kind,
                InvalidOption | Denied | ForeignDirectory | ForeignSecret | Stopped | Metrics
            ),
            message,
        }
    }

    pub(super) fn invalid_option(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidOption, message)
    }

    pub(super) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(super) fn into_permanent(mut self) -> Self {
        self.permanent = true;
        self
    }

    /// Puts the place in front of the message.
    pub(crate) fn at(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
