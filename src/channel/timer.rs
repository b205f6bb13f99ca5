//! Time limits for threads and for tasks, in a tokio runtime or out of one.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::runtime;
use tokio::time::{Instant, Sleep};

use super::latch::Latch;
use super::park::block_within;
use crate::{sync, unwind};

/// Who is waiting, which decides how a limit is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ExecMode {
    /// May block, and keeps real time.
    Thread,
    /// Must not block, and keeps tokio's time, which tests can pause.
    Task,
}

impl ExecMode {
    /// The time by the clock that keeps its limits.
    pub(crate) fn now(self) -> std::time::Instant {
        match self {
            Self::Thread => sync::now(),
            Self::Task => Instant::now().into_std(),
        }
    }

    /// Gives up on `work` after `limit`. It is polled at least once.
    pub(crate) async fn within<F: Future>(self, limit: Duration, work: F) -> Option<F::Output> {
        if self == Self::Thread {
            return block_within(limit, work);
        }
        let mut work = pin!(work);
        let mut expired = pin!(sleep_until(Instant::now().checked_add(limit)));
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending if limit.is_zero() => Poll::Ready(None),
            Poll::Pending => expired.as_mut().poll(cx).map(|()| None),
        })
        .await
    }
}

/// Sleeps for ever if there is no deadline.
pub(crate) async fn sleep_until(deadline: Option<Instant>) {
    // tokio rounds a deadline up, which overflows at the very end of time.
    let reachable = |deadline: &Instant| deadline.checked_add(Duration::from_secs(1)).is_some();
    let Some(deadline) = deadline.filter(reachable) else {
        return std::future::pending().await;
    };
    let timer = pin!(tokio_timer(deadline));
    match timer.as_pin_mut() {
        // Work that uses up its task's budget must not keep its own limit from firing.
        Some(timer) => tokio::task::coop::unconstrained(timer).await,
        None => sleep_on_a_thread(deadline.saturating_duration_since(Instant::now())).await,
    }
}

/// tokio tells that a runtime has no timers only by panicking, so each thread asks it once.
fn tokio_timer(deadline: Instant) -> Option<Sleep> {
    thread_local! {
        static WITHOUT_TIMERS: Cell<Option<runtime::Id>> = const { Cell::new(None) };
    }
    let runtime = runtime::Handle::try_current().ok()?.id();
    if WITHOUT_TIMERS.get() == Some(runtime) {
        return None;
    }
    unwind::catch(|| tokio::time::sleep_until(deadline))
        .inspect_err(|_| WITHOUT_TIMERS.set(Some(runtime)))
        .ok()
}

/// If no thread can be had, the limit passes early, which is better than never.
async fn sleep_on_a_thread(limit: Duration) {
    struct SetOnDrop(Arc<Latch>);

    impl Drop for SetOnDrop {
        fn drop(&mut self) {
            self.0.set();
        }
    }

    let over = Arc::new(Latch::default());
    let _dismiss_thread = SetOnDrop(Arc::clone(&over));
    let expiry = SetOnDrop(Arc::clone(&over));
    let _ = std::thread::Builder::new()
        .name("lanebus-timer".into())
        .spawn(move || block_within(limit, expiry.0.wait()));
    over.wait().await;
}
