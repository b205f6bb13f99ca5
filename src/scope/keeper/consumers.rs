//! The keeper on the bus: its topics, its tickers and their consumers.

use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use prometheus::Histogram;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::Schedule;
use super::state::KeeperState;
use crate::scope::{Inventory, InventoryEvent, ScopeUpdate, Scopes};
use crate::{
    Bus, Error, Handler, HandlerError, Lane, Overflow, Publisher, Request, RetryTicker, Tick, Topic,
};

/// Publish changes to the inventory here.
pub const INVENTORY: Topic<InventoryEvent> = Topic::new("scope-inventory");

/// What the named scopes gain and lose. A late consumer first gets the last update.
pub const CHANGES: Topic<ScopeUpdate> = Topic::new("scope-changes");

/// Stands for changes that are not recomputed yet, so that a flush or a shutdown waits for them.
const PENDING: Topic<()> = Topic::new("scope-pending");
const RECOMPUTE_TICKS: Topic<TickRequest> = Topic::new("scope-recompute");
const SOURCE_TICKS: Topic<TickRequest> = Topic::new("scope-source");

const CONSUMER: &str = "scope-keeper";

/// How soon an update is offered again after a consumer had no room for it.
const OFFER_AGAIN: Duration = Duration::from_secs(1);

type TickRequest = Request<Tick, Duration>;
pub(super) type Listing = Pin<Box<dyn Future<Output = Result<Inventory, HandlerError>> + Send>>;
pub(super) type Source = Box<dyn FnMut() -> Listing + Send>;

/// The concurrent lane `scope`, with the topics that a [`ScopeKeeper`](super::ScopeKeeper) needs.
///
/// Its capacity is 64, because each waiting update keeps a state of the inventory alive. The
/// keeper's own queues lose nothing, whatever the lane is set to.
pub fn lane() -> Lane {
    Lane::concurrent("scope")
        .capacity(64)
        .topic(&INVENTORY)
        .topic(CHANGES.retain_last())
        .topic(PENDING.coalesce_by(|_| ()))
        .topic(&RECOMPUTE_TICKS)
        .topic(&SOURCE_TICKS)
}

/// What the keeper's handle needs of the running parts.
#[derive(Clone)]
pub(super) struct Running {
    pub(super) pending: Publisher<()>,
    pub(super) source_ticker: Option<RetryTicker>,
}

pub(super) fn start(
    bus: &Bus,
    state: &Arc<KeeperState>,
    durations: Histogram,
    schedule: Schedule,
    source: Option<Source>,
) -> Result<Running, Error> {
    let pending = bus.publisher(&PENDING)?;
    let (done, recomputed) = watch::channel(0);
    let recomputer = Arc::new(Mutex::new(Recomputer {
        state: Arc::clone(state),
        changes: bus.publisher(&CHANGES)?,
        durations,
        done,
        announced: Scopes::default(),
        retained: None,
        last_change: None,
    }));

    let consumer = RecomputeOnTick {
        recomputer: Arc::clone(&recomputer),
        schedule: schedule.clone(),
    };
    register(bus, &RECOMPUTE_TICKS, 1, consumer)?;
    let ticker =
        RetryTicker::builder(RECOMPUTE_TICKS.name()).drive(bus.publisher(&RECOMPUTE_TICKS)?)?;

    // The source has a ticker of its own, so that a change never waits out its backoff.
    let mut source_ticker = None;
    if let Some(source) = source {
        let (state, pending) = (Arc::clone(state), pending.clone());
        register(
            bus,
            &SOURCE_TICKS,
            1,
            PollOnTick {
                source,
                state,
                pending,
                interval: schedule.interval,
            },
        )?;
        source_ticker = Some(
            RetryTicker::builder(SOURCE_TICKS.name())
                .timeout(schedule.source_timeout)
                .backoff(schedule.source_backoff)
                .drive(bus.publisher(&SOURCE_TICKS)?)?,
        );
    }

    let consumer = AwaitRecomputation {
        state: Arc::clone(state),
        recomputer,
        recomputed,
        ticker,
        _source_ticker: source_ticker.clone(),
    };
    register(bus, &PENDING, 1, consumer)?;
    register(
        bus,
        &INVENTORY,
        1024,
        ApplyEvents {
            state: Arc::clone(state),
            pending: pending.clone(),
        },
    )?;
    Ok(Running {
        pending,
        source_ticker,
    })
}

fn register<T: crate::Event>(
    bus: &Bus,
    topic: &Topic<T>,
    capacity: usize,
    handler: impl Handler<T>,
) -> Result<(), Error> {
    let consumer = bus
        .consumer(topic, CONSUMER)
        .capacity(capacity)
        .overflow(Overflow::Wait);
    consumer.handle_with(handler).map(drop)
}

struct ApplyEvents {
    state: Arc<KeeperState>,
    pending: Publisher<()>,
}

