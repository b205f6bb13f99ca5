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
        LatchWait {
            latch: self,
            ticket: Ticket::default(),
        }
    }

    /// Runs `work` unless, or until, the latch is set. Work that is ready at once costs no lock.
    pub(crate) async fn interrupts<F: Future>(&self, work: F) -> Option<F::Output> {
        let mut work = std::pin::pin!(work);
        let mut set = self.wait();
        std::future::poll_fn(|cx| {
            // Interrupted work is not polled again: its runtime may be gone.
            if set.ticket.is_issued() && self.is_set() {
                return Poll::Ready(None);
            }
            match work.as_mut().poll(cx) {
                Poll::Ready(output) => Poll::Ready(Some(output)),
                Poll::Pending => Pin::new(&mut set).poll(cx).map(|()| None),
            }
        })
        .await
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
        state.waiters.wait(&mut self.ticket, cx.waker());
        Poll::Pending
    }
}

impl Drop for LatchWait<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.ticket.is_issued() {
            self.latch.0.lock().waiters.leave(&mut self.ticket);
        }
    }
}
