//! Giving way to other threads and tasks without going to sleep.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use super::Runs;
use crate::sync;

impl Runs {
    /// Gives the other side of a busy queue a moment, without sleeping and without touching memory
    /// that it is using.
    pub(crate) async fn linger(self) {
        let until = sync::now() + sync::LINGER;
        while sync::now() < until {
            match self {
                Self::OnThread => std::thread::yield_now(),
                Self::AsTask => yield_once().await,
            }
            // Unlike yielding, this leaves a shared core to its other hardware thread.
            (0..24).for_each(|_| std::hint::spin_loop());
        }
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
