//! When shutdown's grace runs out.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::channel::{ExecMode, Ticket, WaitList, Wakeups};
use crate::sync::{self, Mutex};

#[derive(Default)]
pub(crate) struct Deadline {
    /// Spares workers the lock. One that misses it looks again after its next call.
    is_kept_by_task: std::sync::atomic::AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The earliest deadlines that a thread and a task are keeping. Their clocks may differ.
    by_thread: Option<Instant>,
    by_task: Option<Instant>,
    /// Retries that are waiting for their next attempt.
    backoffs: WaitList,
}

impl Deadline {
    /// Whether the end of `grace` is earlier than any yet, and so needs someone to keep it. Without
    /// this, a handler that called shutdown for each event would start a thread for each.
    pub(crate) fn bring_forward(&self, keeper: ExecMode, grace: Duration) -> bool {
        let Some(new) = keeper.now().checked_add(grace) else { return false };
        let mut wakeups = Wakeups::default();
        let state = &mut *self.state.lock();
        let earliest = match keeper {
            ExecMode::Thread => &mut state.by_thread,
            ExecMode::Task => &mut state.by_task,
        };
        let is_earlier = earliest.is_none_or(|old| new < old);
        if is_earlier {
            *earliest = Some(new);
            self.is_kept_by_task.store(state.by_task.is_some(), Relaxed);
            state.backoffs.wake_all(&mut wakeups);
        }
        is_earlier
    }

    /// How long ago it passed, if it has and a task is to notice that.
    pub(crate) fn overdue_by(&self) -> Option<Duration> {
        let deadline = self.is_kept_by_task.load(Relaxed).then(|| self.state.lock().by_task)??;
        ExecMode::Task.now().checked_duration_since(deadline).filter(|late| !late.is_zero())
    }

    /// Resolves if the grace will have run out by the time that `delay` has passed.
    pub(crate) async fn falls_within(&self, delay: Duration, mode: ExecMode) {
        let began = mode.now();
        let mut waiter = BackoffWaiter { deadline: self, ticket: Ticket::default() };
        poll_fn(|cx| {
            let (now, mut wakeups) = (mode.now(), Wakeups::default());
            let delay_left = delay.saturating_sub(now.saturating_duration_since(began));
            let mut state = self.state.lock();
            let is_first = |deadline: Option<Instant>, now| {
                deadline.is_some_and(|it| it.saturating_duration_since(now) <= delay_left)
            };
            if is_first(state.by_thread, sync::now()) || is_first(state.by_task, now) {
                return Poll::Ready(());
            }
            state.backoffs.wait(&mut waiter.ticket, cx.waker(), &mut wakeups);
            Poll::Pending
        })
        .await;
    }
}

struct BackoffWaiter<'a> {
    deadline: &'a Deadline,
    ticket: Ticket,
}

impl Drop for BackoffWaiter<'_> {
    fn drop(&mut self) {
        let mut wakeups = Wakeups::default();
        self.deadline.state.lock().backoffs.leave(&mut self.ticket, &mut wakeups);
    }
}
