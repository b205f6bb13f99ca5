//! Why a keeper could not do as asked.

use std::fmt;

use crate::common::error::define_error;

define_error! {
    /// A mistake in setting up or using a [`ScopeKeeper`](super::ScopeKeeper). The message names
    /// the cause and the fix.
}

/// What sort of [`Error`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// An option cannot work, or the keeper cannot run on the bus as it is set up.
    InvalidOption,
    /// The bus is shutting down or has shut down.
    Closed,
    /// The Prometheus registry refused the metrics.
    Metrics,
}

impl Error {
    pub(super) fn invalid_option(why: impl fmt::Display) -> Self {
        Self::of_keeper(ErrorKind::InvalidOption, why)
    }

    pub(super) fn closed() -> Self {
        let why = "the bus has been shut down; start it and change scopes before that";
        Self::of_keeper(ErrorKind::Closed, why)
    }

    pub(super) fn from_bus(error: crate::Error) -> Self {
        match error.kind() {
            crate::ErrorKind::Closed => Self::closed(),
            crate::ErrorKind::UnknownTopic => {
                Self::invalid_option("the bus lacks its topics; build it with `scope::lane()`")
            }
            crate::ErrorKind::DuplicateName => {
                Self::invalid_option(format_args!("a bus can have only one ({error})"))
            }
            _ => Self::invalid_option(error),
        }
    }

    pub(super) fn from_metrics(error: prometheus::Error) -> Self {
        let why =
            format!("cannot register its metrics: {error}; a registry takes one keeper, once");
        Self::of_keeper(ErrorKind::Metrics, why)
    }

    fn of_keeper(kind: ErrorKind, why: impl fmt::Display) -> Self {
        Self::new(kind, format!("scope keeper: {why}"))
    }
}
