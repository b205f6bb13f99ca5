//! What the sources, handlers and hook of one round share.

use std::cell::OnceCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use lanebus::{Bus, Publisher, Subscription, Topic, WeakBus};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::census::Token;
use super::ledger::{EventId, Ledger};
use super::topology::{ConsumerId, TopicId, Topology, Voice, topic_name};

#[derive(Clone)]
pub(super) struct Event {
    pub(super) id: EventId,
    /// How many more times it may lead to another, so that rings come to an end.
    pub(super) hops: u8,
    /// The hook published it, or one of its ancestors.
    pub(super) is_hooks: bool,
    pub(super) _token: Token,
}

// Keys follow from the number, so that the ledger need not hold them.

pub(super) const COALESCING_KEYS: usize = 7;
pub(super) const ORDERING_KEYS: usize = 5;

pub(super) fn coalescing_key(event: EventId) -> usize {
    event as usize % COALESCING_KEYS
}

pub(super) fn ordering_key(event: EventId) -> usize {
    event as usize / 2 % ORDERING_KEYS
}

/// One weighs more than a whole bound of the smaller size.
pub(super) const HEAVIEST: usize = 20;

pub(super) fn weight(event: EventId) -> usize {
    [0, 1, 2, 3, 5, 1, 2, 8, 1, 4, HEAVIEST][event as usize % 11]
}

/// These are on a lane of their own, outside the topology.
pub(super) fn dead_letters_of(consumer: ConsumerId) -> Topic<Event> {
    Topic::named(format!("letters of c{consumer}"))
}

pub(super) fn topic(id: TopicId) -> Topic<Event> {
    Topic::named(topic_name(id))
}

/// How a piece of code may wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Waits {
    Blocking,
    Awaiting,
}

pub(super) struct World {
    pub(super) topology: Topology,
    pub(super) ledger: Arc<Ledger>,
    pub(super) runtime: Handle,
    /// By consumer.
    pub(super) seats: Vec<Seat>,
    pub(super) tokens: Tokens,
    /// Calls that begin while this is set stick.
    pub(super) jammed: AtomicBool,
    /// Set when stuck threads may go on.
    pub(super) released: OnceLock<()>,
    /// Once this is set, each call begins a shutdown with this grace.
    pub(super) shutdown_wanted: OnceLock<Duration>,
    chores: Mutex<Vec<JoinHandle<()>>>,
    /// Late, because the hook needs the world before there is a bus.
    wiring: OnceLock<Wiring>,
}

#[derive(Default)]
pub(super) struct Seat {
    pub(super) subscription: Mutex<Option<Subscription>>,
    pub(super) calls: AtomicUsize,
    /// Set by whoever has paused it, or is about to.
    pub(super) has_pauser: AtomicBool,
}

pub(super) struct Tokens {
    pub(super) event: Token,
    pub(super) thread: Token,
    /// Every handler, filter and hook holds the world, and so this.
    pub(super) _world: Token,
}

struct Wiring {
    bus: WeakBus,
    /// By topic, then voice.
    publishers: Vec<Vec<Publisher<Event>>>,
}

impl World {
    pub(super) fn new(topology: &Topology, runtime: Handle, tokens: Tokens) -> Arc<Self> {
        Arc::new(Self {
            topology: topology.clone(),
            ledger: Arc::new(Ledger::new(topology.consumers.len())),
            runtime,
            seats: topology.consumers.iter().map(|_| Seat::default()).collect(),
            tokens,
            jammed: AtomicBool::new(false),
            released: OnceLock::new(),
            shutdown_wanted: OnceLock::new(),
            chores: Mutex::default(),
            wiring: OnceLock::new(),
        })
    }

    pub(super) fn connect(&self, bus: &Bus) {
        let voices = 0..Voice::Source(self.topology.sources).index();
        let publishers_of =
            |id| voices.clone().map(|_| bus.publisher(&topic(id)).unwrap()).collect();
        self.wiring.get_or_init(|| Wiring {
            bus: bus.downgrade(),
            publishers: (0..self.topology.topics.len()).map(publishers_of).collect(),
        });
    }

    pub(super) fn bus(&self) -> Option<Bus> {
        self.wiring.wait().bus.upgrade()
    }

    pub(super) fn publisher(&self, topic: TopicId, voice: Voice) -> &Publisher<Event> {
        &self.wiring.wait().publishers[topic][voice.index()]
    }

    /// Dice that depend only on the round's seed and on `salt`.
    pub(super) fn dice(&self, salt: u32) -> Rng {
        Rng::with_seed(self.topology.seed.rotate_left(32) ^ u64::from(salt)).fork()
    }

    /// Starts a task that the round waits for.
    pub(super) fn spawn(&self, chore: impl Future<Output = ()> + Send + 'static) {
        self.chores.lock().push(self.runtime.spawn(chore));
    }

    /// Starts a thread that the round waits for.
    pub(super) fn spawn_thread(&self, chore: impl FnOnce() + Send + 'static) {
        self.chores.lock().push(self.runtime.spawn_blocking(chore));
    }

    pub(super) fn finish_chores(&self) {
        let next = || self.chores.lock().pop();
        while let Some(chore) = next() {
            if let Err(error) = self.runtime.block_on(chore) {
                self.ledger.complain(error.to_string());
            }
        }
    }

    /// Counts this thread, which must be one of the bus's, until it exits.
    pub(super) fn count_thread(&self) {
        thread_local! { static TOKEN: OnceCell<Token> = const { OnceCell::new() }; }
        TOKEN.with(|token| _ = token.get_or_init(|| self.tokens.thread.clone()));
    }
}

/// Runs code that was told to wait by [`Waits::Blocking`], so that it is written only once.
pub(super) fn run_blocking<F: Future>(work: F) -> F::Output {
    match pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("blocking code awaits nothing"),
    }
}

/// Cancels `work` unless it finishes within so many polls.
pub(super) async fn cancel_after<F: Future>(mut polls: u32, work: F) -> Option<F::Output> {
    let mut work = pin!(work);
    poll_fn(|cx| {
        if polls == 0 {
            return Poll::Ready(None);
        }
        polls -= 1;
        let poll = work.as_mut().poll(cx);
        if poll.is_pending() {
            cx.waker().wake_by_ref();
        }
        poll.map(Some)
    })
    .await
}
