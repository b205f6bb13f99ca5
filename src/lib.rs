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

#[cfg(feature = "certs")]
pub mod certs;
#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "pull-secrets")]
pub mod pull_secrets;
#[cfg(feature = "scope")]
pub mod scope;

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

/// Compiles and runs the code in the manual.
#[cfg(doctest)]
mod manual {
    #[cfg(all(feature = "scope", feature = "http"))]
    #[doc = include_str!("../docs/scopes.md")]
    mod scopes {}
    #[cfg(all(feature = "certs", unix))]
    #[doc = include_str!("../docs/certificates.md")]
    mod certificates {}
    #[cfg(feature = "http")]
    #[doc = include_str!("../docs/http.md")]
    mod http {}
    #[cfg(feature = "pull-secrets")]
    #[doc = include_str!("../docs/pull-secrets.md")]
    mod pull_secrets {}
    #[cfg(feature = "nats")]
    #[doc = include_str!("../docs/nats.md")]
    mod nats {}
}
