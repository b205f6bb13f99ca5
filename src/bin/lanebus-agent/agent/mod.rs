//! The bus, and every part on it.
//!
//! ```text
//! input, or a watch → OBJECTS → router ┬→ scope::INVENTORY → keeper → scope::UPDATES → log
//!                                      │        ↕ NATS         └→ the scope endpoint
//!             watches of pull secrets ─┴→ pull_secrets::CHANGES → store → pull_secrets::REPROCESS → log
//! tickers → certificate refreshers → the state directory, or Secrets
//! ```

mod audit;
mod certificates;
mod cluster;
mod life;
mod loading;
mod local_consumers;
mod nats;
#[cfg(target_os = "linux")]
mod process_metrics;
mod router;
mod signals;

use std::time::Duration;

use lanebus::http::{self, Monitor};
use lanebus::kubernetes::Watcher;
use lanebus::prometheus::Registry;
use lanebus::pull_secrets::{self, Store, StoreConsumer};
use lanebus::scope::{self, ScopeKeeper};
use lanebus::{Bus, Lane, certs};

use self::certificates::Certificates;
pub(crate) use self::life::{announce, run};
use self::loading::{Loaded, Loading};
use self::local_consumers::LocalConsumers;
pub(crate) use self::router::OBJECTS;
use crate::config::{self, Config};
use crate::error::Result;
use crate::kubernetes::{NamespaceUpdate, Update};

/// Revoked access stays granted for this long when changes come close together.
const SCOPE_COOLDOWN: Duration = Duration::from_millis(20);
/// For a script that asks for a scope just after it has sent the objects.
const FIRST_LIST_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Agent {
    pub(crate) bus: Bus,
    pub(crate) registry: Registry,
    pub(crate) store: Store,
    keeper: ScopeKeeper,
    certificates: Certificates,
    loading: Loading,
    local_consumers: LocalConsumers,
    watcher: Option<Watcher>,
    nats: Option<nats::Link>,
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
        #[cfg(target_os = "linux")]
        registry.register(Box::new(process_metrics::ProcessMetrics::new()?))?;

        // Consumers start from the end of the line, so that no event finds its topic without one.
        audit::start(&bus)?;

        let store = Store::new();
        store.register_metrics(&registry)?;
        StoreConsumer::new(&store).start(&bus)?;

        let mut keeper = ScopeKeeper::builder().cooldown(SCOPE_COOLDOWN);
        for (name, rules) in &config.scopes {
            keeper = keeper.scope(name, rules.clone());
        }
        let keeper = keeper.start(&bus)?;
        keeper.register_metrics(&registry)?;

        let cluster = config.cluster.to_cluster();
        router::start(&bus, cluster.clone())?;
        let local_consumers = LocalConsumers::of(&bus);

        let in_table = |error| format!("[kubernetes]: {error}");
        let client = match &config.kubernetes {
            Some(options) => Some(cluster::connect(options).await.map_err(in_table)?),
            None => None,
        };
        let certificates = Certificates::start(&bus, &registry, config, client.as_ref()).await?;
        let nats = match &config.nats {
            Some(options) => Some(nats::Link::start(&bus, &registry, options, &cluster).await?),
            None => None,
        };

        let introduction = Update::Namespace(NamespaceUpdate::Resend);
        bus.publisher(&OBJECTS)?.publish(introduction).await?;
        let mut watcher = None;
        if let (Some(client), Some(options)) = (&client, &config.kubernetes) {
            let started = cluster::watch(&bus, client, options, config).map_err(in_table)?;
            watcher.insert(started).register_metrics(&registry)?;
        }
        let loading = Loading::default();
        Ok(Self {
            bus,
            registry,
            store,
            keeper,
            certificates,
            loading,
            local_consumers,
            watcher,
            nats,
        })
    }

    /// The HTTP routes, ready to be served. The scope endpoint and `/readyz` answer 503 until
    /// [`Self::loaded`].
    pub(crate) fn monitor(&self, options: &config::Http) -> Result<Monitor> {
        let (keeper, loading) = (self.keeper.clone(), self.loading.clone());
        let inventory = move || {
            loading.reaches(Loaded::Namespaces, FIRST_LIST_PATIENCE).then(|| keeper.inventory())?
        };
        let loading = self.loading.clone();
        let first_lists = move || match loading.reaches(Loaded::Everything, Duration::ZERO) {
            true => Ok(()),
            false => Err("the first lists have yet to take effect"),
        };
        let mut monitor = Monitor::new(&self.bus)
            .registry(&self.registry)
            .routes(http::scope_router(inventory))
            .readiness("input", first_lists)
            .readiness("certificates", self.certificates.readiness());
        if let Some(watcher) = &self.watcher {
            monitor = monitor.watcher(watcher);
        }
        monitor = self.certificates.all().fold(monitor, Monitor::certificate);
        if let Some(config::Span(limit)) = options.call_limit {
            monitor = monitor.call_limit(limit);
        }
        if let Some(path) = &options.token_file {
            monitor = monitor.token(config::read_secret(path)?);
        }
        if options.without_token {
            monitor = monitor.without_token();
        }
        Ok(monitor)
    }

    /// Waits for the watches' first lists, and for what has been published to take effect.
    pub(crate) async fn loaded(&self) -> Result<()> {
        if let Some(watcher) = &self.watcher {
            // Scopes are served even if secrets are forbidden.
            watcher.watch_synced(cluster::NAMESPACES).await?;
            self.flush().await?;
            self.loading.advance(Loaded::Namespaces);
            watcher.synced().await?;
        }
        self.flush().await?;
        self.loading.advance(Loaded::Everything);
        Ok(())
    }

    /// Waits for the certificates that need the API server.
    pub(crate) async fn certificates_issued(&self) -> Result<()> {
        self.certificates.issued().await
    }

    async fn flush(&self) -> Result<()> {
        match &self.nats {
            Some(_) => self.local_consumers.flush(&self.bus).await,
            None => self.bus.flush().await?,
        }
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
