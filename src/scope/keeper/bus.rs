//! Joins a keeper to the bus: its topics, and the consumers and tickers on them.
//!
//! Each change publishes `PENDING`, which waits for a recomputation and publishes `ANNOUNCE`, which
//! publishes the update. As all are handlers' publishes, a flush or a shutdown waits for the whole
//! chain. The two coalesce, so a slow step holds up none before it.

use std::sync::Arc;

use prometheus::Histogram;
use tokio::sync::{Mutex, watch};

use super::handlers::{
    Announce, ApplyEvents, ApplyRules, AwaitRecomputation, PollOnTick, RecomputeOnTick, Recomputer,
    RuleChange, Source, TickRequest,
};
use super::schedule::Schedule;
use super::state::KeeperState;
use crate::scope::{InventoryEvent, ScopeUpdate};
use crate::{
    Bus, ConsumerBuilder, Error, Event, Handler, Lane, Overflow, Publisher, RetryTicker, Topic,
};

/// Publish changes to the inventory here.
pub const INVENTORY: Topic<InventoryEvent> = Topic::new("scope.inventory");

/// What the named scopes gain and lose. A late consumer first gets the last update.
pub const UPDATES: Topic<ScopeUpdate> = Topic::new("scope.updates");

const RULES: Topic<RuleChange> = Topic::new("scope.rules");
/// Stands for changes that are not recomputed yet.
const PENDING: Topic<()> = Topic::new("scope.pending");
/// Stands for recomputations that consumers have not been told of yet.
const ANNOUNCE: Topic<()> = Topic::new("scope.announce");
const RECOMPUTE_TICKS: Topic<TickRequest> = Topic::new("scope.recompute");
const SOURCE_TICKS: Topic<TickRequest> = Topic::new("scope.source");

const CONSUMER: &str = "scope-keeper";

/// The concurrent lane `scope`, with the topics that a [`ScopeKeeper`](super::ScopeKeeper) needs.
///
/// Its capacity is 64, because each waiting update keeps a state of the inventory alive. The
/// keeper's own queues lose nothing, whatever the lane is set to.
pub fn lane() -> Lane {
    Lane::concurrent("scope")
        .capacity(64)
        .topic(&INVENTORY)
        .topic(UPDATES.retain_last())
        .topic(RULES.coalesce_by(|change| change.name.clone()))
        .topic(PENDING.coalesce_by(|_| ()))
        .topic(ANNOUNCE.coalesce_by(|_| ()))
        .topic(&RECOMPUTE_TICKS)
        .topic(&SOURCE_TICKS)
}

/// What the keeper's handle needs of the running parts.
#[derive(Clone)]
pub(super) struct Running {
    pub(super) rules: Publisher<RuleChange>,
    pub(super) pending: Publisher<()>,
    pub(super) source_ticker: Option<RetryTicker>,
}

/// Starts the last step first, so that each has a consumer for what it publishes.
pub(super) fn start(
    bus: &Bus,
    state: &Arc<KeeperState>,
    durations: Histogram,
    schedule: Schedule,
    source: Option<Source>,
) -> Result<Running, Error> {
    let announce = Announce::new(Arc::clone(state), bus.publisher(&UPDATES)?);
    register(bus, &ANNOUNCE, 1, announce)?;
    start_recomputing(bus, state, durations, &schedule)?;

    let pending = bus.publisher(&PENDING)?;
    let apply = ApplyEvents { state: Arc::clone(state), pending: pending.clone() };
    register(bus, &INVENTORY, 1024, apply)?;

    // The source has a ticker of its own, so that a change never waits out its backoff.
    let mut source_ticker = None;
    if let Some(source) = source {
        let poll = PollOnTick {
            source,
            state: Arc::clone(state),
            pending: pending.clone(),
            interval: schedule.interval,
        };
        consumer(bus, &SOURCE_TICKS, 1).waits_on_remote().handle_with(poll)?;
        let ticker = RetryTicker::builder(SOURCE_TICKS.name())
            .timeout(schedule.source_timeout)
            .backoff(schedule.source_backoff);
        source_ticker = Some(ticker.drive(bus.publisher(&SOURCE_TICKS)?)?);
    }

    let apply = ApplyRules {
        state: Arc::clone(state),
        pending: pending.clone(),
        _source_ticker: source_ticker.clone(),
    };
    register(bus, &RULES, usize::MAX, apply)?;
    Ok(Running { rules: bus.publisher(&RULES)?, pending, source_ticker })
}

fn start_recomputing(
    bus: &Bus,
    state: &Arc<KeeperState>,
    durations: Histogram,
    schedule: &Schedule,
) -> Result<(), Error> {
    let (done, recomputed) = watch::channel(0);
    let recomputer = Arc::new(Mutex::new(Recomputer {
        state: Arc::clone(state),
        durations,
        done,
        last_change: None,
    }));
    let on_tick =
        RecomputeOnTick { recomputer: Arc::clone(&recomputer), schedule: schedule.clone() };
    register(bus, &RECOMPUTE_TICKS, 1, on_tick)?;
    let ticks = bus.publisher(&RECOMPUTE_TICKS)?;
    let waiter = AwaitRecomputation {
        state: Arc::clone(state),
        recomputer,
        recomputed,
        ticker: RetryTicker::builder(RECOMPUTE_TICKS.name()).drive(ticks)?,
        announce: bus.publisher(&ANNOUNCE)?,
    };
    register(bus, &PENDING, 1, waiter)
}

fn register<T: Event>(
    bus: &Bus,
    topic: &Topic<T>,
    capacity: usize,
    handler: impl Handler<T>,
) -> Result<(), Error> {
    consumer(bus, topic, capacity).handle_with(handler).map(drop)
}

fn consumer<T: Event>(bus: &Bus, topic: &Topic<T>, capacity: usize) -> ConsumerBuilder<T> {
    bus.consumer(topic, CONSUMER).capacity(capacity).overflow(Overflow::Wait)
}
