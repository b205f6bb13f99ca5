//! The bus: topics, lanes, publishers, consumers and shutdown.

mod caller;
mod component_control;
mod components;
mod consumer;
mod consumer_info;
mod context;
mod core;
mod cycles;
mod deadline;
mod epoch;
mod event;
mod exposition;
mod failure;
mod flow;
mod handle;
mod id;
mod key;
mod lane;
mod leader;
mod lifecycle;
mod lineage;
mod mermaid;
#[cfg(all(test, lanebus_loom))]
mod models;
mod promise;
mod publish_error;
mod publisher;
mod queue;
mod receipt;
mod runner;
mod shutdown;
mod shutdown_report;
pub mod snapshot;
mod topic;
mod topic_info;
mod worker;

pub use consumer::batch::BatchBuilder;
pub use consumer::builder::ConsumerBuilder;
pub use consumer::component::{ComponentBuilder, OnEvent, OnState};
pub use consumer::handler::Handler;
pub use consumer::stream::EventStream;
pub use consumer::subscription::Subscription;
pub use event::Event;
pub use failure::{Failure, FailureKind};
pub use handle::{Bus, BusBuilder, WeakBus};
pub use lane::config::Lane;
pub use publish_error::{PublishError, PublishErrorKind};
pub use publisher::Publisher;
pub use receipt::Receipt;
pub use shutdown_report::ShutdownReport;
pub use topic::config::{Topic, TopicConfig};

pub(crate) use self::core::CarriedTicker;
pub use crate::channel::overflow::Overflow;
