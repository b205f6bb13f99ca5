//! Giving way to other threads and tasks without going to sleep.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::Runs;
use crate::sync;

/// How long one side of a queue keeps asking before it goes to sleep.
///
/// On a busy queue the other side is back sooner than a sleep and a wake-up would take, and two
/// sides that both sleep take turns instead of working together. Patience is earned by traffic, so
/// that a quiet queue never spins.
pub(crate) struct Patience {
    until: Option<Instant>,
}

impl Patience {
    const FEWEST_EVENTS: usize = 32;
    const MOST_EVENTS: usize = 1024;

    /// One pause for each [`Self::FEWEST_EVENTS`] that have just gone through.
    pub(crate) fn earned_by(events: usize) -> Self {
        let pauses = (events.min(Self::MOST_EVENTS) / Self::FEWEST_EVENTS) as u32;
        Self { until: (pauses > 0).then(|| sync::now() + sync::LINGER * pauses) }
    }

    pub(crate) fn or_a_moment(self) -> Self {
        Self { until: self.until.or_else(|| Some(sync::now() + sync::LINGER)) }
    }

    /// Spends up to two pauses without asking in between.
    pub(crate) async fn let_build_up(&self, runs: Runs) {
        let _ = self.linger(runs).await && self.linger(runs).await;
    }

    /// Pauses, unless patience has run out.
    pub(crate) async fn linger(&self, runs: Runs) -> bool {
        let is_left = self.until.is_some_and(|until| sync::now() < until);
        if is_left {
            pause(runs).await;
        }
        is_left
    }
}

/// Lets others run for a moment, and touches no memory that they are using.
pub(super) async fn pause(runs: Runs) {
    let until = sync::now() + sync::LINGER;
    while sync::now() < until {
        match runs {
            Runs::OnThread => std::thread::yield_now(),
            Runs::AsTask => yield_once().await,
        }
        // Unlike yielding, this leaves a shared core to its other hardware thread.
        (0..24).for_each(|_| std::hint::spin_loop());
    }
}

/// Goes to the back of the run queue, where an idle worker can take the task. tokio's `yield_now`
/// hides it until the queue is empty, which keeps a busy pair of tasks on one thread.
pub(crate) async fn yield_once() {
    let mut yielded = false;
    poll_fn(|cx| poll_yield(cx, &mut yielded)).await;
}

/// Spends some of a tokio task's budget, and yields once if there is none left. So a loop that is
/// never made to wait still shares its thread.
#[inline(always)]
pub(crate) fn cooperate() -> impl Future<Output = ()> {
    let mut yielded = false;
    poll_fn(move |cx| {
        match tokio::task::coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(spent) => {
                spent.made_progress();
                Poll::Ready(())
            }
            Poll::Pending => poll_yield(cx, &mut yielded),
        }
    })
}

fn poll_yield(cx: &Context<'_>, yielded: &mut bool) -> Poll<()> {
    if std::mem::replace(yielded, true) {
        return Poll::Ready(());
    }
    cx.waker().wake_by_ref();
    Poll::Pending
}
