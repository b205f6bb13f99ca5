//! Topics across processes, on NATS.
//!
//! A [`Bridge`] sends the topics that it [exports](Export) to subjects, and publishes the subjects
//! that it [imports](Import) to topics. Publishers and consumers do not change. `docs/nats.md` is
//! the guide.
//!
//! ```no_run
//! use lanebus::nats::{Bridge, Export, Import, async_nats};
//! use lanebus::{Bus, Lane, Topic};
//! use std::time::Duration;
//!
//! const ALERTS: Topic<String> = Topic::new("alerts");
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let bus = Bus::builder().lane(Lane::concurrent("output").topic(&ALERTS)).build()?;
//! let bridge = Bridge::builder(&bus, async_nats::connect("127.0.0.1:4222").await?)
//!     .export(Export::new(&ALERTS, "agent.alerts"))
//!     .import(Import::new(&ALERTS, "agent.alerts"))
//!     .start()
//!     .await?;
//!
//! bus.publisher(&ALERTS)?.publish("the disk is full".into()).await?;
//! println!("{}", bridge.shutdown(Duration::from_secs(10)).await);
//! # Ok(()) }
//! ```

mod bridge;
mod builder;
mod client_errors;
mod codec;
mod connection;
mod error;
mod export;
mod import;
mod lifecycle;
mod log;
mod metrics;
mod names;
mod route;
mod skipped;
mod streams;
mod wire;

/// The version of the client that a bridge takes.
pub use async_nats;

pub use self::bridge::{Bridge, BridgeReport};
pub use self::builder::BridgeBuilder;
pub use self::client_errors::ClientErrors;
pub use self::codec::{Decoder, Encoder, Json};
pub use self::error::{Error, ErrorKind};
pub use self::export::Export;
pub use self::import::Import;
pub use self::skipped::Skipped;
