//! The list in which threads and tasks sleep until they are woken.

use std::collections::VecDeque;
use std::mem;
use std::task::Waker;

use super::wakeups::Wakeups;

/// A waiter's place in one [`WaitList`]. The default has no place yet.
#[derive(Debug, Default)]
pub(crate) struct Ticket(Option<u64>);

impl Ticket {
    /// For one who is not waiting.
    pub(crate) const NONE: &Self = &Self(None);

    #[inline]
    pub(crate) fn is_issued(&self) -> bool {
        self.0.is_some()
    }

    /// The lower, the longer it has waited.
    #[inline]
    pub(super) fn number(&self) -> Option<u64> {
        self.0
    }
}

struct Waiter<D> {
    number: u64,
    waker: Waker,
    details: D,
}

/// Waiters in the order in which they first came, each with details of type `D`.
pub(crate) struct WaitList<D = ()> {
    issued: u64,
    /// Sorted by ticket number.
    asleep: VecDeque<Waiter<D>>,
}

impl<D> Default for WaitList<D> {
    fn default() -> Self {
        Self { issued: 0, asleep: VecDeque::new() }
    }
}

impl WaitList {
    /// Joins the list, or stays in it with a new waker. One that was woken has its old place back.
    pub(crate) fn wait(&mut self, ticket: &mut Ticket, waker: &Waker, wakeups: &mut Wakeups) {
        self.wait_with(ticket, waker, (), wakeups);
    }
}

impl<D> WaitList<D> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.asleep.len()
    }

    /// Whether the ticket's holder has been woken since it last waited.
    #[inline]
    pub(crate) fn has_woken(&self, ticket: &Ticket) -> bool {
        ticket.0.is_some_and(|number| self.find(number).is_err())
    }

    /// Each one's number and details.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, &D)> {
        self.asleep.iter().map(|waiter| (waiter.number, &waiter.details))
    }

    /// Whoever first comes from now on has a higher number.
    pub(super) fn last_number(&self) -> u64 {
        self.issued
    }

    /// As [`WaitList::wait`], with details.
    pub(super) fn wait_with(
        &mut self,
        ticket: &mut Ticket,
        waker: &Waker,
        details: D,
        wakeups: &mut Wakeups,
    ) {
        let number = *ticket.0.get_or_insert_with(|| {
            self.issued += 1;
            self.issued
        });
        match self.find(number) {
            Ok(at) => {
                let waiter = &mut self.asleep[at];
                if !waiter.waker.will_wake(waker) {
                    wakeups.discard(mem::replace(&mut waiter.waker, waker.clone()));
                }
                waiter.details = details;
            }
            Err(at) => self.asleep.insert(at, Waiter { number, waker: waker.clone(), details }),
        }
    }

    /// Gives up the ticket's place, if it has one.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: &mut Ticket, wakeups: &mut Wakeups) {
        let at = ticket.0.take().and_then(|number| self.find(number).ok());
        if let Some(waiter) = at.and_then(|at| self.asleep.remove(at)) {
            wakeups.discard(waiter.waker);
        }
    }

    /// Gives the number and the details of the one that it wakes.
    #[inline]
    pub(crate) fn wake_first(&mut self, wakeups: &mut Wakeups) -> Option<(u64, D)> {
        let waiter = self.asleep.pop_front()?;
        wakeups.wake(waiter.waker);
        Some((waiter.number, waiter.details))
    }

    pub(super) fn wake_last(&mut self, wakeups: &mut Wakeups) -> Option<(u64, D)> {
        let waiter = self.asleep.pop_back()?;
        wakeups.wake(waiter.waker);
        Some((waiter.number, waiter.details))
    }

    pub(crate) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        self.asleep.drain(..).for_each(|waiter| wakeups.wake(waiter.waker));
    }

    #[inline]
    fn find(&self, number: u64) -> Result<usize, usize> {
        self.asleep.binary_search_by_key(&number, |waiter| waiter.number)
    }
}
