//! The module's one error type.

use std::fmt;

/// Bad input, or a mistake in setting up. The message names the place and the cause, and never a
/// password.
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
    /// The secret's body is over the limit on its size or on its entries.
    TooLarge,
    /// The secret's body is not the JSON object that it should be.
    InvalidBody,
    /// The secret's body has the shape of the other secret type.
    WrongShape,
    /// One registry entry's credentials cannot be read.
    InvalidEntry,
    /// The resync said to have finished is not the one that is open.
    UnknownResync,
    /// The consumer cannot run on the bus as it is set up.
    InvalidOption,
    /// The bus has been shut down.
    Stopped,
    /// The Prometheus registry refused the metrics.
    Metrics,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// Puts the place in front of the cause.
    pub(super) fn at(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{place}: {}", self.message))
    }

    /// One error of the first one's kind, with as many of the messages as suit a line of a log.
    pub(super) fn combine(errors: &[Self]) -> Option<Self> {
        const MOST: usize = 10;
        let kind = errors.first()?.kind;
        let mut messages: Vec<_> = errors.iter().take(MOST).map(Self::to_string).collect();
        if errors.len() > MOST {
            messages.push(format!("and {} more", errors.len() - MOST));
        }
        Some(Self::new(kind, messages.join("; ")))
    }

    /// What kind of error it is.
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
