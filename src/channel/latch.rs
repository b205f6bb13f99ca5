//! A flag that is set once, and that threads and tasks can wait for.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll, Waker};

use super::wait_list::{Ticket, WaitList};
use super::wakeups::Wakeups;
use crate::sync::{AtomicBool, Mutex};

#[derive(Default)]
pub(crate) struct Latch {
    /// Set under the lock, so that no waiter can miss it.
    is_set: AtomicBool,
    waiters: Mutex<WaitList>,
}

impl Latch {
    pub(crate) fn set(&self) {
        self.set_with(&mut Wakeups::default());
    }

    /// For callers that hold a lock, and so must wake later.
    pub(crate) fn set_with(&self, wakeups: &mut Wakeups) {
        let mut waiters = self.waiters.lock();
        self.is_set.store(true, Release);
        waiters.wake_all(wakeups);
    }

    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.is_set.load(Acquire)
    }

    pub(crate) fn wait(&self) -> LatchWait<'_> {
        LatchWait { latch: self, ticket: Ticket::default(), waker: None }
    }

    /// Runs `work` unless, or until, the latch is set. Work that is ready at once costs no lock.
    pub(crate) async fn interrupts<F: Future>(&self, work: F) -> Option<F::Output> {
        let (mut work, mut set) = (pin!(work), self.wait());
        poll_fn(|cx| {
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
    /// The one that is in the list, so that polling again with it takes no lock.
    waker: Option<Waker>,
}

impl Future for LatchWait<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { latch, ticket, waker } = self.get_mut();
        if !waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            *waker = Some(cx.waker().clone());
            let mut wakeups = Wakeups::default();
            latch.waiters.lock().wait(ticket, cx.waker(), &mut wakeups);
        }
        if latch.is_set() { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for LatchWait<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.ticket.is_issued() {
            let mut wakeups = Wakeups::default();
            self.latch.waiters.lock().leave(&mut self.ticket, &mut wakeups);
        }
    }
}
