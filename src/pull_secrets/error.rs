//! The module's one error type.

use std::fmt;

/// Why some input was refused. The message names the place and the cause, and never a password.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The kinds of [`Error`].
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// The text is not an image name.
    InvalidImage,
    /// The text is not a registry key.
    InvalidRegistry,
    /// The secret's type is neither of the two that hold registry credentials.
    UnknownSecretType,
    /// The secret's body is over the size limit.
    TooLarge,
    /// The secret's body is not the JSON object that it should be.
    InvalidBody,
    /// The secret's body has the shape of the other secret type.
    WrongShape,
    /// One registry entry's credentials cannot be read.
    InvalidEntry,
    /// The resync said to have finished is not the one that is open.
    UnknownResync,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
        }
    }

    /// Puts the place in front of the cause.
    pub(super) fn at(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{place}: {}", self.message))
    }

    /// What kind of input was refused.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Quotes a user's text for a message, so that it stays on one line of modest length.
pub(super) fn quoted(text: &str) -> String {
    const LONGEST: usize = 256;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
