//! How a task that is never made to wait still shares its thread.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use tokio::runtime::{Handle, RuntimeFlavor};

/// Goes to the back of the run queue, where an idle worker can take the task. tokio's `yield_now`
/// hides it until the queue is empty, which keeps a busy pair of tasks on one thread.
pub(crate) fn yield_once() -> impl Future<Output = ()> {
    let mut yielded = false;
    poll_fn(move |cx| poll_yield(cx, &mut yielded))
}

/// Spends some of a tokio task's budget, and yields once if there is none left.
#[inline]
pub(crate) fn cooperate() -> impl Future<Output = ()> {
    let mut yielded = false;
    poll_fn(move |cx| if has_budget() { Poll::Ready(()) } else { poll_yield(cx, &mut yielded) })
}

/// [`cooperate`] for a `Stream`. It spends budget only for an item, so idle streams cost their task
/// none.
///
/// An executor that is nested in a task never gets more budget. So a stream that has yielded many times
/// in vain goes on for a while without any.
#[derive(Default)]
pub(crate) struct StreamBudget {
    yields_in_vain: u8,
    items_allowed: u8,
}

impl StreamBudget {
    /// Some adapters, such as `ready_chunks`, poll again after a yield.
    const MAX_YIELDS: u8 = 8;
    const ALLOWANCE: u8 = 128;

    #[inline]
    pub(crate) fn poll_proceed(&mut self, cx: &Context<'_>) -> Poll<()> {
        if tokio::task::coop::has_budget_remaining() {
            *self = Self::default();
        } else if self.yields_in_vain == Self::MAX_YIELDS {
            *self = Self { yields_in_vain: 0, items_allowed: Self::ALLOWANCE };
        } else if self.items_allowed == 0 {
            self.yields_in_vain += 1;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline]
    pub(crate) fn spend_on<T>(&mut self, polled: Poll<T>) -> Poll<T> {
        if polled.is_ready() && !spend_budget() {
            self.items_allowed = self.items_allowed.saturating_sub(1);
        }
        polled
    }
}

/// Spends budget one time in four, since an operation takes a fraction of the time of tokio's own.
#[inline(always)]
fn has_budget() -> bool {
    thread_local! {
        static OPERATIONS: Cell<u8> = const { Cell::new(0) };
    }
    OPERATIONS.with(|operations| {
        let has_budget = !operations.get().is_multiple_of(4) || spend_budget();
        // After a refusal the next must ask again, or a `select` of two would never yield.
        operations.set(operations.get().wrapping_add(u8::from(has_budget)));
        has_budget
    })
}

#[inline(never)]
fn spend_budget() -> bool {
    let spent = tokio::task::coop::poll_proceed(&mut Context::from_waker(Waker::noop()));
    spent.map(|spent| spent.made_progress()).is_ready()
}

fn poll_yield(cx: &Context<'_>, yielded: &mut bool) -> Poll<()> {
    if std::mem::replace(yielded, true) {
        return Poll::Ready(());
    }
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// Lets another of the runtime's threads run the task that this one has just woken.
///
/// tokio keeps the task that was woken last for the waker's own thread, where it would wait for as
/// long as the waker computes. An empty task takes its place.
pub(crate) fn share_woken_task() {
    if let Ok(runtime) = Handle::try_current()
        && runtime.runtime_flavor() == RuntimeFlavor::MultiThread
    {
        runtime.spawn(async {});
    }
}
