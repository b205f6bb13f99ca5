//! The NATS bridge, against a real server:
//! `cargo test --features nats nats -- --include-ignored`.

mod core;
mod jetstream_export;
mod jetstream_import;
mod processes;
mod requests;
mod rig;
mod server;
mod setup;
