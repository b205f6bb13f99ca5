//! Named scopes, kept current on a bus.

mod bus;
mod error;
mod handlers;
mod metrics;
mod schedule;
mod state;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus::{Histogram, Registry};

use self::bus::Running;
pub use self::bus::{INVENTORY, UPDATES, lane};
pub use self::error::{Error, ErrorKind};
use self::handlers::{RuleChange, Source};
use self::schedule::Schedule;
use self::state::KeeperState;
use super::{Inventory, Rules, Scopes};
use crate::{Backoff, Bus, HandlerError};

/// Keeps an inventory from the events on [`INVENTORY`], recomputes named scopes on it, and
/// publishes what they gain and lose on [`UPDATES`].
///
/// It runs until its bus shuts down, whatever becomes of this handle and its clones. Reading never
/// waits for a recomputation, and [`Bus::flush`] waits for those that earlier changes call for.
///
/// ```
/// use lanebus::Bus;
/// use lanebus::scope::{self, Cluster, InventoryEvent, Rules, ScopeKeeper};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let bus = Bus::builder().lane(scope::lane()).build()?;
/// let rules = Rules::builder().cluster_name("fjord").build()?;
/// let keeper = ScopeKeeper::builder().scope("north", rules).start(&bus)?;
///
/// let event = InventoryEvent::UpsertCluster(Cluster::new("c1", "fjord"));
/// bus.publisher(&scope::INVENTORY)?.publish(event).await?;
/// bus.flush().await?;
/// assert!(keeper.scopes().get("north").is_some_and(|north| north.allows_cluster("c1")));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct ScopeKeeper {
    state: Arc<KeeperState>,
    durations: Histogram,
    running: Running,
}

impl ScopeKeeper {
    /// Begins setting up a keeper.
    pub fn builder() -> ScopeKeeperBuilder {
        ScopeKeeperBuilder {
            rules: BTreeMap::new(),
            inventory: None,
            source: None,
            schedule: Schedule {
                interval: Duration::from_secs(60),
                cooldown: Duration::from_millis(100),
                source_timeout: Duration::from_secs(30),
                source_backoff: Backoff::exponential(Duration::from_secs(1)),
            },
        }
    }

    /// The scopes of the last recomputation. Before the first there are none.
    pub fn scopes(&self) -> Scopes {
        self.state.outcome().scopes
    }

    /// The inventory of the last recomputation, or `None` while a source has yet to supply one.
    pub fn inventory(&self) -> Option<Inventory> {
        self.state.outcome().inventory
    }

    /// The time since the scopes were last known to be current.
    ///
    /// With a source, that was when its last good poll began, or the last resync event if that is
    /// later. Without one, it was the last recomputation. Before either, it is the keeper's start.
    pub fn age(&self) -> Duration {
        self.state.outcome().as_of.elapsed()
    }

    /// Adds a scope, or replaces its rules, from the next recomputation, which this asks for.
    ///
    /// It never waits. Once the bus is shutting down it fails, and changes nothing.
    pub fn set_scope(&self, name: impl Into<String>, rules: Rules) -> Result<(), Error> {
        self.change_rules(name.into(), Some(rules))
    }

    /// Removes the scope, if there is one, as [`set_scope`](Self::set_scope) adds it. All that it
    /// allowed is published as lost.
    pub fn remove_scope(&self, name: &str) -> Result<(), Error> {
        self.change_rules(name.to_owned(), None)
    }

    /// Polls the source now, if there is one and it is not backing off. It never waits.
    pub fn poll_now(&self) {
        if let Some(ticker) = &self.running.source_ticker {
            ticker.trigger();
        }
    }

    /// Has `registry` include the `scope_…` metrics in each scrape. Those of the keeper's tickers
    /// and consumers are among the bus's.
    pub fn register_metrics(&self, registry: &Registry) -> Result<(), Error> {
        metrics::register(registry, Arc::clone(&self.state), self.durations.clone())
            .map_err(Error::from_metrics)
    }

    fn change_rules(&self, name: String, rules: Option<Rules>) -> Result<(), Error> {
        // Their queue has no limit, so only a closed bus refuses one.
        let change = RuleChange { name, rules };
        self.running.rules.try_publish(change).map_err(|_| Error::closed())
    }
}

impl fmt::Debug for ScopeKeeper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopeKeeper")
            .field("scopes", &self.scopes())
            .field("age", &self.age())
            .finish_non_exhaustive()
    }
}

/// A keeper being set up, from [`ScopeKeeper::builder`].
#[must_use]
pub struct ScopeKeeperBuilder {
    rules: BTreeMap<String, Rules>,
    inventory: Option<Inventory>,
    source: Option<Source>,
    schedule: Schedule,
}

impl ScopeKeeperBuilder {
    /// Adds a scope, or replaces the rules of the one with this name.
    pub fn scope(mut self, name: impl Into<String>, rules: Rules) -> Self {
        self.rules.insert(name.into(), rules);
        self
    }

    /// The inventory to start from. By default it is empty.
    pub fn inventory(mut self, inventory: Inventory) -> Self {
        self.inventory = Some(inventory);
        self
    }

    /// The time between recomputations when nothing changes, and between polls of the source. The
    /// default is a minute.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.schedule.interval = interval;
        self
    }

    /// How long further changes are gathered after one has been recomputed. The default is 100 ms.
    pub fn cooldown(mut self, cooldown: Duration) -> Self {
        self.schedule.cooldown = cooldown;
        self
    }

    /// Polls `list` for the whole inventory, at once and then at each interval.
    ///
    /// Its answer replaces the inventory, and events that came during the poll are applied on top.
    /// While it fails the last good scopes stay, and still follow events. A permanent error ends the
    /// polling. Its future runs on an async worker, and is dropped at the timeout and at shutdown.
    pub fn source<F>(mut self, mut list: impl FnMut() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Inventory, HandlerError>> + Send + 'static,
    {
        self.source = Some(Box::new(move || Box::pin(list())));
        self
    }

    /// A poll that takes longer than `limit` has failed. The default is 30 seconds.
    pub fn source_timeout(mut self, limit: Duration) -> Self {
        self.schedule.source_timeout = limit;
        self
    }

    /// The delays after failed polls. By default they double from one second up to five minutes.
    pub fn source_backoff(mut self, backoff: Backoff) -> Self {
        self.schedule.source_backoff = backoff;
        self
    }

    /// Starts it on `bus`, which must have been built with [`lane`] and have no other keeper. It
    /// needs a tokio runtime with timers.
    pub fn start(self, bus: &Bus) -> Result<ScopeKeeper, Error> {
        let Self { rules, inventory, source, schedule } = self;
        for (option, time) in
            [("interval", schedule.interval), ("source_timeout", schedule.source_timeout)]
        {
            if time.is_zero() {
                let message = format!("its `{option}` is zero; give a longer one");
                return Err(Error::invalid_option(message));
            }
        }
        let state = Arc::new(KeeperState::new(rules, inventory, source.is_some()));
        let durations = metrics::recomputation_durations().map_err(Error::from_metrics)?;
        let running = bus::start(bus, &state, durations.clone(), schedule, source)
            .map_err(Error::from_bus)?;
        running.pending.try_publish(()).map_err(|_| Error::closed())?;
        Ok(ScopeKeeper { state, durations, running })
    }
}

impl fmt::Debug for ScopeKeeperBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopeKeeperBuilder")
            .field("scopes", &self.rules.keys())
            .field("has_source", &self.source.is_some())
            .field("schedule", &self.schedule)
            .finish_non_exhaustive()
    }
}
