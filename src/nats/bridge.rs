//! A running bridge, and its shutdown.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::connection::Connection;
use super::error::{Error, ErrorKind};
use super::lifecycle::{Lifecycle, Stage};
use super::metrics::Metrics;
use super::route::Setup;
use crate::{Bus, ShutdownReport};

/// The most of a shutdown's grace that is kept back for the final round trip to the server.
const FINAL_ROUND_TRIP: Duration = Duration::from_secs(1);

/// Carries topics between a bus and a NATS server. Clones are handles to the same bridge.
///
/// A handle keeps the bus alive, as a [`Bus`] does. Dropping it leaves the routes running until the
/// bus shuts down.
#[derive(Clone)]
pub struct Bridge {
    name: String,
    bus: Bus,
    connection: Arc<Connection>,
    lifecycle: Arc<Lifecycle>,
    metrics: Metrics,
    /// Those from before the first call of `shutdown`, which no report includes.
    earlier_losses: Arc<OnceLock<u64>>,
}

impl Bridge {
    pub(super) fn new(setup: Setup) -> Self {
        Self {
            name: setup.name,
            bus: setup.bus,
            connection: setup.connection,
            lifecycle: setup.lifecycle,
            metrics: setup.metrics,
            earlier_losses: Arc::default(),
        }
    }

    /// Whether the client has a connection, as far as it knows.
    pub fn is_connected(&self) -> bool {
        self.connection.is_open()
    }

    /// Has `registry` include this bridge's metrics in each scrape. That keeps neither the bus nor
    /// the connection alive. Fails if it has another bridge of the same name.
    pub fn register_metrics(&self, registry: &prometheus::Registry) -> Result<(), Error> {
        self.metrics.register(registry).map_err(|error| {
            let message = format!(
                "cannot register the metrics of bridge {:?}: {error}; register a bridge once, and \
                 give each its own `name`",
                self.name
            );
            Error::new(ErrorKind::Metrics, message)
        })
    }

    /// Shuts down the bridge **and its bus** within `grace`. Call it in place of [`Bus::shutdown`],
    /// because the bridge has work to do both before and after the drain.
    ///
    /// First the imports pass on what they hold, for at most half the grace. Then the bus drains,
    /// exports included. The last tenth of the grace, at most a second, is kept for making sure
    /// that the server has the last messages and acknowledgements. The client stays open.
    /// Only exports with events left wait long for a server that is down.
    ///
    /// If cancelled, the imports stay stopped and the bus may still be running; call it again.
    /// Each report counts the losses since the first call.
    pub async fn shutdown(&self, grace: Duration) -> BridgeReport {
        let Self { bus, connection, lifecycle, metrics, .. } = self;
        let earlier_losses = *self.earlier_losses.get_or_init(|| metrics.losses());
        let began = Instant::now();
        let left = || grace.saturating_sub(began.elapsed());

        lifecycle.advance(Stage::Draining);
        // What the imports still hold after this is counted when the bus refuses it.
        let _ = timeout(grace / 2, lifecycle.holding_ended()).await;
        let bus = bus.shutdown(left().saturating_sub(FINAL_ROUND_TRIP.min(grace / 10))).await;

        lifecycle.advance(Stage::Finishing);
        let confirmation = async {
            tokio::select! {
                () = lifecycle.tasks_ended() => connection.round_trip().await,
                () = connection.down_for(FINAL_ROUND_TRIP) => false,
            }
        };
        let confirmed = timeout(left(), confirmation).await == Ok(true);
        lifecycle.advance(Stage::Stopped);
        lifecycle.tasks_ended().await;
        BridgeReport {
            bus,
            confirmed,
            lost: metrics.losses() - earlier_losses + metrics.lasting_losses(),
        }
    }
}

impl fmt::Debug for Bridge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bridge")
            .field("name", &self.name)
            .field("connected", &self.is_connected())
            .finish_non_exhaustive()
    }
}

/// How a [`Bridge::shutdown`] went.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BridgeReport {
    bus: ShutdownReport,
    confirmed: bool,
    lost: u64,
}

impl BridgeReport {
    /// The bus's shutdown was clean, nothing was lost, and the server confirmed the end.
    pub fn is_clean(&self) -> bool {
        self.bus.is_clean() && self.confirmed && self.lost == 0
    }

    /// The bus's own report. Events that exports could not send in time are abandoned there.
    pub fn bus(&self) -> &ShutdownReport {
        &self.bus
    }

    /// Whether the server was seen to have read the last that the bridge sent.
    pub fn is_confirmed(&self) -> bool {
        self.confirmed
    }

    /// Core NATS messages that this shutdown may have lost: those sent but not confirmed, and those
    /// received but not published. With [`ClientErrors`](super::ClientErrors), also those that the
    /// server has denied since the bridge started.
    pub fn lost(&self) -> u64 {
        self.lost
    }
}

impl fmt::Display for BridgeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let confirmed = if self.confirmed { "confirmed" } else { "not confirmed" };
        write!(f, "bus: {}; bridge: {confirmed}, {} lost", self.bus, self.lost)
    }
}
