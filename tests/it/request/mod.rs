//! Request and reply.

mod link;
mod lossy_peer;
mod on_bus;
