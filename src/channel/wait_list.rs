//! The line in which threads and tasks wait, and the wake-ups that it hands out.

use std::collections::VecDeque;
use std::mem::{self, ManuallyDrop};
use std::task::Waker;

use smallvec::SmallVec;

/// Wakes its wakers when dropped. Declare it before a lock's guard, and they wake after the unlock.
#[derive(Default)]
pub(crate) struct Wakeups {
    first: Option<Waker>,
    /// Apart, and emptied out of line, so that none or one takes only a few instructions.
    more: ManuallyDrop<Option<SmallVec<[Waker; 8]>>>,
}

impl Wakeups {
    #[inline]
    pub(crate) fn push(&mut self, waker: Waker) {
        match self.first {
            None => self.first = Some(waker),
            Some(_) => self.push_another(waker),
        }
    }

    #[inline(never)]
    fn push_another(&mut self, waker: Waker) {
        self.more.get_or_insert_default().push(waker);
    }

    #[inline(never)]
    fn wake_the_others(&mut self) {
        self.more.take().into_iter().flatten().for_each(Waker::wake);
    }
}

impl Drop for Wakeups {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(first) = self.first.take() {
            first.wake();
        }
        if self.more.is_some() {
            self.wake_the_others();
        }
    }
}

/// A waker that is no longer needed. Drop it after the unlock: it may be the last owner of a task,
/// and so of anything.
#[must_use]
#[derive(Default)]
pub(crate) struct Stale(#[allow(dead_code, reason = "only dropped")] pub(crate) Option<Waker>);

/// A waiter's claim to its place in one [`WaitList`]. The default has no place.
#[derive(Debug, Default)]
pub(crate) struct Ticket {
    number: Option<u64>,
    may_vanish: bool,
}

impl Ticket {
    /// For a waiter that can lose interest without saying so, as the poller of a `Stream` can.
    /// It is woken in its turn, but nothing is kept for it.
    pub(crate) fn unreserved() -> Self {
        Self { number: None, may_vanish: true }
    }

    pub(crate) fn is_issued(&self) -> bool {
        self.number.is_some()
    }
}

struct Waiter {
    number: u64,
    may_vanish: bool,
    waker: Waker,
}

/// Shares out units of something (room, values) first come, first served.
///
/// A waiter that is *called* has one unit kept for it until it leaves. Others may overtake it, but
/// only for units beyond those kept, so nobody starves and a busy queue forms no convoy.
#[derive(Default)]
pub(crate) struct WaitList {
    issued: u64,
    /// Both are sorted by ticket number.
    line: VecDeque<Waiter>,
    called: VecDeque<u64>,
}

impl WaitList {
    /// The waiters, called or not.
    pub(crate) fn len(&self) -> usize {
        self.line.len() + self.called.len()
    }

    pub(crate) fn called(&self) -> usize {
        self.called.len()
    }

    pub(crate) fn has_uncalled(&self) -> bool {
        !self.line.is_empty()
    }

    /// How many units the ticket's holder must leave for others: none once its turn has come.
    #[inline]
    pub(crate) fn kept_from(&self, ticket: &Ticket) -> usize {
        match ticket.number {
            Some(number) if self.find(number).is_err() => 0,
            _ => self.called.len(),
        }
    }

    /// Joins the line, or stays in it with a new waker. A waiter that was called in vain gives up
    /// its unit and has its old place back.
    pub(crate) fn wait(&mut self, ticket: &mut Ticket, waker: &Waker) -> Stale {
        let number = *ticket.number.get_or_insert_with(|| {
            self.issued += 1;
            self.issued
        });
        match self.find(number) {
            Ok(at) if self.line[at].waker.will_wake(waker) => {}
            Ok(at) => return Stale(Some(mem::replace(&mut self.line[at].waker, waker.clone()))),
            Err(at) => {
                self.uncall(number);
                let waiter = Waiter { number, may_vanish: ticket.may_vanish, waker: waker.clone() };
                self.line.insert(at, waiter);
            }
        }
        Stale(None)
    }

    /// Gives up the ticket's place, if it has one. Follow it with [`Self::call`], to pass on a
    /// unit that was kept for it.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: &mut Ticket) -> Stale {
        if let Some(number) = ticket.number.take() {
            match self.find(number) {
                Ok(at) => return Stale(self.line.remove(at).map(|waiter| waiter.waker)),
                Err(_) => self.uncall(number),
            }
        }
        Stale(None)
    }

    /// Calls waiters in order until `units` are spoken for.
    #[inline]
    pub(crate) fn call(&mut self, units: usize, wakeups: &mut Wakeups) {
        while self.called.len() < units
            && let Some(waiter) = self.line.pop_front()
        {
            if !waiter.may_vanish {
                let at = self.called.partition_point(|&other| other < waiter.number);
                self.called.insert(at, waiter.number);
            }
            wakeups.push(waiter.waker);
        }
    }

    /// Wakes everyone in line to look again, and keeps nothing for them.
    pub(crate) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        for waiter in self.line.drain(..) {
            wakeups.push(waiter.waker);
        }
    }

    fn find(&self, number: u64) -> Result<usize, usize> {
        self.line.binary_search_by_key(&number, |waiter| waiter.number)
    }

    fn uncall(&mut self, number: u64) {
        if let Ok(at) = self.called.binary_search(&number) {
            self.called.remove(at);
        }
    }
}
