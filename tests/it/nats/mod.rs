//! The NATS bridge, against a real server:
//! `cargo test --features nats nats -- --include-ignored`.

mod client_errors;
mod cluster;
mod copies;
mod core;
mod jetstream_export;
mod jetstream_import;
pub(crate) mod nodes;
mod processes;
pub(crate) mod relay;
mod requests;
mod rig;
pub(crate) mod server;
mod setup;
mod traces;
mod versions;
