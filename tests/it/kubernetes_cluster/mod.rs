//! The feature `kubernetes`, against a real API server.

mod feeds;
mod relay;
mod secret_store;
pub(crate) mod server;
mod watches;
