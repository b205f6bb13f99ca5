//! Small tools that know nothing of the bus, so that the core and the features can share them.

#![cfg_attr(
    not(feature = "agent"),
    allow(dead_code, reason = "each feature uses only some, and `agent` has them all")
)]

pub(crate) mod collector;
pub(crate) mod error;
pub(crate) mod log_limit;
pub(crate) mod quoted;
pub(crate) mod race;
