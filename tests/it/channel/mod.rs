//! The close-safe channel.

mod closing;
mod parked;
mod reference;
mod waiting;
