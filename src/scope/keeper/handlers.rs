//! The steps from a change to an update, each the handler of one topic.

use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use prometheus::Histogram;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::schedule::Schedule;
use super::state::KeeperState;
use crate::common::race::unless;
use crate::scope::{Inventory, InventoryEvent, Rules, ScopeUpdate, Scopes};
use crate::{Handler, HandlerError, Publisher, Request, RetryTicker, Tick};

pub(super) type TickRequest = Request<Tick, Duration>;
pub(super) type Source = Box<dyn FnMut() -> Listing + Send>;
type Listing = Pin<Box<dyn Future<Output = Result<Inventory, HandlerError>> + Send>>;

#[derive(Clone)]
pub(super) struct RuleChange {
    pub(super) name: String,
    /// `None` removes the scope.
    pub(super) rules: Option<Rules>,
}

pub(super) struct ApplyRules {
    pub(super) state: Arc<KeeperState>,
    pub(super) pending: Publisher<()>,
    /// Held by a consumer, so that it lasts as long as the bus.
    pub(super) _source_ticker: Option<RetryTicker>,
}

impl Handler<RuleChange> for ApplyRules {
    async fn handle(&mut self, change: &RuleChange) -> Result<(), HandlerError> {
        self.state.set_rules(&change.name, change.rules.clone());
        Ok(self.pending.publish(()).await?)
    }
}

pub(super) struct ApplyEvents {
    pub(super) state: Arc<KeeperState>,
    pub(super) pending: Publisher<()>,
}

impl Handler<InventoryEvent> for ApplyEvents {
    async fn handle(&mut self, event: &InventoryEvent) -> Result<(), HandlerError> {
        let frees_much =
            matches!(event, InventoryEvent::Resync(_) | InventoryEvent::RemoveCluster { .. });
        let before = frees_much.then(|| self.state.latest_inventory());
        let changed = self.state.apply(event.clone());
        if let Some(before) = before {
            drop_elsewhere(before);
        }
        if changed {
            self.pending.publish(()).await?;
        }
        Ok(())
    }
}

pub(super) struct PollOnTick {
    pub(super) source: Source,
    pub(super) state: Arc<KeeperState>,
    pub(super) pending: Publisher<()>,
    pub(super) interval: Duration,
}

impl Handler<TickRequest> for PollOnTick {
    async fn handle(&mut self, tick: &TickRequest) -> Result<(), HandlerError> {
        let journal = self.state.open_journal();
        // The ticker gives up at its timeout, which it counts, and at shutdown.
        let Some(listing) = unless(tick.caller_gone(), (self.source)()).await.transpose()? else {
            return Ok(());
        };
        let state = Arc::clone(&self.state);
        spawn_blocking(move || state.accept_listing(listing, journal)).await?;
        self.pending.publish(()).await?;
        tick.reply(self.interval);
        Ok(())
    }
}

pub(super) struct AwaitRecomputation {
    pub(super) state: Arc<KeeperState>,
    pub(super) recomputer: Arc<Mutex<Recomputer>>,
    pub(super) recomputed: watch::Receiver<u64>,
    pub(super) ticker: RetryTicker,
    pub(super) announce: Publisher<()>,
}

impl Handler<()> for AwaitRecomputation {
    async fn handle(&mut self, (): &()) -> Result<(), HandlerError> {
        let wanted = self.state.version();
        if *self.recomputed.borrow() < wanted {
            self.ticker.trigger();
            let caught_up = async { drop(self.recomputed.wait_for(|&done| done >= wanted).await) };
            if unless(self.ticker.stopped(), caught_up).await.is_none() {
                // Tickers stop when shutdown begins, but the events that it drains still count.
                self.recomputer.lock().await.run().await?;
            }
        }
        Ok(self.announce.publish(()).await?)
    }
}

pub(super) struct RecomputeOnTick {
    pub(super) recomputer: Arc<Mutex<Recomputer>>,
    pub(super) schedule: Schedule,
}

impl Handler<TickRequest> for RecomputeOnTick {
    async fn handle(&mut self, tick: &TickRequest) -> Result<(), HandlerError> {
        let mut recomputer = self.recomputer.lock().await;
        if let Some(changed) = recomputer.last_change
            && let Some(rest) = self.schedule.cooldown.checked_sub(changed.elapsed())
        {
            unless(tick.caller_gone(), sleep(rest)).await;
        }
        recomputer.run().await?;
        tick.reply(self.schedule.interval);
        Ok(())
    }
}

pub(super) struct Recomputer {
    pub(super) state: Arc<KeeperState>,
    pub(super) durations: Histogram,
    /// The version of the inputs that was last recomputed.
    pub(super) done: watch::Sender<u64>,
    /// When changed inputs were last recomputed.
    pub(super) last_change: Option<Instant>,
}

impl Recomputer {
    async fn run(&mut self) -> Result<(), HandlerError> {
        let (state, durations) = (Arc::clone(&self.state), self.durations.clone());
        let version = spawn_blocking(move || {
            let _timer = durations.start_timer();
            state.recompute()
        })
        .await?;
        if self.done.send_replace(version) < version {
            self.last_change = Some(Instant::now());
        }
        Ok(())
    }
}

pub(super) struct Announce {
    state: Arc<KeeperState>,
    updates: Publisher<ScopeUpdate>,
    /// The access that consumers have been told of.
    announced: Scopes,
    /// A copy of the bus's, so that the next publish is not what frees it.
    retained: Option<ScopeUpdate>,
}

impl Announce {
    pub(super) fn new(state: Arc<KeeperState>, updates: Publisher<ScopeUpdate>) -> Self {
        Self { state, updates, announced: Scopes::default(), retained: None }
    }
}

impl Handler<()> for Announce {
    async fn handle(&mut self, (): &()) -> Result<(), HandlerError> {
        let scopes = self.state.outcome().scopes;
        let (after, before) = (scopes.clone(), self.announced.clone());
        let mut superseded = None;
        if let Some(update) = spawn_blocking(move || after.update_from(&before)).await? {
            self.updates.publish(update.clone()).await?;
            superseded = self.retained.replace(update);
        }
        drop_elsewhere((mem::replace(&mut self.announced, scopes), superseded));
        Ok(())
    }
}

/// Freeing a million namespaces would stall an async worker.
fn drop_elsewhere(value: impl Send + 'static) {
    spawn_blocking(move || drop(value));
}
