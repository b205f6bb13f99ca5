//! Certificate refresh.

mod backoff;
mod control;
mod dir_store;
mod expiry;
mod follower;
mod local_ca;
mod pem;
mod remote;
mod replies;
mod rig;
mod rollover;
mod schedule;
pub(crate) mod support;
mod tls;
