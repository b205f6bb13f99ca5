//! Consumers: how they are set up, called and ended.

pub(crate) mod builder;
mod forward;
pub(crate) mod handler;
mod launch;
mod options;
mod policy;
mod registration;
mod runner;
mod spawn;
pub(crate) mod stream;
pub(crate) mod subscription;
