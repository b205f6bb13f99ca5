//! Request and reply, on the bus and over one-way links.

mod error;
pub mod link;
mod on_bus;
mod reply;

pub(crate) use error::Reason;
pub use error::{RequestError, RequestErrorKind};
pub use on_bus::Request;
