//! The state behind every handle of one bus.

use std::any::{TypeId, type_name};
use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::runtime::Handle;

use super::id::ConsumerId;
use super::lifecycle::Lifecycle;
use super::parts::Commons;
use super::queue::Inlet;
use super::route::{LaneRoutes, Route};
use super::topic::{Event, Topic};
use crate::error::{Error, ErrorKind};
use crate::metrics::{TickerSnapshot, TickerState};
use crate::sync::Mutex;

/// Holding this does not keep the bus running: only a [`Bus`](super::Bus) does.
pub(super) struct Core {
    pub(super) commons: Arc<Commons>,
    pub(super) lanes: Vec<LaneRoutes>,
    pub(super) routes: HashMap<String, Arc<Route>>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) runtime: Option<Handle>,
    /// The metrics namespace with its underscore, or nothing.
    pub(super) metrics_prefix: String,
    pub(super) tickers: Mutex<Vec<Weak<dyn CarriedTicker>>>,
}

/// A ticker whose metrics appear among a bus's.
pub(crate) trait CarriedTicker: Send + Sync {
    fn snapshot(&self) -> TickerSnapshot;
}

impl Core {
    pub(super) fn route<T: Event>(&self, topic: &Topic<T>) -> Result<&Arc<Route>, Error> {
        let name = topic.name();
        let Some(route) = self.routes.get(name) else {
            let message = format!(
                "topic {name:?} is on no lane of this bus; declare it with `Lane::topic` when \
                 building the bus"
            );
            return Err(Error::new(ErrorKind::UnknownTopic, message));
        };
        if route.declared.event_type != TypeId::of::<T>() {
            let message = format!(
                "topic {name:?} carries `{}`, not `{}`; use the declared type, or another name",
                route.declared.event_type_name,
                type_name::<T>(),
            );
            return Err(Error::new(ErrorKind::TypeMismatch, message));
        }
        Ok(route)
    }

    pub(super) fn inlets(&self) -> impl Iterator<Item = &Arc<Inlet>> {
        self.lanes.iter().flat_map(|lane| &lane.inlets)
    }

    pub(super) async fn flush(&self) {
        let ended = self.commons.epochs.end_current();
        self.inlets().for_each(|inlet| inlet.close_finished_epochs());
        self.commons.epochs.wait_until_past(ended).await;
    }

    /// Forgets where a consumer that has left used to publish. After shutdown all is kept.
    pub(super) fn forget(&self, consumer: ConsumerId) {
        if !self.lifecycle.closing.is_set() {
            self.inlets().for_each(|inlet| inlet.forget(consumer));
        }
    }

    /// Carries the ticker's metrics for as long as it exists, or until it has stopped and another
    /// takes its name.
    pub(super) fn carry(&self, ticker: &Arc<dyn CarriedTicker>) -> Result<(), Error> {
        let name = ticker.snapshot().name;
        let mut tickers = self.tickers.lock();
        let mut taken = false;
        tickers.retain(|other| match other.upgrade().map(|other| other.snapshot()) {
            Some(other) if other.name == name => {
                taken = other.state != TickerState::Stopped;
                taken
            }
            other => other.is_some(),
        });
        if taken {
            let message = format!(
                "a ticker named {name:?} already drives this bus; choose another name, or stop \
                 that ticker first"
            );
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        tickers.push(Arc::downgrade(ticker));
        Ok(())
    }

    pub(super) fn ticker_snapshots(&self) -> Vec<TickerSnapshot> {
        let tickers = self.tickers.lock();
        tickers.iter().filter_map(Weak::upgrade).map(|ticker| ticker.snapshot()).collect()
    }
}
