//! Tells a handler's use of the bus from an outsider's.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;

use super::epoch::Epoch;
use super::id::{BusId, ConsumerId, QueueId};
use crate::sync::per_thread;

/// The call that a worker is making, or made last: what the worker drops after a call, and
/// whatever that publishes, still counts as the handler's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Handling {
    pub(super) bus: BusId,
    pub(super) queue: QueueId,
    pub(super) consumer: Option<ConsumerId>,
    pub(super) epoch: Epoch,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Outside,
    Handler(Handling),
    /// The failure hook, run for an event of this epoch.
    Hook(Epoch),
}

per_thread! {
    static HANDLING: Cell<Option<Handling>> = Cell::new(None);
    static IN_HOOK: Cell<Option<(BusId, Epoch)>> = Cell::new(None);
}

impl Caller {
    /// Who the running code is to `bus`. A handler of one bus is an outsider to every other.
    #[inline]
    pub(super) fn of(bus: BusId) -> Self {
        match (IN_HOOK.with(Cell::get), HANDLING.with(Cell::get)) {
            (Some((owner, epoch)), _) if owner == bus => Self::Hook(epoch),
            (_, Some(handling)) if handling.bus == bus => Self::Handler(handling),
            _ => Self::Outside,
        }
    }

    pub(super) fn is_outside(self) -> bool {
        matches!(self, Self::Outside)
    }
}

impl Handling {
    #[inline(always)]
    pub(super) fn begin(self) {
        HANDLING.with(|handling| handling.set(Some(self)));
    }

    /// Goes on in the same epoch for another consumer.
    #[inline(always)]
    pub(super) fn pass_to(consumer: ConsumerId) {
        if let Some(call) = HANDLING.with(Cell::get) {
            Self { consumer: Some(consumer), ..call }.begin();
        }
    }

    /// Keeps a task's calls with the task, which shares its thread and may move to another.
    pub(super) fn around(
        self,
        mut task: Pin<&mut impl Future<Output = ()>>,
    ) -> impl Future<Output = ()> {
        struct Swap<'a>(&'a Cell<Option<Handling>>);

        impl Drop for Swap<'_> {
            fn drop(&mut self) {
                HANDLING.with(|handling| handling.swap(self.0));
            }
        }

        let mut own = Some(self);
        poll_fn(move |cx| {
            let own = Cell::from_mut(&mut own);
            HANDLING.with(|handling| handling.swap(own));
            let _swap_back = Swap(own);
            task.as_mut().poll(cx)
        })
    }
}

/// Runs a failure hook, which must not unwind.
pub(super) fn as_hook(bus: BusId, epoch: Epoch, hook: impl FnOnce()) {
    let outer = IN_HOOK.with(|in_hook| in_hook.replace(Some((bus, epoch))));
    hook();
    IN_HOOK.with(|in_hook| in_hook.set(outer));
}
