//! Shares out units of something (room, items) first come, first served.
//!
//! A waiter whose turn has come is woken with a *permit*: one unit is kept for it until it leaves.
//! Others may overtake it, but only for units beyond those, so nobody starves and a busy queue forms no
//! convoy.
//!
//! A future that is woken may never be polled, so its permit has a *lease*. When that runs out, the
//! permit lapses and all the other waiters are woken, since any of them may have been put aside too. One that was
//! merely slow has its old place back, and a longer lease.

use std::collections::{BTreeMap, VecDeque};
use std::task::Waker;
use std::time::Duration;

use tokio::time::Instant;

use super::terms::Terms;
use super::wait_list::{Ticket, WaitList};
use super::wakeups::Wakeups;

/// What a lease is multiplied by each time that it runs out, up to the longest.
const LEASE_GROWTH: u32 = 4;
const LONGEST_LEASE: Duration = Duration::from_secs(10);

/// This many sleepers add the first lease again, so that waking them all takes little of the time.
const SLEEPERS_FOR_A_LEASE: u32 = 100;

#[derive(Default)]
pub(super) struct Permits {
    asleep: WaitList<Terms>,
    /// Sorted by ticket number.
    granted: VecDeque<Permit>,
    /// How many of those keep a unit, and how many have a lease.
    kept: usize,
    leased: usize,
    /// By ticket number, the next leases of waiters that have let one run out.
    longer_leases: BTreeMap<u64, Duration>,
}

struct Permit {
    number: u64,
    terms: Terms,
    /// When its lease began, and how long it is.
    lease: Option<(Instant, Duration)>,
}

impl Permit {
    /// A thread's clock may be behind that of a runtime whose time is paused, or ahead of it.
    fn time_left(&self, now: Instant) -> Option<Duration> {
        self.lease.map(|(began, length)| length.saturating_sub(now.max(began) - now.min(began)))
    }

    fn has_run_out(&self) -> bool {
        self.lease.is_some() && self.time_left(Instant::now()) == Some(Duration::ZERO)
    }
}

/// The size of a list.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) asleep: usize,
    pub(super) permits: usize,
    pub(super) kept: usize,
}

impl Permits {
    #[inline]
    pub(super) fn counts(&self) -> Counts {
        Counts { asleep: self.asleep.len(), permits: self.granted.len(), kept: self.kept }
    }

    pub(super) fn is_turn_of(&self, ticket: &Ticket) -> bool {
        self.asleep.has_woken(ticket)
    }

    /// Whether one who does nothing but wait has a permit.
    pub(super) fn is_one_on_its_way(&self) -> bool {
        self.granted.iter().any(|permit| permit.terms.is_dedicated())
    }

    /// The terms of the first waiter that has a permit, or else of the first that will.
    pub(super) fn next_terms(&self) -> Option<Terms> {
        let woken = self.granted.front().map(|permit| permit.terms.clone());
        woken.or_else(|| {
            self.asleep.first().map(|(number, _, terms)| self.extend(number, terms.clone()))
        })
    }

    /// The sleepers that are to keep time, if a lease is running. Any one would do while its runtime
    /// runs, and the two ends of the list are the likeliest to differ.
    pub(super) fn timekeepers(&self) -> impl Iterator<Item = &Terms> {
        let first = self.asleep.first().map(|(.., terms)| terms);
        first.into_iter().chain(self.asleep.last()).filter(|_| self.leased > 0)
    }

    /// Whether the ticket's holder may take one of `units`.
    pub(super) fn may_take(
        &mut self,
        units: usize,
        ticket: &Ticket,
        wakeups: &mut Wakeups,
    ) -> bool {
        if self.find(ticket).is_some_and(|at| self.granted[at].terms.keeps_unit()) {
            return units > 0;
        }
        if units <= self.kept && self.granted.front().is_some_and(Permit::has_run_out) {
            self.lapse(wakeups);
        }
        units > self.kept
    }

