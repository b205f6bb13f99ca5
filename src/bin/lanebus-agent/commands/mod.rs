//! One module for each command: its arguments, and what it does.

pub(crate) mod credentials;
pub(crate) mod demo;
pub(crate) mod run;
pub(crate) mod scope;
