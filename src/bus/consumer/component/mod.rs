//! One state that takes several topics, one call at a time.
//!
//! To each topic, a component is a consumer like any other. But those consumers share a queue, as on a
//! blocking lane, and its one worker is a task that also runs the component's jobs.

mod builder;
mod inbox;
mod job;
mod method;
mod start;
mod task;

pub use builder::ComponentBuilder;
pub use method::{OnEvent, OnState};
