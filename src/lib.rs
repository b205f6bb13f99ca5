//! An in-process event bus for long-running agents. Every accepted event is handled or accounted
//! for, handlers of one bus that publish to each other cannot deadlock on full queues, and its Prometheus
//! metrics are always on.
//!
//! ```
//! use lanebus::{Bus, Lane, Topic};
//! use std::time::Duration;
//!
//! const EXITS: Topic<u32> = Topic::new("process-exits");
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let bus = Bus::builder().lane(Lane::concurrent("detection").topic(&EXITS)).build()?;
//! bus.consumer(&EXITS, "printer").handle_async(|pid| async move {
//!     println!("process {pid} has exited");
//!     Ok(())
//! })?;
//!
//! bus.publisher(&EXITS)?.publish(4021).await?;
//!
//! assert!(bus.shutdown(Duration::from_secs(5)).await.is_clean());
//! # Ok(()) }
//! ```
//!
//! # A tour
//!
//! - A [`Topic`] names a stream of events of one type, and lives on a [`Lane`]. A
//!   [blocking](Lane::blocking) lane keeps one order on one thread; a [concurrent](Lane::concurrent)
//!   lane gives each consumer a queue of its own.
//! - A [`Publisher`] publishes from threads or tasks, all or nothing. When a queue is full, its
//!   [`Overflow`] policy decides.
//! - A [consumer](ConsumerBuilder) is a sync or async handler, or a stream, with optional filters,
//!   retries, timeouts, keyed concurrency and [batches](ConsumerBuilder::batch). A
//!   [component](Bus::component) is one state that takes several topics. Either can be
//!   [paused](Subscription::pause).
//! - Whatever fails, is dropped or is abandoned is counted, logged and passed to the
//!   [failure hook](BusBuilder::on_failure). [`Bus::shutdown`] drains, and reports what it could not.
//! - A [`Request`] is an event that wants a reply, and a [`link`] makes such calls over a lossy
//!   stream. A [`RetryTicker`] runs a job again and again, with [`Backoff`].
//! - [`Bus::register_metrics`] and [`Bus::snapshot`] show what is stuck and what was lost.
//! - [`channel`] is a close-safe channel for threads and tasks, usable on its own.
//!
//! The package's `docs` folder is the manual: start at `docs/guide.md`. `docs/guarantees.md` has the
//! exact promises.
//!
//! # Features
//!
//! None is on by default, and none changes the core's behaviour.
//!
//! | Feature | Module | Adds |
//! |---|---|---|
//! | `http` | `http` | `/metrics`, `/healthz` and a status page |
//! | `nats` | `nats` | Topics and requests across processes |
//! | `kubernetes` | `kubernetes` | Watches as topics, and certificates in Secrets |
//! | `certs` | `certs` | TLS certificates that renew with no restart |
//! | `scope` | `scope` | Effective access scopes |
//! | `pull-secrets` | `pull_secrets` | Registry credentials, scoped by their image pull secrets |
//! | `agent` | | The `lanebus-agent` program |

mod backoff;
mod bus;
pub mod channel;
mod common;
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
#[cfg(feature = "kubernetes")]
pub mod kubernetes;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "pull-secrets")]
pub mod pull_secrets;
#[cfg(feature = "scope")]
pub mod scope;

pub use backoff::Backoff;
pub use bus::{
    BatchBuilder, Bus, BusBuilder, ComponentBuilder, ConsumerBuilder, Event, EventStream, Failure,
    FailureKind, Handler, Lane, OnEvent, OnState, Overflow, PublishError, PublishErrorKind,
    Publisher, Receipt, ShutdownReport, Subscription, Topic, TopicConfig, WeakBus, snapshot,
};
pub use error::{Error, ErrorKind, HandlerError};
pub use prometheus;
pub use request::{Request, RequestError, RequestErrorKind, link};
pub use ticker::{RetryTicker, RetryTickerBuilder, StopReason, Tick, TickReason, WeakRetryTicker};

/// Compiles and runs the code in the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[cfg(feature = "http")]
    #[doc = include_str!("../docs/guide.md")]
    mod guide {}
    #[doc = include_str!("../docs/recipes.md")]
    mod recipes {}
    #[doc = include_str!("../docs/tickers-and-requests.md")]
    mod tickers_and_requests {}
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
    #[cfg(all(
        feature = "kubernetes",
        feature = "certs",
        feature = "http",
        feature = "pull-secrets",
        feature = "scope"
    ))]
    #[doc = include_str!("../docs/kubernetes.md")]
    mod kubernetes {}
    #[cfg(feature = "nats")]
    #[doc = include_str!("../docs/nats.md")]
    mod nats {}
}
