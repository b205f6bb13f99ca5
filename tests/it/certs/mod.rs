//! Certificate refresh.

mod backoff;
mod control;
mod dir_store;
mod follower;
mod local_ca;
mod pem;
mod remote;
mod replies;
mod rig;
mod schedule;
pub(crate) mod support;
mod tls;
