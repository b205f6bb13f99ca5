//! Shares out units of something (room, items) first come, first served.
//!
//! A waiter whose turn has come is woken with a *permit*: one unit is kept for it until it leaves.
//! Others may overtake it, but only for units beyond those, so nobody starves and a busy queue forms no
//! convoy.
//!
//! A future that is woken may never be polled, so its permit has a *lease*. When that runs out, the
//! permit goes to the newest waiter, which is the likeliest to be polled still: a task that has put a
//! thousand futures aside is waiting behind them all. If that one's runs out too, everyone is woken. A
//! waiter that was merely slow has its old place back, and a longer lease.

use std::collections::{BTreeMap, VecDeque};
use std::task::Waker;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::terms::Terms;
use super::wait_list::{Ticket, WaitList};
use super::wakeups::Wakeups;
use crate::sync;

/// What a lease is multiplied by each time that it runs out, up to the longest.
const LEASE_GROWTH: u32 = 4;
const LONGEST_LEASE: Duration = Duration::from_secs(10);

/// Before everyone is woken, this many sleepers add a first lease, so that waking them takes little of
/// the time.
const SLEEPERS_FOR_A_LEASE: usize = 100;

#[derive(Default)]
pub(super) struct Permits {
    asleep: WaitList<Waiter>,
    /// Whether a waiter with no runtime has come since nobody was asleep.
    needs_timer_thread: bool,
    /// Sorted by ticket number.
    granted: VecDeque<Permit>,
    /// How many of those keep a unit, and how many have a lease.
    kept: usize,
    leased: usize,
    /// By ticket number, the next leases of waiters that have let one run out.
    longer_leases: BTreeMap<u64, Duration>,
}

struct Waiter {
    terms: Terms,
    /// The last ticket number that had been issued when it was last polled.
    polled_at: u64,
}

struct Permit {
    number: u64,
    waiter: Waiter,
    lease: Option<Lease>,
}

#[derive(Clone, Copy)]
struct Lease {
    began: Instant,
    length: Duration,
    /// It was passed on from one that ran out.
    is_out_of_turn: bool,
}

impl Lease {
    /// A thread's clock may be behind that of a runtime whose time is paused, or ahead of it.
    fn age(self, now: Instant) -> Duration {
        now.max(self.began) - now.min(self.began)
    }
}

impl Permit {
    fn has_run_out(&self) -> bool {
        self.lease.is_some_and(|lease| lease.age(Instant::now()) >= lease.length)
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
        self.granted.iter().any(|permit| permit.waiter.terms.is_dedicated())
    }

    /// The terms of the first waiter that has a permit, or else of the first that will.
    pub(super) fn next_terms(&self) -> Option<Terms> {
        let woken = self.granted.front().map(|permit| (permit.number, &permit.waiter));
        let (number, waiter) = woken.or_else(|| self.asleep.iter().next())?;
        Some(self.extend(number, waiter.terms.clone()))
    }

    /// Whether someone sleeps behind a lease.
    #[inline]
    pub(super) fn needs_timer(&self) -> bool {
        self.leased > 0 && self.asleep.len() > 0
    }

    /// Where time is to be kept: on these runtimes, and on a thread for a `None`. One runtime would do as
    /// long as it runs, and the two ends of the list are the likeliest to differ.
    pub(super) fn timekeepers(&self) -> impl Iterator<Item = Option<&Handle>> {
        let ends = self.asleep.iter().take(1).chain(self.asleep.iter().next_back());
        ends.map(|(_, waiter)| waiter.terms.runtime())
            .chain(self.needs_timer_thread.then_some(None))
    }

    /// Whether the ticket's holder may take one of `units`.
    pub(super) fn may_take(
        &mut self,
        units: usize,
        ticket: &Ticket,
        wakeups: &mut Wakeups,
    ) -> bool {
        if self.find(ticket).is_some_and(|at| self.granted[at].waiter.terms.keeps_unit()) {
            return units > 0;
        }
        if units <= self.kept && self.granted.front().is_some_and(Permit::has_run_out) {
            self.lapse(wakeups);
            // The permit may have been passed to this very waiter.
            return units > self.kept || self.find(ticket).is_some();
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
        self.needs_timer_thread &= self.asleep.len() > 0;
        self.needs_timer_thread |= terms.runtime().is_none();
        let waiter = Waiter { terms, polled_at: self.asleep.last_number() };
        self.asleep.wait_with(ticket, waker, waiter, wakeups);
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
            && let Some(woken) = self.asleep.wake_first(wakeups)
        {
            self.add_permit(woken, false);
        }
    }

    /// Wakes everyone to look again, and keeps nothing for them.
    pub(super) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        self.asleep.wake_all(wakeups);
    }

