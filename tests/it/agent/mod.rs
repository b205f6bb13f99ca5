//! The real binary, run as a user would run it.

mod credentials;
mod demo;
mod input;
mod kubectl;
mod kubernetes_cluster;
mod nats;
mod readiness;
mod rig;
mod run;
mod scope;
mod setup;
mod stream;
