//! A flag that is set once, and that threads and tasks can wait for.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::wait_list::{Ticket, WaitList, Wakeups};
use crate::sync::Mutex;

#[derive(Default)]
pub(crate) struct Latch(Mutex<State>);

#[derive(Default)]
struct State {
    set: bool,
    waiters: WaitList,
}

impl Latch {
    pub(crate) fn set(&self) {
        self.set_with(&mut Wakeups::default());
    }

    /// For callers that hold a lock, and so must wake later.
    pub(crate) fn set_with(&self, wakeups: &mut Wakeups) {
        let mut state = self.0.lock();
        state.set = true;
        state.waiters.wake_all(wakeups);
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.lock().set
    }

    pub(crate) fn wait(&self) -> LatchWait<'_> {
        LatchWait { latch: self, ticket: Ticket::default() }
    }

    /// Runs `work` unless, or until, the latch is set. Work that is ready at once costs no lock.
    pub(crate) async fn interrupts<F: Future>(&self, work: F) -> Option<F::Output> {
        self.interrupts_pinned(std::pin::pin!(work)).await
    }

    /// As [`Self::interrupts`], with one layer less for the sake of speed.
    #[inline(always)]
    pub(crate) fn interrupts_pinned<F: Future + Unpin>(&self, work: F) -> Interruptible<'_, F> {
        Interruptible { work, set: self.wait() }
    }
}

pub(crate) struct Interruptible<'a, F> {
    work: F,
    set: LatchWait<'a>,
}

impl<F: Future + Unpin> Future for Interruptible<'_, F> {
    type Output = Option<F::Output>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // Interrupted work is not polled again: its runtime may be gone.
        if self.set.ticket.is_issued() && self.set.latch.is_set() {
            return Poll::Ready(None);
        }
        match Pin::new(&mut self.work).poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => Pin::new(&mut self.set).poll(cx).map(|()| None),
        }
    }
}

pub(crate) struct LatchWait<'a> {
    latch: &'a Latch,
    ticket: Ticket,
}

impl Future for LatchWait<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.latch.0.lock();
        if state.set {
            return Poll::Ready(());
        }
        let _stale = state.waiters.wait(&mut self.ticket, cx.waker());
        drop(state);
        Poll::Pending
    }
}

impl LatchWait<'_> {
    #[inline(never)]
    fn leave(&mut self) {
        let _stale = self.latch.0.lock().waiters.leave(&mut self.ticket);
    }
}

impl Drop for LatchWait<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.ticket.is_issued() {
            self.leave();
        }
    }
}
