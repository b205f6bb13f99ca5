//! The sending end.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::buffer::push;
use super::coop::cooperate;
use super::error::{Obstacle, SendError};
use super::park::block_within;
use super::shared::{End, Shared};
use super::spin::Spin;
use super::terms::Terms;
use super::timer::ExecMode;
use super::wait_list::Ticket;
use super::wakeups::Wakeups;

/// The sending end of a channel. Dropping the last clone closes the channel.
pub struct Sender<T>(Arc<Shared<T>>);

impl<T> Sender<T> {
    pub(super) fn new(shared: Arc<Shared<T>>) -> Self {
        Self(shared)
    }

    /// Sends a value, waiting for room. Fails, with the value, if the channel is closed.
    ///
    /// If cancelled, it has sent nothing, and the value is dropped.
    pub async fn send(&self, value: T) -> Result<(), SendError<T>> {
        cooperate().await;
        let mut value = Some(value);
        let result = match self.send_now(&mut value) {
            Err(Obstacle::Unready) => self.send_in_turn(&mut value, ExecMode::Task).await,
            settled => settled,
        };
        hand_back(result, value)
    }

    /// As [`send`](Self::send), but gives up after `limit`.
    pub async fn send_timeout(&self, value: T, limit: Duration) -> Result<(), SendError<T>> {
        cooperate().await;
        let mut value = Some(value);
        let result = match self.send_now(&mut value) {
            Err(Obstacle::Unready) => {
                let sent = ExecMode::Task
                    .within(limit, self.send_in_turn(&mut value, ExecMode::Task))
                    .await;
                sent.unwrap_or(Err(Obstacle::TimedOut))
            }
            settled => settled,
        };
        hand_back(result, value)
    }

    /// As [`send`](Self::send), but blocks this thread.
    pub fn send_blocking(&self, value: T) -> Result<(), SendError<T>> {
        self.send_blocking_timeout(value, Duration::MAX)
    }

    /// As [`send_blocking`](Self::send_blocking), but gives up after `limit`.
    pub fn send_blocking_timeout(&self, value: T, limit: Duration) -> Result<(), SendError<T>> {
        let mut value = Some(value);
        let result = match self.send_now(&mut value) {
            Err(Obstacle::Unready) => {
                block_within(limit, self.send_in_turn(&mut value, ExecMode::Thread))
                    .unwrap_or(Err(Obstacle::TimedOut))
            }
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
        self.0.closed().await;
    }

    /// Whether the channel is closed.
    pub fn is_closed(&self) -> bool {
        self.0.queue().is_closed()
    }

    /// How many values wait to be received.
    pub fn len(&self) -> usize {
        self.0.queue().len()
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
        self.0.queue().capacity()
    }

    #[inline]
    fn send_now(&self, value: &mut Option<T>) -> Result<(), Obstacle> {
        self.offer(value, &mut Ticket::default(), None)
    }

    async fn send_in_turn(&self, value: &mut Option<T>, mode: ExecMode) -> Result<(), Obstacle> {
        let mut spin = Spin::for_room(mode, self.capacity());
        while spin.pause().await {
            match self.send_now(value) {
                Err(Obstacle::Unready) => {}
                settled => return settled,
            }
        }
        let mut waiter = SendWaiter { shared: &self.0, ticket: Ticket::default() };
        poll_fn(|cx| match self.offer(value, &mut waiter.ticket, Some((cx.waker(), mode))) {
            Err(Obstacle::Unready) => Poll::Pending,
            settled => Poll::Ready(settled),
        })
        .await
    }

    /// Takes `value` if it can go in. With a waker, a sender that finds no room is left waiting.
    #[inline(always)]
    fn offer(
        &self,
        value: &mut Option<T>,
        ticket: &mut Ticket,
        waiter: Option<(&Waker, ExecMode)>,
    ) -> Result<(), Obstacle> {
        let mut wakeups = Wakeups::default();
        let mut tail = self.0.queue().lock_tail(&mut wakeups);
        if tail.is_closed() {
            return Err(Obstacle::Closed);
        }
        if !tail.has_room(ticket, 0) {
            if let Some((waker, mode)) = waiter {
                tail.wait(ticket, waker, Terms::of(mode));
            }
            return Err(Obstacle::Unready);
        }
        tail.push(|values| push(values, value.take().expect("sent once")));
        if ticket.is_issued() {
            tail.stop_waiting(ticket);
        }
        Ok(())
    }
}

/// A sender's place, which is given up however its wait ends.
struct SendWaiter<'a, T> {
    shared: &'a Shared<T>,
    ticket: Ticket,
}

impl<T> Drop for SendWaiter<'_, T> {
    fn drop(&mut self) {
        self.shared.queue().stop_sending(&mut self.ticket);
    }
}

#[inline]
fn hand_back<T>(result: Result<(), Obstacle>, unsent: Option<T>) -> Result<(), SendError<T>> {
    result.map_err(|obstacle| SendError::new(unsent.expect("it was not sent"), obstacle))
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
