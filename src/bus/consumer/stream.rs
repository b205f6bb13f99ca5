//! A consumer that takes its events when it likes.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::policy::Policy;
use super::registration::Registration;
use crate::bus::event::Event;
use crate::bus::queue::backlog::Take;

use crate::bus::queue::outcome::Outcome;
use crate::bus::topic::active::Leaving;
use crate::bus::worker::Worker;
use crate::channel::{
    Obstacle, RecvError, StreamBudget, Ticket, WaiterKind, block_within, cooperate,
};

/// A consumer's events, to be taken one at a time. It is also a [`Stream`](futures_core::Stream).
///
/// An event counts as handled when it is taken. Flush and shutdown do not wait for a stream: after
/// shutdown it yields what it holds, then ends. Dropping it unregisters the consumer, and reports
/// what it held as abandoned.
///
/// They do wait for a handler that waits for room in a full stream. So if handlers publish to it,
/// go on reading until it ends, drop it first, or give it a policy that drops.
#[must_use = "dropping a stream unregisters it"]
pub struct EventStream<T> {
    registration: Registration,
    /// Never locked: it is wrapped only so that the stream is `Sync`.
    worker: parking_lot::Mutex<Worker>,
    /// Its place in the queue, while it waits for an event.
    ticket: Ticket,
    policy: Policy<T>,
    budget: StreamBudget,
}

impl<T: Event> EventStream<T> {
    /// An endless run of filtered events must not keep the thread, or outlast a time limit.
    const MAX_TURNED_AWAY: usize = 1024;

    pub(super) fn new(registration: Registration, policy: Policy<T>) -> Self {
        let worker = Worker::new(Arc::clone(registration.queue()), 0).into();
        Self {
            registration,
            worker,
            ticket: Ticket::default(),
            policy,
            budget: StreamBudget::default(),
        }
    }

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
        let event =
            block_within(limit, self.take_in_turn()).ok_or(RecvError::new(Obstacle::TimedOut))?;
        event.ok_or(RecvError::new(Obstacle::Closed))
    }

    /// Takes the next event if one is waiting. At capacity 0 it lets a waiting publisher in, as a
    /// channel's [`try_recv`](crate::channel::Receiver::try_recv) does.
    pub fn try_recv(&mut self) -> Result<T, RecvError> {
        self.stop_waiting();
        self.registration.queue().inner().ask_waiting_sender();
        let mut taken = self.poll_take(None, Self::MAX_TURNED_AWAY);
        if taken.is_pending() {
            // "Empty" must be true of all that is waiting now, however much of it is filtered out.
            let waiting = self.registration.queue().inner().len();
            if waiting > 0 {
                taken = self.poll_take(None, waiting);
            }
        }
        match taken {
            Poll::Ready(event) => event.ok_or(RecvError::new(Obstacle::Closed)),
            Poll::Pending => Err(RecvError::new(Obstacle::Unready)),
        }
    }

    async fn take_in_turn(&mut self) -> Option<T> {
        struct Reading<'a, T>(&'a mut EventStream<T>);

        impl<T> Drop for Reading<'_, T> {
            fn drop(&mut self) {
                self.0.stop_waiting();
            }
        }

        let reading = Reading(self);
        poll_fn(|cx| reading.0.poll_take(Some(cx.waker()), Self::MAX_TURNED_AWAY)).await
    }

    fn poll_take(&mut self, waker: Option<&Waker>, max_turned_away: usize) -> Poll<Option<T>> {
        let Self { registration, worker, ticket, policy, .. } = self;
        let (worker, mut turned_away) = (worker.get_mut(), 0_usize);
        let call = &mut worker.new_call(0);
        worker.begin_slice();
        loop {
            if ticket.is_issued() || worker.advance(call, Take::Any).is_err() {
                // It is the only reader, so a permit that it leaves unclaimed holds nobody up.
                let waiter = waker.map(|waker| (waker, WaiterKind::Dedicated));
                match ready!(registration.queue().inner().poll_item(ticket, waiter)) {
                    Some(_) => continue,
                    None => return Poll::Ready(None),
                }
            }
            let Some(outcome) = policy.filter(call) else {
                let event = call.own_event(true);
                worker.take_outcome(call, Outcome::SUCCESS);
                worker.finish_event(call);
                return Poll::Ready(Some(event));
            };
            worker.take_outcome(call, outcome);
            turned_away += 1;
            if turned_away == max_turned_away {
                worker.finish_event(call);
                waker.inspect(|waker| waker.wake_by_ref());
                return Poll::Pending;
            }
        }
    }
}

impl<T: Event> futures_core::Stream for EventStream<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let stream = self.get_mut();
        ready!(stream.budget.poll_proceed(cx));
        let taken = stream.poll_take(Some(cx.waker()), Self::MAX_TURNED_AWAY);
        stream.budget.spend_on(taken)
    }
}

impl<T> EventStream<T> {
    fn stop_waiting(&mut self) {
        self.registration.queue().inner().stop_receiving(&mut self.ticket);
    }
}

impl<T> Drop for EventStream<T> {
    fn drop(&mut self) {
        self.registration.leave(Leaving::Cancelled);
    }
}

impl<T> fmt::Debug for EventStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EventStream").field(&self.registration.consumer().name()).finish()
    }
}
