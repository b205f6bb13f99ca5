//! The close-safe channel.

mod closing;
mod reference;
mod waiting;
