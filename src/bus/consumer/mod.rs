//! Consumers: how they are set up, called and ended.

mod arrivals;
mod attempts;
pub(super) mod batch;
pub(super) mod builder;
mod call_limits;
pub(super) mod component;
mod filters;
mod forward;
mod gather;
pub(crate) mod handler;
mod launch;
mod options;
mod policy;
mod registration;
mod spawn;
pub(crate) mod stream;
pub(crate) mod subscription;
