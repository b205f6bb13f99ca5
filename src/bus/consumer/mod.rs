//! Consumers: how they are set up, called and ended.

mod attempts;
pub(crate) mod builder;
mod forward;
pub(crate) mod handler;
mod launch;
mod options;
mod policy;
mod registration;
mod spawn;
pub(crate) mod stream;
pub(crate) mod subscription;
