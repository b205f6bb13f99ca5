//! An in-process event bus for long-running agents.

mod backoff;
pub mod channel;
mod error;
mod sync;
mod unwind;

pub use backoff::Backoff;
pub use error::{Error, ErrorKind, HandlerError};
pub use prometheus;
