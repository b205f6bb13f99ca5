//! Consumers: how they are set up, run and ended.

mod builder;
mod forward;
mod handler;
mod launch;
mod options;
mod policy;
mod runner;
mod serve;
mod stream;
mod subscription;

pub use builder::ConsumerBuilder;
pub use handler::Handler;
pub(super) use serve::{ServeShelf, serve_shelf, start_thread};
pub use stream::EventStream;
pub use subscription::Subscription;