impl Handler<InventoryEvent> for ApplyEvents {
    async fn handle(&mut self, event: &InventoryEvent) -> Result<(), HandlerError> {
        let frees_much = matches!(
            event,
            InventoryEvent::Resync(_) | InventoryEvent::RemoveCluster { .. }
        );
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

/// It owns the tickers, which therefore last as long as the bus.
struct AwaitRecomputation {
    state: Arc<KeeperState>,
    recomputer: Arc<Mutex<Recomputer>>,
    recomputed: watch::Receiver<u64>,
    ticker: RetryTicker,
    _source_ticker: Option<RetryTicker>,
}

impl Handler<()> for AwaitRecomputation {
    async fn handle(&mut self, (): &()) -> Result<(), HandlerError> {
        let wanted = self.state.version();
        if *self.recomputed.borrow() >= wanted {
            return Ok(());
        }
        self.ticker.trigger();
        let caught_up = async { drop(self.recomputed.wait_for(|&done| done >= wanted).await) };
        if unless(self.ticker.stopped(), caught_up).await.is_none() {
            // Tickers stop when shutdown begins, but the events that it drains still count.
            self.recomputer.lock().await.run().await?;
        }
        Ok(())
    }
}

struct RecomputeOnTick {
    recomputer: Arc<Mutex<Recomputer>>,
    schedule: Schedule,
}

impl Handler<TickRequest> for RecomputeOnTick {
    async fn handle(&mut self, tick: &TickRequest) -> Result<(), HandlerError> {
        let Schedule {
            interval, cooldown, ..
        } = self.schedule;
        let mut recomputer = self.recomputer.lock().await;
        if let Some(rest) = recomputer
            .last_change
            .and_then(|at| cooldown.checked_sub(at.elapsed()))
        {
            unless(tick.caller_gone(), sleep(rest)).await;
        }
        // A full queue is no failure of the tick: a backoff would hold up the readers too.
        tick.reply(match recomputer.run().await? {
            Announcement::UpToDate => interval,
            Announcement::Refused => interval.min(OFFER_AGAIN),
        });
        Ok(())
    }
}

struct Recomputer {
    state: Arc<KeeperState>,
    changes: Publisher<ScopeUpdate>,
    durations: Histogram,
    /// The version of the inputs that was last recomputed and offered.
    done: watch::Sender<u64>,
    /// The access that consumers have been told of.
    announced: Scopes,
    /// A copy of the bus's, so that the next publish is not what frees it.
    retained: Option<ScopeUpdate>,
    /// When changed inputs were last recomputed.
    last_change: Option<Instant>,
}

enum Announcement {
    UpToDate,
    /// The next update will carry these changes too.
    Refused,
}

impl Recomputer {
    async fn run(&mut self) -> Result<Announcement, HandlerError> {
        let (state, announced) = (Arc::clone(&self.state), self.announced.clone());
        let durations = self.durations.clone();
        let (outcome, update) = spawn_blocking(move || {
            let _timer = durations.start_timer();
            let outcome = state.recompute();
            drop(state.set_outcome(outcome.clone()));
            let update = outcome.scopes.update_from(&announced);
            (outcome, update)
        })
        .await?;

        let announcement = match &update {
            Some(update) if self.changes.try_publish(update.clone()).is_err() => {
                Announcement::Refused
            }
            _ => Announcement::UpToDate,
        };
        if let Announcement::UpToDate = announcement {
            let retained = update.and_then(|update| self.retained.replace(update));
            drop_elsewhere((mem::replace(&mut self.announced, outcome.scopes), retained));
        } else {
            drop_elsewhere(update);
        }
        if self.done.send_replace(outcome.version) < outcome.version {
            self.last_change = Some(Instant::now());
        }
        Ok(announcement)
    }
}

struct PollOnTick {
    source: Source,
    state: Arc<KeeperState>,
    pending: Publisher<()>,
    interval: Duration,
}

impl Handler<TickRequest> for PollOnTick {
    async fn handle(&mut self, tick: &TickRequest) -> Result<(), HandlerError> {
        let journal = self.state.open_journal();
        // The ticker gives up at its timeout, which it counts, and at shutdown.
        let Some(listing) = unless(tick.caller_gone(), (self.source)())
            .await
            .transpose()?
        else {
            return Ok(());
        };
        let state = Arc::clone(&self.state);
        spawn_blocking(move || state.accept_listing(listing, journal)).await?;
        self.pending.publish(()).await?;
        tick.reply(self.interval);
        Ok(())
    }
}

/// Freeing a million namespaces would stall an async worker.
fn drop_elsewhere(value: impl Send + 'static) {
    spawn_blocking(move || drop(value));
}

/// The result of `work`, or `None` if `interruption` comes first.
async fn unless<T>(interruption: impl Future, work: impl Future<Output = T>) -> Option<T> {
    let (mut interruption, mut work) = (pin!(interruption), pin!(work));
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(result) => Poll::Ready(Some(result)),
        Poll::Pending => interruption.as_mut().poll(cx).map(|_| None),
    })
    .await
}
