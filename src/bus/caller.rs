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

/// What a thread or task is a worker of, and its latest call.
#[derive(Clone, Copy)]
struct Identity {
    queue: Option<(BusId, QueueId)>,
    consumer: Option<ConsumerId>,
    epoch: Epoch,
    lineage: Lineage,
}

impl Identity {
    const NONE: Self =
        Self { queue: None, consumer: None, epoch: Epoch::FIRST, lineage: Lineage::ORDINARY };
}

/// A failure hook that is running, or a dead letter that is being published.
#[derive(Clone, Copy)]
struct HookCall {
    bus: BusId,
    /// That of the event that failed.
    epoch: Epoch,
    /// That of what it publishes to its own bus, and to any other.
    lineages: (Lineage, Lineage),
}

per_thread! {
    static WORKER: Cell<Identity> = Cell::new(Identity::NONE);
    static HOOK: Cell<Option<HookCall>> = Cell::new(None);
}

impl Caller {
    /// A handler of one bus is an outsider to every other.
    #[inline]
    pub(crate) fn of(bus: BusId) -> Self {
        let Identity { queue, consumer, epoch, .. } = WORKER.with(Cell::get);
        match (HOOK.with(Cell::get), queue) {
            (Some(hook), _) if hook.bus == bus => Self::Hook { epoch: hook.epoch },
            (_, Some((owner, queue))) if owner == bus => Self::Handler { queue, consumer, epoch },
            _ => Self::Outside,
        }
    }

    /// Makes this thread or [task](per_task) a worker of the queue from now on.
    pub(crate) fn enter_queue(bus: BusId, queue: QueueId) {
        WORKER.with(|worker| worker.set(Identity { queue: Some((bus, queue)), ..Identity::NONE }));
    }

    #[inline]
    pub(crate) fn enter_call(consumer: ConsumerId, epoch: Epoch, lineage: Lineage) {
        WORKER.with(|it| it.set(Identity { consumer: Some(consumer), epoch, lineage, ..it.get() }));
    }

    #[inline]
    pub(crate) fn is_outside(self) -> bool {
        matches!(self, Self::Outside)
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

    let (mut task, mut own) = (pin!(task), Identity::NONE);
    poll_fn(|cx| {
        let own = Cell::from_mut(&mut own);
        WORKER.with(|worker| worker.swap(own));
        let _swap_back = SwapBack(own);
        task.as_mut().poll(cx)
    })
    .await
}

/// The lineage of what the running code publishes to `bus`. It carries over from bus to bus.
#[inline(always)]
pub(crate) fn lineage_for(bus: BusId, found_full: bool) -> Lineage {
    match HOOK.with(Cell::get) {
        Some(hook) if hook.bus == bus => hook.lineages.0,
        Some(hook) => hook.lineages.1,
        None => WORKER.with(Cell::get).lineage.next(found_full),
    }
}

/// Whether the running code is the failure hook of any bus.
pub(crate) fn is_in_hook() -> bool {
    HOOK.with(Cell::get).is_some()
}

/// Runs a failure hook, which must not unwind, for an event of this epoch and lineage.
#[inline]
pub(crate) fn as_hook(bus: BusId, epoch: Epoch, lineage: Lineage, hook: impl FnOnce()) {
    let lineages = (lineage.through_hook(true), lineage.through_hook(false));
    run_as(HookCall { bus, epoch, lineages }, hook);
}

/// As [`as_hook`], for code that publishes the event as a dead letter.
pub(crate) fn as_dead_letter(bus: BusId, epoch: Epoch, lineage: Lineage, publish: impl FnOnce()) {
    let lineage = lineage.into_dead_letter();
    run_as(HookCall { bus, epoch, lineages: (lineage, lineage) }, publish);
}

#[inline(always)]
fn run_as(call: HookCall, work: impl FnOnce()) {
    let outer = HOOK.with(|in_hook| in_hook.replace(Some(call)));
    work();
    HOOK.with(|in_hook| in_hook.set(outer));
}
