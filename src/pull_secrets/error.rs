//! The module's one error type.

use std::fmt;

use crate::common::error::define_error;

define_error! {
    /// Bad input, or a mistake in setting up. The message names the place and the cause, and never
    /// a password.
}

/// What sort of [`Error`] it is.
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
    /// The bus is shutting down or has shut down.
    Closed,
    /// The Prometheus registry refused the metrics.
    Metrics,
}

impl Error {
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
}
