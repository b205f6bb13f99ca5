//! What all parts of one bus share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::caller::Caller;
use super::cycles::WaitGraph;
use super::deadline::Deadline;
use super::epoch::{Epoch, Epochs};
use super::failure::Hook;
use super::id::BusId;
use crate::metrics::{Clock, Moment};

pub(crate) struct BusContext {
    id: BusId,
    clock: Clock,
    built: Moment,
    epochs: Arc<Epochs>,
    waits: Arc<WaitGraph>,
    deadline: Deadline,
    /// See [`Self::count_abandoned_early`].
    abandoned_early: AtomicU64,
    /// Weak, because a hook often owns a publisher, which leads back here. Whoever may still find
    /// a failure keeps the hook alive.
    hook: Option<Weak<Hook>>,
}

impl BusContext {
    pub(crate) fn new(hook: Option<&Arc<Hook>>) -> Self {
        let clock = Clock::new();
        Self {
            id: BusId::fresh(),
            built: clock.now(),
            clock,
            epochs: Epochs::new(),
            waits: Arc::default(),
            deadline: Deadline::default(),
            abandoned_early: AtomicU64::new(0),
            hook: hook.map(Arc::downgrade),
        }
    }

    #[inline]
    pub(crate) fn id(&self) -> BusId {
        self.id
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn age_nanos(&self) -> u64 {
        self.clock.nanos_between(self.built, self.clock.now())
    }

    pub(crate) fn epochs(&self) -> &Arc<Epochs> {
        &self.epochs
    }

    pub(crate) fn waits(&self) -> &Arc<WaitGraph> {
        &self.waits
    }

    pub(crate) fn deadline(&self) -> &Deadline {
        &self.deadline
    }

    /// For deliveries that are given up before the bus stops, though nobody has cancelled them. Call it
    /// under a lock that the stop takes, so that shutdown's report has each of them once.
    pub(crate) fn count_abandoned_early(&self, deliveries: u64) {
        self.abandoned_early.fetch_add(deliveries, Relaxed);
    }

    pub(crate) fn take_abandoned_early(&self) -> u64 {
        self.abandoned_early.swap(0, Relaxed)
    }

    pub(crate) fn has_hook(&self) -> bool {
        self.hook.is_some()
    }

    pub(crate) fn hook(&self) -> Option<Arc<Hook>> {
        self.hook.as_ref()?.upgrade()
    }

    #[inline]
    pub(crate) fn caller(&self) -> Caller {
        Caller::of(self.id)
    }

    /// The epoch of what `caller` publishes now.
    #[inline]
    pub(crate) fn epoch_for(&self, caller: Caller) -> Epoch {
        match caller {
            Caller::Outside => self.epochs.current(),
            Caller::Handler { epoch: Epoch::LATEST, .. }
            | Caller::Hook { epoch: Epoch::LATEST } => self.epochs.current(),
            Caller::Handler { epoch, .. } | Caller::Hook { epoch } => epoch,
        }
    }
}
