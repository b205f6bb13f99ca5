//! An in-process event bus for long-running agents.

pub use prometheus;