    /// Joins the list, or stays in it. A waiter that was woken in vain gives up its permit.
    pub(super) fn wait(
        &mut self,
        ticket: &mut Ticket,
        waker: &Waker,
        terms: Terms,
        wakeups: &mut Wakeups,
    ) {
        if let Some(permit) = self.take_permit(ticket).filter(Permit::has_run_out) {
            self.lengthen_lease(&permit);
        }
        // A task that has gone on to another wait is not slow: it has put the first aside.
        if !ticket.is_issued()
            && let Some((number, first, _)) = self.asleep.first()
            && first.will_wake(waker)
        {
            self.longer_leases.remove(&number);
        }
        self.asleep.wait_with(ticket, waker, terms, wakeups);
    }

    /// Gives up the ticket's place, if it has one. Follow it with [`Self::grant`], to pass on a unit
    /// that was kept for it and not used.
    pub(super) fn leave(&mut self, ticket: &mut Ticket, wakeups: &mut Wakeups) {
        self.take_permit(ticket);
        ticket.number().and_then(|number| self.longer_leases.remove(&number));
        self.asleep.leave(ticket, wakeups);
    }

    /// Wakes waiters in order, until `units` are spoken for.
    pub(super) fn grant(&mut self, units: usize, wakeups: &mut Wakeups) {
        while self.granted.len() < units
            && let Some((number, terms)) = self.asleep.wake_first(wakeups)
        {
            let sleepers = u32::try_from(self.asleep.len()).unwrap_or(u32::MAX);
            let extra = terms.lease().unwrap_or_default() * (sleepers / SLEEPERS_FOR_A_LEASE);
            let terms = self.extend(number, terms);
            let lease = terms.lease().map(|length| (Instant::now(), length + extra));
            self.kept += usize::from(terms.keeps_unit());
            self.leased += usize::from(lease.is_some());
            let at = self.granted.partition_point(|other| other.number < number);
            self.granted.insert(at, Permit { number, terms, lease });
        }
    }

    /// Wakes everyone to look again, and keeps nothing for them.
    pub(super) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        self.asleep.wake_all(wakeups);
    }

    /// Ends the permits whose leases have run out. If someone still sleeps behind a lease, it gives the
    /// time until the next does.
    pub(super) fn lapse(&mut self, wakeups: &mut Wakeups) -> Option<Duration> {
        let now = Instant::now();
        self.revoke(|permit| permit.time_left(now) == Some(Duration::ZERO), wakeups);
        let time_left = self.granted.iter().filter_map(|permit| permit.time_left(now));
        time_left.min().filter(|_| self.asleep.len() > 0)
    }

    /// For when nobody can keep time. A lease that ends early is better than one that never does.
    pub(super) fn lapse_all(&mut self, wakeups: &mut Wakeups) {
        self.revoke(|permit| permit.lease.is_some(), wakeups);
    }

    fn revoke(&mut self, is_over: impl Fn(&Permit) -> bool, wakeups: &mut Wakeups) {
        if !self.granted.iter().any(&is_over) {
            return;
        }
        let (over, running): (VecDeque<_>, _) = self.granted.drain(..).partition(is_over);
        self.granted = running;
        for permit in &over {
            self.uncount(permit);
            self.lengthen_lease(permit);
        }
        self.asleep.wake_all(wakeups);
    }

    fn lengthen_lease(&mut self, permit: &Permit) {
        let longer = permit.terms.lease().unwrap_or_default() * LEASE_GROWTH;
        self.longer_leases.insert(permit.number, longer.min(LONGEST_LEASE));
    }

    fn extend(&self, number: u64, terms: Terms) -> Terms {
        terms.extended_to(self.longer_leases.get(&number).copied())
    }

    fn find(&self, ticket: &Ticket) -> Option<usize> {
        self.granted.binary_search_by_key(&ticket.number()?, |permit| permit.number).ok()
    }

    fn take_permit(&mut self, ticket: &Ticket) -> Option<Permit> {
        let permit = self.granted.remove(self.find(ticket)?)?;
        self.uncount(&permit);
        Some(permit)
    }

    fn uncount(&mut self, permit: &Permit) {
        self.kept -= usize::from(permit.terms.keeps_unit());
        self.leased -= usize::from(permit.lease.is_some());
    }
}
