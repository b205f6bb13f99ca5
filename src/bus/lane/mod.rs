//! Lanes: which consumers share a queue.

pub(crate) mod active;
pub(crate) mod config;
