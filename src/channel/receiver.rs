//! The receiving end.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::buffer::trim;
use super::coop::{StreamBudget, cooperate};
use super::error::{Obstacle, RecvError};
use super::park::{block_on, block_within};
use super::queue::{Gather, HeadGuard};
use super::shared::{End, Shared};
use super::terms::WaiterKind;
use super::timer::ExecMode;
use super::wait_list::Ticket;

type Head<'a, T> = HeadGuard<'a, VecDeque<T>>;

/// The receiving end of a channel. Each value goes to one receiver.
///
/// It is also a [`Stream`](futures_core::Stream) and, through [`iter`](Self::iter) or `for`, a
/// blocking iterator. Dropping the last clone closes the channel and drops the values in it.
pub struct Receiver<T> {
    shared: Arc<Shared<T>>,
    stream_ticket: Ticket,
    stream_budget: StreamBudget,
}

impl<T> Receiver<T> {
    pub(super) fn new(shared: Arc<Shared<T>>) -> Self {
        Self { shared, stream_ticket: Ticket::default(), stream_budget: StreamBudget::default() }
    }

    /// Waits for the next value; `None` once the channel is closed and empty.
    ///
    /// If cancelled, it has taken nothing.
    pub async fn recv(&self) -> Option<T> {
        cooperate().await;
        self.take_in_turn().await
    }

    /// As [`recv`](Self::recv), but gives up after `limit`.
    pub async fn recv_timeout(&self, limit: Duration) -> Result<T, RecvError> {
        cooperate().await;
        let value = ExecMode::Task.within(limit, self.take_in_turn()).await;
        value.ok_or(RecvError::new(Obstacle::TimedOut))?.ok_or(RecvError::new(Obstacle::Closed))
    }

    /// As [`recv`](Self::recv), but blocks this thread.
    pub fn recv_blocking(&self) -> Option<T> {
        self.recv_blocking_timeout(Duration::MAX).ok()
    }

    /// As [`recv_blocking`](Self::recv_blocking), but gives up after `limit`.
    pub fn recv_blocking_timeout(&self, limit: Duration) -> Result<T, RecvError> {
        let head = match self.head_with_value() {
            Some(head) => Some(head),
            None => block_within(
                limit,
                self.shared.queue().wait_for_item(
                    ExecMode::Thread,
                    Gather::Yes,
                    WaiterKind::Dedicated,
                ),
            )
            .ok_or(RecvError::new(Obstacle::TimedOut))?,
        };
        head.map(pop).ok_or(RecvError::new(Obstacle::Closed))
    }

    /// Takes the next value, if there is one that no waiting receiver has a claim to.
    ///
    /// At capacity 0 it takes the value of a thread that is waiting to send. A waiting future must be
    /// polled first, since it could still be cancelled: it is woken, and a later call gets its value.
    pub fn try_recv(&self) -> Result<T, RecvError> {
        self.shared.queue().ask_waiting_sender();
        self.try_head().map(pop).map_err(RecvError::new)
    }

    /// Waits for a value, then appends up to `limit` of them to `into` and says how many. That is 0
    /// only if the channel is closed and empty, or `limit` is 0.
    ///
    /// If cancelled, it has taken nothing.
    pub async fn recv_many(&self, into: &mut Vec<T>, limit: usize) -> usize {
        cooperate().await;
        self.take_many(into, limit, ExecMode::Task).await
    }

    /// As [`recv_many`](Self::recv_many), but blocks this thread.
    pub fn recv_many_blocking(&self, into: &mut Vec<T>, limit: usize) -> usize {
        block_on(self.take_many(into, limit, ExecMode::Thread))
    }

