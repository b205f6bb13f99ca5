//! The list in which threads and tasks wait their turn.

use std::collections::VecDeque;
use std::mem;
use std::task::Waker;

use super::wakeups::Wakeups;

/// A waiter's place in one [`WaitList`]. The default has no place yet.
#[derive(Debug, Default)]
pub(crate) struct Ticket {
    number: Option<u64>,
    takes_no_permit: bool,
}

impl Ticket {
    /// For one who is not waiting.
    pub(crate) const NONE: &Self = &Self { number: None, takes_no_permit: false };

    /// For a waiter that can lose interest without saying so, as the poller of a `Stream` can.
    /// It is woken in its turn, but nothing is kept for it.
    pub(crate) fn without_permit() -> Self {
        Self { number: None, takes_no_permit: true }
    }

    #[inline]
    pub(crate) fn is_issued(&self) -> bool {
        self.number.is_some()
    }
}

struct Waiter {
    number: u64,
    takes_no_permit: bool,
    waker: Waker,
}

/// Shares out units of something (room, items) first come, first served.
///
/// A waiter whose turn has come is woken with a *permit*: one unit is kept for it until it leaves.
/// Others may overtake it, but only for units beyond those, so nobody starves and a busy queue forms
/// no convoy.
#[derive(Default)]
pub(crate) struct WaitList {
    issued: u64,
    /// Both are sorted by ticket number.
    asleep: VecDeque<Waiter>,
    permits: VecDeque<u64>,
}

impl WaitList {
    /// The waiters, with a permit or without.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.asleep.len() + self.permits.len()
    }

    #[inline]
    pub(crate) fn permits(&self) -> usize {
        self.permits.len()
    }

    #[inline]
    pub(crate) fn any_asleep(&self) -> bool {
        !self.asleep.is_empty()
    }

    /// Whether the ticket's holder has been woken since it last waited.
    #[inline]
    pub(crate) fn is_turn_of(&self, ticket: &Ticket) -> bool {
        ticket.number.is_some_and(|number| self.find(number).is_err())
    }

    /// How many units the ticket's holder must leave for others: none once its turn has come.
    #[inline]
    pub(crate) fn kept_from(&self, ticket: &Ticket) -> usize {
        if self.is_turn_of(ticket) { 0 } else { self.permits.len() }
    }

    /// Joins the list, or stays in it with a new waker. A waiter that was woken in vain gives up its
    /// permit, and has its old place back.
    pub(crate) fn wait(&mut self, ticket: &mut Ticket, waker: &Waker, wakeups: &mut Wakeups) {
        let number = *ticket.number.get_or_insert_with(|| {
            self.issued += 1;
            self.issued
        });
        match self.find(number) {
            Ok(at) if self.asleep[at].waker.will_wake(waker) => {}
            Ok(at) => wakeups.discard(mem::replace(&mut self.asleep[at].waker, waker.clone())),
            Err(at) => {
                self.take_permit(number);
                let takes_no_permit = ticket.takes_no_permit;
                self.asleep.insert(at, Waiter { number, takes_no_permit, waker: waker.clone() });
            }
        }
    }

    /// Gives up the ticket's place, if it has one. Follow it with [`Self::grant`], to pass on a unit
    /// that was kept for it and not used.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: &mut Ticket, wakeups: &mut Wakeups) {
        if let Some(number) = ticket.number.take() {
            match self.find(number).ok().and_then(|at| self.asleep.remove(at)) {
                Some(waiter) => wakeups.discard(waiter.waker),
                None => self.take_permit(number),
            }
        }
    }

    /// Wakes waiters in order, until `units` are spoken for.
    #[inline]
    pub(crate) fn grant(&mut self, units: usize, wakeups: &mut Wakeups) {
        while self.permits.len() < units
            && let Some(waiter) = self.asleep.pop_front()
        {
            if !waiter.takes_no_permit {
                let at = self.permits.partition_point(|&other| other < waiter.number);
                self.permits.insert(at, waiter.number);
            }
            wakeups.wake(waiter.waker);
        }
    }

    /// Wakes everyone to look again, and keeps nothing for them.
    pub(crate) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        self.asleep.drain(..).for_each(|waiter| wakeups.wake(waiter.waker));
    }

    #[inline]
    fn find(&self, number: u64) -> Result<usize, usize> {
        self.asleep.binary_search_by_key(&number, |waiter| waiter.number)
    }

    #[inline]
    fn take_permit(&mut self, number: u64) {
        if let Ok(at) = self.permits.binary_search(&number) {
            self.permits.remove(at);
        }
    }
}
