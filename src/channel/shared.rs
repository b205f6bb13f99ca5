//! The state that both ends of a channel share, and every change to it.

use std::collections::VecDeque;
use std::task::Waker;

use super::error::Obstacle;
use super::{Latch, Stale, Ticket, WaitList, Wakeups, buffer};
use crate::sync::Mutex;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Sending,
    Receiving,
}

pub(super) struct Shared<T> {
    pub(super) capacity: usize,
    pub(super) closing: Latch,
    state: Mutex<State<T>>,
}

struct State<T> {
    values: VecDeque<T>,
    closed: bool,
    senders: Side,
    receivers: Side,
}

struct Side {
    handles: usize,
    waiting: WaitList,
}

impl<T> State<T> {
    fn side(&mut self, end: End) -> &mut Side {
        match end {
            End::Sending => &mut self.senders,
            End::Receiving => &mut self.receivers,
        }
    }

    fn room(&self, capacity: usize) -> usize {
        let places = match capacity {
            0 => self.receivers.waiting.len(),
            _ => capacity,
        };
        places.saturating_sub(self.values.len())
    }
}

impl<T> Shared<T> {
    pub(super) fn new(capacity: usize) -> Self {
        let side = || Side { handles: 1, waiting: WaitList::default() };
        Self {
            capacity,
            closing: Latch::default(),
            state: Mutex::new(State {
                values: VecDeque::new(),
                closed: false,
                senders: side(),
                receivers: side(),
            }),
        }
    }

    /// Every change ends by calling whoever can now go on, so no path can forget a wake-up.
    #[inline]
    fn change<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut wakeups = Wakeups::default();
        let state = &mut *self.state.lock();
        let result = change(state);
        state.receivers.waiting.call(state.values.len(), &mut wakeups);
        let room = state.room(self.capacity);
        state.senders.waiting.call(room, &mut wakeups);
        result
    }

    /// Takes `value` if it can go in. With a waker, a sender that finds no room waits in line.
    #[inline]
    pub(super) fn send(
        &self,
        value: &mut Option<T>,
        ticket: &mut Ticket,
        waker: Option<&Waker>,
    ) -> Result<(), Obstacle> {
        let mut stale = Stale::default();
        self.change(|state| {
            if state.closed {
                return Err(Obstacle::Closed);
            }
            if state.room(self.capacity) > state.senders.waiting.kept_from(ticket) {
                stale = state.senders.waiting.leave(ticket);
                state.values.push_back(value.take().expect("sent once"));
                return Ok(());
            }
            if let Some(waker) = waker {
                stale = state.senders.waiting.wait(ticket, waker);
            }
            Err(Obstacle::Unready)
        })
    }

    /// Lets `take` remove up to the given number of values, which is at least one. With a waker, a
    /// receiver that finds none waits in line.
    #[inline]
    pub(super) fn receive<R>(
        &self,
        ticket: &mut Ticket,
        waker: Option<&Waker>,
        take: impl FnOnce(&mut VecDeque<T>, usize) -> R,
    ) -> Result<R, Obstacle> {
        let mut stale = Stale::default();
        self.change(|state| {
            let waiting = &mut state.receivers.waiting;
            // After the close nothing is kept for anyone: "closed" must mean "empty".
            let kept = if state.closed { 0 } else { waiting.kept_from(ticket) };
            if state.values.len() > kept {
                stale = waiting.leave(ticket);
                let kept = if state.closed { 0 } else { waiting.len() };
                let mine = state.values.len().saturating_sub(kept).max(1);
                let taken = take(&mut state.values, mine);
                buffer::trim(&mut state.values);
                return Ok(taken);
            }
            if state.closed {
                return Err(Obstacle::Closed);
            }
            if let Some(waker) = waker {
                stale = waiting.wait(ticket, waker);
            }
            Err(Obstacle::Unready)
        })
    }

    #[inline]
    pub(super) fn stop_waiting(&self, end: End, ticket: &mut Ticket) {
        if ticket.is_issued() {
            let _stale = self.change(|state| state.side(end).waiting.leave(ticket));
        }
    }

    pub(super) fn close(&self) -> bool {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        state.senders.waiting.wake_all(&mut wakeups);
        state.receivers.waiting.wake_all(&mut wakeups);
        self.closing.set_with(&mut wakeups);
        !std::mem::replace(&mut state.closed, true)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().values.len()
    }

    pub(super) fn add_handle(&self, end: End) {
        self.state.lock().side(end).handles += 1;
    }

    pub(super) fn drop_handle(&self, end: End) {
        let handles_left = {
            let mut state = self.state.lock();
            state.side(end).handles -= 1;
            state.side(end).handles
        };
        if handles_left > 0 {
            return;
        }
        self.close();
        if end == End::Receiving {
            // Dropped after the unlock, since a value's `Drop` may use this channel.
            let unreachable = std::mem::take(&mut self.state.lock().values);
            drop(unreachable);
        }
    }
}

/// A place in line that is given up, and its wake-up passed on, however the wait ends.
pub(super) struct Place<'a, T> {
    shared: &'a Shared<T>,
    end: End,
    pub(super) ticket: Ticket,
}

impl<'a, T> Place<'a, T> {
    pub(super) fn new(shared: &'a Shared<T>, end: End) -> Self {
        let ticket = Ticket::default();
        Self { shared, end, ticket }
    }
}

impl<T> Drop for Place<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.shared.stop_waiting(self.end, &mut self.ticket);
    }
}
