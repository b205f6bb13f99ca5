//! The sending end.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use super::error::{Obstacle, SendError};
use super::shared::{End, Place, Shared};
use super::{Ticket, block_within, cooperate, pending_if_unready, retry_briefly};

/// The sending end of a channel. Dropping the last clone closes the channel.
pub struct Sender<T>(pub(super) Arc<Shared<T>>);

impl<T> Sender<T> {
    /// Sends a value, waiting for room. Fails, with the value, if the channel is closed.
    ///
    /// If cancelled, it has sent nothing, and the value is dropped.
    pub async fn send(&self, value: T) -> Result<(), SendError<T>> {
        cooperate().await;
        let mut value = Some(value);
        let result = self.send_in_turn(&mut value).await;
        hand_back(result, value)
    }

    /// As [`send`](Self::send), but blocks this thread.
    pub fn send_blocking(&self, value: T) -> Result<(), SendError<T>> {
        self.send_blocking_timeout(value, Duration::MAX)
    }

    /// As [`send_blocking`](Self::send_blocking), but gives up after `limit`.
    pub fn send_blocking_timeout(&self, value: T, limit: Duration) -> Result<(), SendError<T>> {
        let mut value = Some(value);
        let result = match retry_briefly(self.0.capacity, || self.send_now(&mut value)) {
            Err(Obstacle::Unready) => block_within(limit, self.send_in_turn(&mut value))
                .unwrap_or(Err(Obstacle::TimedOut)),
            settled => settled,
        };
        hand_back(result, value)
    }

    /// Sends a value if there is room that no waiting sender has a claim to.
    pub fn try_send(&self, value: T) -> Result<(), SendError<T>> {
        let mut value = Some(value);
        let result = self.send_now(&mut value);
        hand_back(result, value)
    }

    /// Closes the channel, and is true for the one call that did so. It never waits, and what was
    /// sent can still be received.
    pub fn close(&self) -> bool {
        self.0.close()
    }

    /// Resolves when the channel is closed. Cancelling it costs nothing.
    pub async fn closed(&self) {
        self.0.closing.wait().await;
    }

    /// Whether the channel is closed.
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    /// How many values wait to be received.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether no value waits to be received.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The capacity that the channel was made with; `usize::MAX` if it is unbounded.
    pub fn capacity(&self) -> usize {
        self.0.capacity
    }

    fn send_now(&self, value: &mut Option<T>) -> Result<(), Obstacle> {
        self.0.send(value, &mut Ticket::default(), None)
    }

    async fn send_in_turn(&self, value: &mut Option<T>) -> Result<(), Obstacle> {
        let mut place = Place::new(&self.0, End::Sending);
        poll_fn(|cx| pending_if_unready(self.0.send(value, &mut place.ticket, Some(cx.waker()))))
            .await
    }
}

fn hand_back<T>(result: Result<(), Obstacle>, unsent: Option<T>) -> Result<(), SendError<T>> {
    result.map_err(|obstacle| SendError {
        value: unsent.expect("a failed send leaves its value"),
        obstacle,
    })
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.add_handle(End::Sending);
        Self(Arc::clone(&self.0))
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.drop_handle(End::Sending);
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("capacity", &self.capacity()).finish_non_exhaustive()
    }
}
