//! What can go wrong in setting up the routes or their server.

use crate::common::error::define_error;

define_error! {
    /// Why a [`Monitor`](super::Monitor) could not start. The message names the cause and the fix.
}

/// What sort of [`Error`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// An option cannot work as it was given.
    InvalidOption,
    /// The address is not loopback, and there is neither a token nor a choice to go without.
    TokenRequired,
    /// The operating system refused the address.
    Listen,
    /// The operating system refused the server its thread or runtime.
    Spawn,
}

impl Error {
    pub(super) fn invalid_option(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidOption, message)
    }
}