    /// Blocks for each value in turn, until the channel is closed and empty.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self)
    }

    /// Takes each value in turn, until none is waiting.
    pub fn try_iter(&self) -> TryIter<'_, T> {
        TryIter(self)
    }

    /// Closes the channel, and is true for the one call that did so. It never waits, and what was
    /// sent can still be received.
    pub fn close(&self) -> bool {
        self.shared.close()
    }

    /// Whether the channel is closed. It may still hold values.
    pub fn is_closed(&self) -> bool {
        self.shared.queue().is_closed()
    }

    /// How many values wait to be received.
    pub fn len(&self) -> usize {
        self.shared.queue().len()
    }

    /// Whether no value waits to be received.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether it holds as many values as its capacity. At capacity 0 it always does.
    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity()
    }

    /// The capacity that the channel was made with; `usize::MAX` if it is unbounded.
    pub fn capacity(&self) -> usize {
        self.shared.queue().capacity()
    }

    async fn take_in_turn(&self) -> Option<T> {
        if let Some(head) = self.head_with_value() {
            return Some(pop(head));
        }
        self.shared
            .queue()
            .wait_for_item(ExecMode::Task, Gather::No, WaiterKind::Future)
            .await
            .map(pop)
    }

    async fn take_many(&self, into: &mut Vec<T>, limit: usize, mode: ExecMode) -> usize {
        if limit == 0 {
            return 0;
        }
        let Some(head) = self.shared.queue().wait_for_item(mode, Gather::No, mode.into()).await
        else {
            return 0;
        };
        let taken = pop_many(head, into, limit);
        // The rest, if there is more, was still at the tail.
        let rest = (taken < limit).then(|| self.try_head().ok()).flatten();
        taken + rest.map_or(0, |head| pop_many(head, into, limit - taken))
    }

    #[inline]
    fn head_with_value(&self) -> Option<Head<'_, T>> {
        Some(self.shared.queue().lock_head()).filter(|head| head.unclaimed() > 0)
    }

    fn try_head(&self) -> Result<Head<'_, T>, Obstacle> {
        if let Some(head) = self.head_with_value() {
            return Ok(head);
        }
        match self.shared.queue().poll_item(&mut Ticket::default(), None) {
            Poll::Ready(head) => head.ok_or(Obstacle::Closed),
            Poll::Pending => Err(Obstacle::Unready),
        }
    }
}

#[inline]
fn pop<T>(mut head: Head<'_, T>) -> T {
    let value = head.pop_front().expect("the head was given with a value");
    trim(&mut head);
    value
}

fn pop_many<T>(mut head: Head<'_, T>, into: &mut Vec<T>, limit: usize) -> usize {
    let count = head.unclaimed().clamp(1, limit);
    into.extend(head.drain(..count));
    trim(&mut head);
    count
}

impl<T> futures_core::Stream for Receiver<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let receiver = self.get_mut();
        ready!(receiver.stream_budget.poll_proceed(cx));
        if !receiver.stream_ticket.is_issued()
            && let Some(value) = receiver.head_with_value().map(pop)
        {
            return receiver.stream_budget.spend_on(Poll::Ready(Some(value)));
        }
        let head = receiver
            .shared
            .queue()
            .poll_item(&mut receiver.stream_ticket, Some((cx.waker(), WaiterKind::Stream)));
        receiver.stream_budget.spend_on(head.map(|head| head.map(pop)))
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        self.shared.add_handle(End::Receiving);
        Self::new(Arc::clone(&self.shared))
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.shared.queue().stop_receiving(&mut self.stream_ticket);
        self.shared.drop_handle(End::Receiving);
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("capacity", &self.capacity()).finish_non_exhaustive()
    }
}

/// A blocking iterator that borrows a [`Receiver`].
pub struct Iter<'a, T>(&'a Receiver<T>);

/// An iterator that borrows a [`Receiver`], and never waits.
pub struct TryIter<'a, T>(&'a Receiver<T>);

/// A blocking iterator that owns a [`Receiver`].
pub struct IntoIter<T>(Receiver<T>);

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Iter").field(self.0).finish()
    }
}

impl<T> fmt::Debug for TryIter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TryIter").field(self.0).finish()
    }
}

impl<T> fmt::Debug for IntoIter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("IntoIter").field(&self.0).finish()
    }
}

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.recv_blocking()
    }
}

impl<T> Iterator for TryIter<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.try_recv().ok()
    }
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.recv_blocking()
    }
}

impl<'a, T> IntoIterator for &'a Receiver<T> {
    type Item = T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self)
    }
}
