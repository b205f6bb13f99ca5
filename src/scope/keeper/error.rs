//! Why a keeper could not do as asked.

use std::fmt;

use crate::ErrorKind;

/// A mistake in setting up or using a [`ScopeKeeper`](super::ScopeKeeper). The message names the
/// cause and the fix.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What sort of error it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(super) fn from_bus(error: crate::Error) -> Self {
        let message = match error.kind() {
            ErrorKind::UnknownTopic => {
                "the bus lacks its topics; build it with `scope::lane()`".into()
            }
            ErrorKind::DuplicateName => format!("a bus can have only one ({error})"),
            _ => error.to_string(),
        };
        Self::new(error.kind(), message)
    }

    pub(super) fn closed() -> Self {
        Self::new(
            ErrorKind::Closed,
            "the bus has been shut down; start it and change scopes before that",
        )
    }

    pub(super) fn from_metrics(error: prometheus::Error) -> Self {
        let message =
            format!("cannot register its metrics: {error}; a registry takes one keeper, once");
        Self::new(ErrorKind::Metrics, message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "scope keeper: {}", self.message)
    }
}

impl std::error::Error for Error {}
