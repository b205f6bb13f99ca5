//! An in-process event bus for long-running agents.

mod backoff;
mod bus;
pub mod channel;
mod error;
mod metrics;
mod request;
mod sync;
mod ticker;
mod unwind;

pub use backoff::Backoff;
pub use bus::{
    Bus, BusBuilder, ConsumerBuilder, Event, EventStream, Failure, FailureKind, Handler, Lane,
    Overflow, PublishError, PublishErrorKind, Publisher, Receipt, ShutdownReport, Subscription,
    Topic, TopicConfig, WeakBus, snapshot,
};
pub use error::{Error, ErrorKind, HandlerError};
pub use prometheus;
pub use request::{Request, RequestError, RequestErrorKind, link};
pub use ticker::{RetryTicker, RetryTickerBuilder, StopReason, Tick, TickReason};
