//! A consumer that takes its events when it likes.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::policy::Policy;
use crate::bus::queue::{Desk, Leaving, Next, Outcome, Registration, Worker};
use crate::bus::topic::Event;
use crate::channel::{Obstacle, RecvError, block_within, cooperate};
use crate::metrics::Operation;

/// A consumer's events, to be taken one at a time. It is also a [`Stream`](futures_core::Stream).
///
/// An event counts as handled when it is taken. Flush and shutdown do not wait for a stream: after
/// shutdown it yields what it holds, then ends. Dropping it unregisters the consumer, and reports
/// what it held as abandoned.
#[must_use = "dropping a stream unregisters it"]
pub struct EventStream<T> {
    pub(super) registration: Registration,
    pub(super) worker: Worker,
    pub(super) policy: Policy<T>,
}

impl<T: Event> EventStream<T> {
    /// Waits for the next event; `None` once the bus has shut down and the stream is empty.
    ///
    /// If cancelled, it has taken nothing.
    pub async fn recv(&mut self) -> Option<T> {
        cooperate().await;
        self.take_in_turn().await
    }

    /// As [`recv`](Self::recv), but blocks this thread.
    pub fn recv_blocking(&mut self) -> Option<T> {
        self.recv_blocking_timeout(Duration::MAX).ok()
    }

    /// As [`recv_blocking`](Self::recv_blocking), but gives up after `limit`.
    pub fn recv_blocking_timeout(&mut self, limit: Duration) -> Result<T, RecvError> {
        match self.try_recv() {
            Err(RecvError(Obstacle::Unready)) => block_within(limit, self.take_in_turn())
                .ok_or(RecvError(Obstacle::TimedOut))?
                .ok_or(RecvError(Obstacle::Closed)),
            settled => settled,
        }
    }

    /// Takes the next event if one is waiting.
    pub fn try_recv(&mut self) -> Result<T, RecvError> {
        match self.poll_take(None) {
            Poll::Ready(event) => event.ok_or(RecvError(Obstacle::Closed)),
            Poll::Pending => Err(RecvError(Obstacle::Unready)),
        }
    }

    async fn take_in_turn(&mut self) -> Option<T> {
        struct Reading<'a, T>(&'a mut EventStream<T>);

        impl<T> Drop for Reading<'_, T> {
            fn drop(&mut self) {
                self.0.worker.stop_waiting();
            }
        }

        let reading = Reading(self);
        poll_fn(|cx| reading.0.poll_take(Some(cx.waker()))).await
    }

    fn poll_take(&mut self, waker: Option<&Waker>) -> Poll<Option<T>> {
        self.worker.stop_waiting();
        self.worker.stopwatch.restart();
        let mut desk = Desk::<T>::new(&mut self.worker, 0);
        let mut turned_away = 0_usize;
        loop {
            if !matches!(desk.next(), Next::Call) {
                match ready!(desk.worker.poll_work(waker)) {
                    Some(_) => continue,
                    None => return Poll::Ready(None),
                }
            }
            let Some(outcome) = self.policy.screen(desk.job()) else {
                let event = desk.job().own_event(true);
                desk.end_and_rest(Outcome::plain(Operation::Success));
                return Poll::Ready(Some(event));
            };
            turned_away += 1;
            // An endless run of filtered events must not keep the thread, or outlast a time limit.
            if let Some(waker) = waker.filter(|_| turned_away == 1024) {
                desk.end_and_rest(outcome);
                waker.wake_by_ref();
                return Poll::Pending;
            }
            desk.end(outcome);
        }
    }
}

impl<T: Event> futures_core::Stream for EventStream<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
        self.get_mut().poll_take(Some(cx.waker()))
    }
}

impl<T> Drop for EventStream<T> {
    fn drop(&mut self) {
        self.registration.leave(Leaving::Cancelled);
    }
}

impl<T> fmt::Debug for EventStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EventStream")
            .field(&self.registration.consumer.name)
            .finish()
    }
}
