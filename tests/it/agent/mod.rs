//! The real binary, run as a user would run it.

mod credentials;
mod demo;
mod input;
mod kubectl;
mod nats;
mod rig;
mod run;
mod scope;
mod setup;
mod stream;
