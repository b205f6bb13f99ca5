//! Tells a handler's use of the bus from an outsider's.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;

use super::epoch::Epoch;
use super::id::{BusId, ConsumerId, QueueId};
use super::lineage::Lineage;
use crate::sync::per_thread;

/// Who the running code is to one bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    Outside,
    /// A worker of this queue, with the call that it is making or made last: what it drops after a
    /// call, and whatever that publishes, still counts as the handler's.
    Handler {
        queue: QueueId,
        consumer: Option<ConsumerId>,
        epoch: Epoch,
    },
    /// The failure hook, run for an event of this epoch.
    Hook {
        epoch: Epoch,
    },
}

type Identity = Option<(BusId, Caller)>;

per_thread! {
    static WORKER: Cell<Identity> = Cell::new(None);
    static HOOK: Cell<Option<(BusId, Epoch)>> = Cell::new(None);
}

impl Caller {
    /// A handler of one bus is an outsider to every other.
    #[inline]
    pub(crate) fn of(bus: BusId) -> Self {
        match (HOOK.with(Cell::get), WORKER.with(Cell::get)) {
            (Some((owner, epoch)), _) if owner == bus => Self::Hook { epoch },
            (_, Some((owner, worker))) if owner == bus => worker,
            _ => Self::Outside,
        }
    }

    /// Makes this who the worker's thread or [task](per_task) is from now on.
    #[inline]
    pub(crate) fn enter(self, bus: BusId) {
        WORKER.with(|worker| worker.set(Some((bus, self))));
    }

    #[inline]
    pub(crate) fn is_outside(self) -> bool {
        matches!(self, Self::Outside)
    }

    /// That of what it publishes.
    #[inline]
    pub(crate) fn lineage(self) -> Lineage {
        if matches!(self, Self::Hook { .. }) { Lineage::HOOK } else { Lineage::ORDINARY }
    }

    /// The queue that cannot move while this caller waits.
    #[inline]
    pub(crate) fn queue(self) -> Option<QueueId> {
        match self {
            Self::Handler { queue, .. } => Some(queue),
            _ => None,
        }
    }
}

/// Keeps a worker's identity with its task, which shares its thread and may move to another.
pub(crate) async fn per_task<F: Future>(task: F) -> F::Output {
    struct SwapBack<'a>(&'a Cell<Identity>);

    impl Drop for SwapBack<'_> {
        fn drop(&mut self) {
            WORKER.with(|worker| worker.swap(self.0));
        }
    }

    let (mut task, mut own) = (pin!(task), None);
    poll_fn(|cx| {
        let own = Cell::from_mut(&mut own);
        WORKER.with(|worker| worker.swap(own));
        let _swap_back = SwapBack(own);
        task.as_mut().poll(cx)
    })
    .await
}

/// Runs a failure hook, which must not unwind.
pub(crate) fn as_hook(bus: BusId, epoch: Epoch, hook: impl FnOnce()) {
    let outer = HOOK.with(|in_hook| in_hook.replace(Some((bus, epoch))));
    hook();
    HOOK.with(|in_hook| in_hook.set(outer));
}
