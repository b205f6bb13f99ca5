//! Giving way to other threads and tasks without going to sleep.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::Runs;
use crate::sync::{self, Mutex, MutexGuard};

/// How long one side of a queue keeps asking before it goes to sleep.
///
/// On a busy queue the other side is back sooner than a sleep and a wake-up would take, and two
/// sides that both sleep take turns instead of working together. Patience is earned by traffic, so
/// that a quiet queue never spins.
pub(crate) struct Patience {
    allowance: Duration,
    /// When it was first drawn on, and when it was last renewed.
    since: Option<(Instant, Instant)>,
}

impl Patience {
    const FEWEST_EVENTS: usize = 32;
    const MOST_EVENTS: usize = 1024;

    /// How many allowances a wake-up may take. On a busy host it can take a millisecond.
    const MOST_RENEWALS: u32 = 16;

    /// One pause for each [`Self::FEWEST_EVENTS`] that have just gone through.
    #[inline]
    pub(crate) fn earned_by(events: usize) -> Self {
        let pauses = (events.min(Self::MOST_EVENTS) / Self::FEWEST_EVENTS) as u32;
        Self { allowance: sync::LINGER * pauses, since: None }
    }

    pub(crate) fn or_a_moment(self) -> Self {
        Self { allowance: self.allowance.max(sync::LINGER), ..self }
    }

    /// For when the other side has been woken and is not yet back. To sleep now would have it wait
    /// for a wake-up in its turn, and so on for as long as the traffic lasts.
    pub(crate) fn allow_for_a_wake_up(&mut self) {
        if let Some((first, renewed)) = &mut self.since {
            *renewed = sync::now().min(*first + self.allowance * Self::MOST_RENEWALS);
        }
    }

    /// Spends up to two pauses without asking in between.
    pub(crate) async fn let_build_up(&mut self, runs: Runs) {
        for _ in 0..2 {
            if self.is_left() {
                pause(runs).await;
            }
        }
    }

    /// Gives way once, unless patience has run out.
    pub(crate) async fn linger(&mut self, runs: Runs) -> bool {
        let is_left = self.is_left();
        if is_left {
            give_way(runs).await;
        }
        is_left
    }

    #[inline]
    fn is_left(&mut self) -> bool {
        !self.allowance.is_zero() && {
            let now = sync::now();
            let (_, renewed) = *self.since.get_or_insert((now, now));
            now < renewed + self.allowance
        }
    }
}

/// Takes a lock whose holders are quick, though some copy a batch under it. That outlasts the
/// lock's own spinning, and to sleep for it would take far longer still.
#[inline(always)]
pub(crate) fn lock_patiently<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cold]
    fn contended<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        for attempt in 0..32 {
            match attempt {
                0..4 => (0..4).for_each(|_| std::hint::spin_loop()),
                _ => std::thread::yield_now(),
            }
            if let Some(guard) = mutex.try_lock() {
                return guard;
            }
        }
        mutex.lock()
    }

    mutex.try_lock().unwrap_or_else(|| contended(mutex))
}

/// Lets others run for a moment, and touches no memory that they are using.
pub(super) async fn pause(runs: Runs) {
    let until = sync::now() + sync::LINGER;
    while sync::now() < until {
        give_way(runs).await;
    }
}

async fn give_way(runs: Runs) {
    match runs {
        Runs::OnThread => std::thread::yield_now(),
        Runs::AsTask => yield_once().await,
    }
    // Unlike yielding, this leaves a shared core to its other hardware thread.
    (0..24).for_each(|_| std::hint::spin_loop());
}

/// Goes to the back of the run queue, where an idle worker can take the task. tokio's `yield_now`
/// hides it until the queue is empty, which keeps a busy pair of tasks on one thread.
pub(crate) async fn yield_once() {
    let mut yielded = false;
    poll_fn(|cx| poll_yield(cx, &mut yielded)).await;
}

/// Spends some of a tokio task's budget, and yields once if there is none left. So a loop that is
/// never made to wait still shares its thread.
#[inline]
pub(crate) fn cooperate() -> impl Future<Output = ()> {
    let mut yielded = false;
    poll_fn(move |cx| if spend_budget() { Poll::Ready(()) } else { poll_yield(cx, &mut yielded) })
}

/// Whether a task may go on without [`cooperate`]. It spends some budget one time in four, for
/// operations that take a fraction of the time of tokio's own.
#[inline(always)]
pub(crate) fn has_light_budget() -> bool {
    thread_local! {
        static OPERATIONS: Cell<u8> = const { Cell::new(0) };
    }
    let has_budget = !OPERATIONS.get().is_multiple_of(4) || spend_budget();
    // After a refusal the next must ask again, or a `select` of two would never yield.
    OPERATIONS.set(OPERATIONS.get().wrapping_add(u8::from(has_budget)));
    has_budget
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
