//! What all parts of one bus share.

use std::sync::{Arc, Weak};

use super::caller::Caller;
use super::cycles::WaitGraph;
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
            Caller::Handler { epoch, .. } | Caller::Hook { epoch } => epoch,
        }
    }
}