    /// Passes on the permits whose leases have run out. If someone still sleeps behind a lease, it gives
    /// the time until the next does.
    pub(super) fn lapse(&mut self, wakeups: &mut Wakeups) -> Option<Duration> {
        let (now, units) = (Instant::now(), self.granted.len());
        let lapsed = self.revoke(|this, permit, lease| {
            lease.age(now) >= lease.length || this.is_put_aside(permit, lease.age(now))
        });
        if lapsed.iter().any(|permit| permit.lease.is_some_and(|lease| lease.is_out_of_turn)) {
            self.wake_all(wakeups);
        } else if !lapsed.is_empty()
            && let Some(newest) = self.asleep.wake_last(wakeups)
        {
            self.add_permit(newest, true);
            self.grant(units, wakeups);
        }
        let leases = self.granted.iter().filter_map(|permit| permit.lease);
        leases.map(|it| it.length.saturating_sub(it.age(now))).min().filter(|_| self.needs_timer())
    }

    /// For when nobody can keep time. A lease that ends early is better than one that never does.
    pub(super) fn lapse_all(&mut self, wakeups: &mut Wakeups) {
        if !self.revoke(|_, _, _| true).is_empty() {
            self.wake_all(wakeups);
        }
    }

    /// Whether a waiter with a longer lease is not slow after all: its task has gone on to a new wait here.
    fn is_put_aside(&self, Permit { number, waiter, .. }: &Permit, age: Duration) -> bool {
        let mut newer = self.asleep.iter().rev().take_while(|&(other, _)| other > waiter.polled_at);
        self.longer_leases.contains_key(number)
            && sync::lease().is_some_and(|first| age >= first)
            && newer.any(|(_, other)| other.terms.has_owner_of(&waiter.terms))
    }

    fn revoke(&mut self, is_over: impl Fn(&Self, &Permit, Lease) -> bool) -> VecDeque<Permit> {
        let (over, running): (VecDeque<_>, _) = (std::mem::take(&mut self.granted).into_iter())
            .partition(|permit| permit.lease.is_some_and(|lease| is_over(self, permit, lease)));
        self.granted = running;
        for permit in &over {
            self.uncount(permit);
            if permit.has_run_out() {
                self.lengthen_lease(permit);
            } else {
                self.longer_leases.remove(&permit.number);
            }
        }
        over
    }

    fn add_permit(&mut self, (number, waiter): (u64, Waiter), is_out_of_turn: bool) {
        let extra_leases =
            if is_out_of_turn { self.asleep.len() / SLEEPERS_FOR_A_LEASE } else { 0 };
        let extra = sync::lease().unwrap_or_default() * extra_leases.try_into().unwrap_or(u32::MAX);
        let waiter = Waiter { terms: self.extend(number, waiter.terms), ..waiter };
        let lease = (waiter.terms.lease()).map(|length| Lease {
            began: Instant::now(),
            length: length + extra,
            is_out_of_turn,
        });
        self.kept += usize::from(waiter.terms.keeps_unit());
        self.leased += usize::from(lease.is_some());
        let at = self.granted.partition_point(|other| other.number < number);
        self.granted.insert(at, Permit { number, waiter, lease });
    }

    /// A longer lease would gain a stream nothing, since nothing is kept for it.
    fn lengthen_lease(&mut self, Permit { number, waiter, .. }: &Permit) {
        if let Some(lease) = waiter.terms.lease().filter(|_| waiter.terms.keeps_unit()) {
            self.longer_leases.insert(*number, (lease * LEASE_GROWTH).min(LONGEST_LEASE));
        }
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
        self.kept -= usize::from(permit.waiter.terms.keeps_unit());
        self.leased -= usize::from(permit.lease.is_some());
    }
}
