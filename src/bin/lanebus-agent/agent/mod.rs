//! The bus, and every part on it.
//!
//! ```text
//! input → OBJECTS → router ┬→ scope::INVENTORY → keeper → scope::UPDATES → log
//!                          │        ↕ NATS         └→ the scope endpoint
//!                          └→ pull_secrets::CHANGES → store → pull_secrets::REPROCESS → log
//! tickers → certificate refreshers → the state directory
//! ```

mod audit;
mod certificates;
mod life;
mod nats;
mod router;
mod signals;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lanebus::certs::{self, Refresher};
use lanebus::http::{self, Monitor};
use lanebus::prometheus::Registry;
use lanebus::pull_secrets::{self, Store, StoreConsumer};
use lanebus::scope::{self, ScopeKeeper};
use lanebus::{Bus, Lane, Topic};

pub(crate) use self::life::{announce, run};
use crate::Result;
use crate::config::{self, Config};
use crate::kubernetes::{NamespaceUpdate, Update};

/// All input enters here, and is handled in the order that it came.
pub(crate) const OBJECTS: Topic<Update> = Topic::new("objects");

pub(crate) struct Agent {
    pub(crate) bus: Bus,
    pub(crate) registry: Registry,
    pub(crate) store: Store,
    keeper: ScopeKeeper,
    is_loaded: Arc<AtomicBool>,
    nats: Option<nats::Link>,
    /// They stop when they are dropped.
    _refreshers: Vec<Refresher>,
}

impl Agent {
    async fn start(config: &Config, more_lanes: impl IntoIterator<Item = Lane>) -> Result<Self> {
        let mut lanes =
            vec![Lane::blocking("objects").topic(&OBJECTS), scope::lane(), pull_secrets::lane()];
        if !config.certificates.is_empty() {
            lanes.push(certs::lane(config.certificates.keys().map(|name| &name.0)));
        }
        let lanes = lanes.into_iter().chain(more_lanes);
        let bus = lanes.fold(Bus::builder(), |bus, lane| bus.lane(lane)).build()?;
        let registry = Registry::new();

        // Consumers start from the end of the line, so that no event finds its topic without one.
        audit::start(&bus)?;

        let store = Store::new();
        store.register_metrics(&registry)?;
        StoreConsumer::new(&store).start(&bus)?;

        let mut keeper = ScopeKeeper::builder();
        for (name, rules) in &config.scopes {
            keeper = keeper.scope(name, rules.clone());
        }
        let keeper = keeper.start(&bus)?;
        keeper.register_metrics(&registry)?;

        let cluster = config.cluster.to_cluster();
        router::start(&bus, cluster.clone())?;
        let refreshers = certificates::start(&bus, &registry, config).await?;
        let nats = match &config.nats {
            Some(options) => Some(nats::Link::start(&bus, &registry, options, &cluster).await?),
            None => None,
        };

        let introduction = Update::Namespace(NamespaceUpdate::Resend);
        bus.publisher(&OBJECTS)?.publish(introduction).await?;
        Ok(Self {
            bus,
            registry,
            store,
            keeper,
            is_loaded: Arc::default(),
            nats,
            _refreshers: refreshers,
        })
    }

    /// The HTTP routes, ready to be served. The scope endpoint answers 503 until [`Self::loaded`].
    pub(crate) fn monitor(&self, options: &config::Http) -> Result<Monitor> {
        let (keeper, is_loaded) = (self.keeper.clone(), self.is_loaded.clone());
        let inventory = move || is_loaded.load(Ordering::Acquire).then(|| keeper.inventory())?;
        let mut monitor =
            Monitor::new(&self.bus).registry(&self.registry).routes(http::scope_router(inventory));
        if let Some(path) = &options.token_file {
            monitor = monitor.token(config::read_secret(path)?);
        }
        if options.without_token {
            monitor = monitor.without_token();
        }
        Ok(monitor)
    }

    /// Waits for what has been published to take effect, then opens the scope endpoint.
    pub(crate) async fn loaded(&self) -> Result<()> {
        // An export would keep a flush waiting for as long as its server is down.
        match &self.nats {
            Some(_) => _ = tokio::time::timeout(nats::START_DELAY_LIMIT, self.bus.flush()).await,
            None => self.bus.flush().await?,
        }
        self.is_loaded.store(true, Ordering::Release);
        Ok(())
    }

    /// Drains the bus. True if nothing was abandoned.
    async fn shutdown(&self, grace: Duration) -> bool {
        let (is_whole, report) = match &self.nats {
            Some(link) => {
                let report = link.bridge.shutdown(grace).await;
                let is_whole = report.is_confirmed() && report.lost() == 0;
                (is_whole && report.bus().abandoned() == 0, report.to_string())
            }
            None => {
                let report = self.bus.shutdown(grace).await;
                (report.abandoned() == 0, report.to_string())
            }
        };
        if is_whole {
            tracing::info!(report, "stopped");
        } else {
            tracing::error!(report, "stopped, and abandoned events");
        }
        is_whole
    }
}
