//! Topics: who is subscribed, and publishing to all of their queues or to none.

pub(crate) mod active;
mod admission;
pub(crate) mod config;
mod queues;
mod registry;
pub(crate) mod retained;
pub(crate) mod wait;
mod waiters;
