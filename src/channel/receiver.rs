//! The receiving end.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::error::{Obstacle, RecvError};
use super::shared::{End, Place, Shared};
use super::{Ticket, block_within, cooperate, pending_if_unready, retry_briefly};

/// The receiving end of a channel. Each value goes to one receiver.
///
/// It is also a [`Stream`](futures_core::Stream) and, through [`iter`](Self::iter) or `for`, a
/// blocking iterator. Dropping the last clone closes the channel and drops the values in it.
pub struct Receiver<T> {
    shared: Arc<Shared<T>>,
    stream_ticket: Ticket,
}

impl<T> Receiver<T> {
    pub(super) fn new(shared: Arc<Shared<T>>) -> Self {
        Self { shared, stream_ticket: Ticket::unreserved() }
    }

    /// Waits for the next value; `None` once the channel is closed and empty.
    ///
    /// If cancelled, it has taken nothing.
    pub async fn recv(&self) -> Option<T> {
        cooperate().await;
        self.take_in_turn(take_one).await.ok()
    }

    /// As [`recv`](Self::recv), but blocks this thread.
    pub fn recv_blocking(&self) -> Option<T> {
        self.recv_blocking_timeout(Duration::MAX).ok()
    }

    /// As [`recv_blocking`](Self::recv_blocking), but gives up after `limit`.
    pub fn recv_blocking_timeout(&self, limit: Duration) -> Result<T, RecvError> {
        match retry_briefly(self.shared.capacity, || self.take_now()) {
            Err(Obstacle::Unready) => {
                block_within(limit, self.take_in_turn(take_one)).unwrap_or(Err(Obstacle::TimedOut))
            }
            settled => settled,
        }
        .map_err(RecvError)
    }

    /// Takes the next value, if there is one that no waiting receiver has a claim to.
    pub fn try_recv(&self) -> Result<T, RecvError> {
        self.take_now().map_err(RecvError)
    }

    /// Waits for a value, then appends up to `limit` of them to `into` and says how many. That is 0
    /// only if the channel is closed and empty, or `limit` is 0.
    ///
    /// If cancelled, it has taken nothing.
    pub async fn recv_many(&self, into: &mut Vec<T>, limit: usize) -> usize {
        cooperate().await;
        if limit == 0 {
            return 0;
        }
        let take_many = |values: &mut VecDeque<T>, available: usize| {
            let count = available.min(limit);
            into.extend(values.drain(..count));
            count
        };
        self.take_in_turn(take_many).await.unwrap_or(0)
    }

    /// Blocks for each value in turn, until the channel is closed and empty.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self)
    }

    /// Closes the channel, and is true for the one call that did so. It never waits, and what was
    /// sent can still be received.
    pub fn close(&self) -> bool {
        self.shared.close()
    }

    /// Whether the channel is closed. It may still hold values.
    pub fn is_closed(&self) -> bool {
        self.shared.is_closed()
    }

    /// How many values wait to be received.
    pub fn len(&self) -> usize {
        self.shared.len()
    }

    /// Whether no value waits to be received.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The capacity that the channel was made with; `usize::MAX` if it is unbounded.
    pub fn capacity(&self) -> usize {
        self.shared.capacity
    }

    fn take_now(&self) -> Result<T, Obstacle> {
        self.shared.receive(&mut Ticket::default(), None, take_one)
    }

    async fn take_in_turn<R>(
        &self,
        mut take: impl FnMut(&mut VecDeque<T>, usize) -> R,
    ) -> Result<R, Obstacle> {
        let mut place = Place::new(&self.shared, End::Receiving);
        poll_fn(|cx| {
            pending_if_unready(self.shared.receive(&mut place.ticket, Some(cx.waker()), &mut take))
        })
        .await
    }
}

fn take_one<T>(values: &mut VecDeque<T>, _available: usize) -> T {
    values.pop_front().expect("one is available")
}

impl<T> futures_core::Stream for Receiver<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
        let Self { shared, stream_ticket } = self.get_mut();
        pending_if_unready(shared.receive(stream_ticket, Some(cx.waker()), take_one))
            .map(Result::ok)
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
        self.shared.stop_waiting(End::Receiving, &mut self.stream_ticket);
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

/// A blocking iterator that owns a [`Receiver`].
pub struct IntoIter<T>(Receiver<T>);

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Iter").field(self.0).finish()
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
