//! Checks the declared routes, and starts the bridge.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_nats::Client;
use futures_util::FutureExt;
use tokio::task::coop::unconstrained;

use super::bridge::Bridge;
use super::client_errors::ClientErrors;
use super::connection::Connection;
use super::error::{Error, ErrorKind};
use super::export::Export;
use super::import::Import;
use super::lifecycle::{Lifecycle, Stage};
use super::metrics::Metrics;
use super::names;
use super::route::{Direction, Ends, Launch, Route, Setup};
use super::skipped::{SkipHook, Skipped};
use crate::{Bus, Event};

/// A bridge being set up, from [`Bridge::builder`].
#[must_use = "a bridge does nothing until it is started"]
pub struct BridgeBuilder {
    bus: Bus,
    client: Client,
    name: String,
    domain: Option<String>,
    client_errors: ClientErrors,
    routes: Vec<Box<dyn Route>>,
    hooks: Vec<Box<SkipHook>>,
}

impl Bridge {
    /// Begins setting up a bridge on your own client, which keeps its TLS, credentials and
    /// reconnection settings, and which you can go on using.
    pub fn builder(bus: &Bus, client: Client) -> BridgeBuilder {
        BridgeBuilder {
            bus: bus.clone(),
            client,
            name: "nats".into(),
            domain: None,
            client_errors: ClientErrors::new(),
            routes: Vec::new(),
            hooks: Vec::new(),
        }
    }
}

impl BridgeBuilder {
    /// Tells this bridge from others; `nats` by default. It labels the metrics, and each export is
    /// a consumer named `<name>:<subject>`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Looks for streams in this JetStream domain, as from a leaf node.
    pub fn jetstream_domain(mut self, domain: impl Into<String>) -> Self {
        self.domain = Some(domain.into());
        self
    }

    /// Counts what `errors` records in this bridge's metrics, and a core export's denied messages
    /// as [lost](super::BridgeReport::lost).
    pub fn client_errors(mut self, errors: &ClientErrors) -> Self {
        self.client_errors = errors.clone();
        self
    }

    /// Sends a topic's events to a subject, except those that this bridge imported.
    pub fn export<T: Event>(mut self, export: Export<T>) -> Self {
        self.routes.push(Box::new(export));
        self
    }

    /// Publishes a subject's messages to a topic, except those that this bridge exported from it.
    pub fn import<T: Event>(mut self, import: Import<T>) -> Self {
        self.routes.push(Box::new(import));
        self
    }

    /// Calls `hook`, after any added earlier, for each message that an import skips because it is
    /// too large or cannot be decoded. It runs on the import's task, so it must not block.
    pub fn on_skipped(mut self, hook: impl Fn(&Skipped<'_>) + Send + Sync + 'static) -> Self {
        self.hooks.push(Box::new(hook));
        self
    }

    /// Starts every route or none, on the current runtime. Register the consumers of imported
    /// topics first. JetStream routes need the server now; the others can wait for it.
    ///
    /// If it fails or is cancelled, durable consumers that it has created stay on the server.
    pub async fn start(self) -> Result<Bridge, Error> {
        let routes = self.check()?;
        let connection = Arc::new(Connection::new(self.client, self.domain.as_deref()));
        let mut setup = Setup {
            metrics: Metrics::new(&self.name, &connection, self.client_errors),
            name: self.name,
            bus: self.bus,
            connection,
            lifecycle: Arc::new(Lifecycle::new()),
            hooks: self.hooks.into(),
            routes,
            identities: HashMap::new(),
        };
        let mut launches = Vec::new();
        for route in self.routes {
            let ends = route.ends();
            let launch = route.prepare(&mut setup).await.map_err(|error| error.at(&ends))?;
            launches.push((ends, launch));
        }
        // So that what is published once this returns finds the subscriptions in place.
        if !setup.connection.round_trip().await {
            tracing::warn!(bridge = setup.name, "the bridge starts without word from the server");
        }
        launch_all(launches).inspect_err(|_| setup.lifecycle.advance(Stage::Stopped))?;
        Ok(Bridge::new(setup))
    }

    fn check(&self) -> Result<Vec<Ends>, Error> {
        names::check_name("bridge", &self.name)?;
        if unconstrained(self.bus.closing()).now_or_never().is_some() {
            let why = "the bus has shut down; start the bridge while it runs";
            return Err(Error::new(ErrorKind::Closed, why));
        }
        if let Some(domain) = &self.domain {
            names::check_token("domain", domain)?;
        }
        let mut checked = Vec::<Ends>::new();
        for route in &self.routes {
            let ends = route.ends();
            route.check(&self.bus).map_err(|error| error.at(&ends))?;
            let repeats = |other: &&Ends| other.direction == ends.direction && other.meet(&ends);
            if let Some(other) = checked.iter().find(repeats) {
                let why = format!("the {other} carries the same messages; remove one");
                return Err(Error::option(why).at(ends));
            }
            checked.push(ends);
        }
        Ok(checked)
    }
}

fn launch_all(mut launches: Vec<(Ends, Launch)>) -> Result<(), Error> {
    // Only an export can still fail, and it is easier to take back than an import.
    launches.sort_by_key(|(ends, _)| ends.direction == Direction::Import);
    let mut consumers = Vec::new();
    for (ends, launch) in launches {
        match launch() {
            Ok(consumer) => consumers.extend(consumer),
            Err(error) => {
                for consumer in consumers {
                    // One poll unregisters it.
                    consumer.cancel().now_or_never();
                }
                return Err(error.at(ends));
            }
        }
    }
    Ok(())
}

impl fmt::Debug for BridgeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routes: Vec<_> = self.routes.iter().map(|route| route.ends()).collect();
        f.debug_struct("BridgeBuilder")
            .field("name", &self.name)
            .field("routes", &routes)
            .finish_non_exhaustive()
    }
}
