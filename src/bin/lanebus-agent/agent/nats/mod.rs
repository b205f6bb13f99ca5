//! Shares the inventory over NATS, so that one agent can compute scopes across many clusters.

mod client;

use std::time::Duration;

use lanebus::nats::async_nats::jetstream;
use lanebus::nats::{Bridge, ClientErrors, Export, Import};
use lanebus::prometheus::Registry;
use lanebus::scope::{Cluster, INVENTORY, InventoryEvent};
use lanebus::{Bus, Overflow, RetryTicker};

use super::OBJECTS;
use crate::config::{self, Span};
use crate::error::Result;
use crate::kubernetes::{NamespaceUpdate, Update};

/// How long an unreachable server may delay each step of the agent's start.
const START_DELAY_LIMIT: Duration = Duration::from_secs(2);

/// Past this the oldest are dropped, and counted: an outage must not freeze the local scopes.
const EXPORT_CAPACITY: usize = 65_536;
const RESEND_INTERVAL: Duration = Duration::from_secs(60);
/// Resending would otherwise fill the server's disk.
const STREAM_MAX_AGE: Duration = Duration::from_secs(24 * 60 * 60);
/// The most that a server allows.
const MAX_REPLICAS: usize = 5;

pub(super) struct Link {
    pub(super) bridge: Bridge,
    /// It stops when it is dropped.
    _resend: Option<RetryTicker>,
}

impl Link {
    pub(super) async fn start(
        bus: &Bus,
        registry: &Registry,
        options: &config::Nats,
        cluster: &Cluster,
    ) -> Result<Self> {
        let in_table = |error| format!("[nats]: {error}");
        let bridge = bridge(bus, options, cluster).await.map_err(in_table)?;
        bridge.register_metrics(registry)?;

        let mut resend = None;
        if options.export_inventory.is_some() {
            // Importers may hold namespaces that were deleted while this agent was not running.
            let cluster_id = cluster.id().into();
            let forget = InventoryEvent::RemoveCluster { cluster_id };
            bus.publisher(&INVENTORY)?.publish(forget).await?;

            let interval = options.resend_interval.map_or(RESEND_INTERVAL, |Span(time)| time);
            let ticker = resend_every(interval, bus).map_err(in_table)?;
            ticker.register_metrics(registry)?;
            resend = Some(ticker);
        }
        Ok(Self { bridge, _resend: resend })
    }
}

async fn bridge(bus: &Bus, options: &config::Nats, cluster: &Cluster) -> Result<Bridge> {
    if options.export_inventory.is_none() && options.import_inventory.is_none() {
        return Err("give `export_inventory`, `import_inventory` or both".into());
    }
    let stream = stream_to_create(options)?;
    let errors = ClientErrors::new();
    let client = client::connect(options, &errors).await?;
    if let Some(stream) = stream {
        // One that exists is left as it is.
        jetstream::new(client.clone()).get_or_create_stream(stream).await?;
    }
    let mut bridge = Bridge::builder(bus, client).client_errors(&errors);
    if let Some(subject) = &options.export_inventory {
        let export = Export::new(&INVENTORY, subject)
            .capacity(EXPORT_CAPACITY)
            .overflow(Overflow::DropOldest);
        bridge = bridge.export(match &options.stream {
            Some(stream) => export.jetstream(stream),
            None => export,
        });
    }
    if let Some(subject) = &options.import_inventory {
        let import = Import::new(&INVENTORY, subject);
        let id = cluster.id().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        bridge = bridge.import(match &options.stream {
            Some(stream) => import.jetstream(stream, format!("lanebus-agent-{id}")),
            None => import,
        });
    }
    Ok(bridge.start().await?)
}

fn stream_to_create(options: &config::Nats) -> Result<Option<jetstream::stream::Config>> {
    let Some(subjects) = &options.stream_subjects else {
        return match options.stream_replicas {
            Some(_) => Err(
                "`stream_replicas` is for a stream that the agent creates; give `stream_subjects`"
                    .into(),
            ),
            None => Ok(None),
        };
    };
    let replicas = options.stream_replicas.unwrap_or(1);
    if !(1..=MAX_REPLICAS).contains(&replicas) {
        return Err(
            format!("`stream_replicas` is {replicas}; make it from 1 to {MAX_REPLICAS}").into()
        );
    }
    Ok(Some(jetstream::stream::Config {
        name: options.stream.clone().ok_or("`stream_subjects` needs a `stream`")?,
        subjects: subjects.clone(),
        num_replicas: replicas,
        max_age: STREAM_MAX_AGE,
        ..Default::default()
    }))
}

/// An importer keeps its inventory in memory, so one that starts late needs to hear it all again.
fn resend_every(interval: Duration, bus: &Bus) -> Result<RetryTicker> {
    if interval.is_zero() {
        return Err("`resend_interval` is zero; give a longer one".into());
    }
    let updates = bus.publisher(&OBJECTS)?;
    let ticker = RetryTicker::builder("inventory-resend").start(move || {
        let updates = updates.clone();
        async move {
            // It fails only once the bus is draining, when there is no more to send.
            let _ = updates.publish(Update::Namespace(NamespaceUpdate::Resend)).await;
            Ok(interval)
        }
    });
    Ok(ticker?)
}
