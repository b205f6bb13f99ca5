//! What the moving parts of a bus know about the bus, its topics and its consumers.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use super::caller::Caller;
use super::cycles::WaitGraph;
use super::epoch::{Epoch, Epochs};
use super::failure::{FailureLog, Hook};
use super::id::{BusId, ConsumerId};
use super::log_limit::LogLimit;
use crate::channel::Latch;
use crate::metrics::{Clock, Counts, Moment};
use crate::sync::Mutex;

/// What all lanes of one bus share.
pub(super) struct Commons {
    pub(super) id: BusId,
    pub(super) clock: Clock,
    pub(super) epochs: Arc<Epochs>,
    pub(super) waits: WaitGraph,
    built: Moment,
    /// Weak, because a hook often owns a publisher, which leads back here. Whoever may still find
    /// a failure keeps the hook alive.
    hook: Option<Weak<Hook>>,
}

impl Commons {
    pub(super) fn new(hook: Option<&Arc<Hook>>) -> Self {
        let clock = Clock::new();
        Self {
            id: BusId::fresh(),
            built: clock.now(),
            clock,
            epochs: Arc::default(),
            waits: WaitGraph::default(),
            hook: hook.map(Arc::downgrade),
        }
    }

    pub(super) fn has_hook(&self) -> bool {
        self.hook.is_some()
    }

    pub(super) fn hook(&self) -> Option<Arc<Hook>> {
        self.hook.as_ref()?.upgrade()
    }

    #[inline]
    pub(super) fn caller(&self) -> Caller {
        Caller::of(self.id)
    }

    /// The epoch of what `caller` publishes now.
    #[inline]
    pub(super) fn epoch_for(&self, caller: Caller) -> Epoch {
        match caller {
            Caller::Outside => self.epochs.current(),
            Caller::Handler(handling) => handling.epoch,
            Caller::Hook(epoch) => epoch,
        }
    }

    pub(super) fn age_nanos(&self) -> u64 {
        self.clock.nanos_between(self.built, self.clock.now())
    }
}

pub(super) struct TopicInfo {
    pub(super) name: String,
    pub(super) lane: String,
    pub(super) commons: Arc<Commons>,
    /// Publishes that returned an error.
    pub(super) refused: AtomicU64,
    /// The failures of consumers that are gone, and have no series of their own.
    pub(super) cancelled: Mutex<Counts>,
    pub(super) log: FailureLog,
    pub(super) stall_log: LogLimit,
}

impl TopicInfo {
    pub(super) fn new(name: String, lane: String, commons: Arc<Commons>) -> Self {
        Self {
            name,
            lane,
            commons,
            refused: AtomicU64::new(0),
            cancelled: Mutex::default(),
            log: FailureLog::default(),
            stall_log: LogLimit::default(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ConsumerKind {
    Sync,
    Async,
    Stream,
}

pub(super) struct ConsumerInfo {
    pub(super) id: ConsumerId,
    pub(super) name: String,
    pub(super) kind: ConsumerKind,
    pub(super) ignores_publishers: bool,
    pub(super) retries: AtomicU64,
    pub(super) log: FailureLog,
    /// No further attempt may start. Cuts a backoff short.
    pub(super) retired: Latch,
    /// A running async call must end too.
    pub(super) aborted: Latch,
    /// Its last call has ended and its handler has been dropped.
    pub(super) gone: Latch,
}

impl ConsumerInfo {
    pub(super) fn new(name: String, kind: ConsumerKind, ignores_publishers: bool) -> Self {
        Self {
            id: ConsumerId::fresh(),
            name,
            kind,
            ignores_publishers,
            retries: AtomicU64::new(0),
            log: FailureLog::default(),
            retired: Latch::default(),
            aborted: Latch::default(),
            gone: Latch::default(),
        }
    }
}
