//! [`Permits`] with the timers that end their leases.
//!
//! A timer runs only while someone sleeps behind a permit that has a lease. It cannot reach the queue,
//! whose items may be borrowed or tied to one thread, so the permits have a lock of their own.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use tokio::runtime::{self, Handle};

use super::latch::Latch;
use super::park::block_on;
use super::permits::{Counts, Permits};
use super::terms::Terms;
use super::timer::ExecMode;
use super::wait_list::Ticket;
use super::wakeups::Wakeups;
use crate::sync::{self, Mutex};

/// Those who wait for units of one thing.
#[derive(Default)]
pub(crate) struct WaitQueue {
    shared: Arc<Shared>,
    /// As of the last change made here, which spares most calls the lock. A timer leaves no
    /// more sleepers or permits than there were.
    counts: Counts,
}

#[derive(Default)]
struct Shared(Mutex<State>);

#[derive(Default)]
struct State {
    permits: Permits,
    /// Each with its runtime, unless it is a thread, and the latch that dismisses it.
    timers: Vec<(Option<runtime::Id>, Arc<Latch>)>,
}

impl WaitQueue {
    /// The waiters, with a permit or without.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.counts.asleep + self.counts.permits
    }

    /// The waiters that would take a unit at once.
    pub(super) fn ready(&self) -> usize {
        self.counts.asleep + self.counts.kept
    }

    /// How many units newcomers must leave alone.
    #[inline]
    pub(super) fn kept(&self) -> usize {
        self.counts.kept
    }

    #[inline]
    pub(super) fn any_asleep(&self) -> bool {
        self.counts.asleep > 0
    }

    /// Whether the ticket's holder has been woken since it last waited.
    pub(crate) fn is_turn_of(&self, ticket: &Ticket) -> bool {
        self.shared.0.lock().permits.is_turn_of(ticket)
    }

    /// See [`Permits::is_one_on_its_way`].
    pub(super) fn is_one_on_its_way(&self) -> bool {
        self.shared.0.lock().permits.is_one_on_its_way()
    }

    /// See [`Permits::next_terms`].
    pub(crate) fn next_terms(&self) -> Option<Terms> {
        self.shared.0.lock().permits.next_terms()
    }

    /// Whether the ticket's holder may take one of `units`.
    #[inline]
    pub(super) fn may_take(
        &mut self,
        units: usize,
        ticket: &Ticket,
        wakeups: &mut Wakeups,
    ) -> bool {
        units > self.counts.kept
            || units > 0 && self.change(wakeups, |it, wakeups| it.may_take(units, ticket, wakeups))
    }

    /// See [`Permits::wait`]. It is true if the waiter had been woken, or is the only one.
    pub(crate) fn wait(
        &mut self,
        ticket: &mut Ticket,
        waker: &Waker,
        terms: Terms,
        wakeups: &mut Wakeups,
    ) -> bool {
        self.change(wakeups, |permits, wakeups| {
            let Counts { asleep, permits: woken, .. } = permits.counts();
            let is_its_turn = asleep + woken == 0 || permits.is_turn_of(ticket);
            permits.wait(ticket, waker, terms, wakeups);
            is_its_turn
        })
    }

    /// See [`Permits::leave`]. It is true if the waiter had been woken.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: &mut Ticket, wakeups: &mut Wakeups) -> bool {
        ticket.is_issued()
            && self.change(wakeups, |permits, wakeups| {
                let was_its_turn = permits.is_turn_of(ticket);
                permits.leave(ticket, wakeups);
                was_its_turn
            })
    }

    /// Wakes waiters in order, until `units` are spoken for.
    #[inline]
    pub(super) fn grant(&mut self, units: usize, wakeups: &mut Wakeups) {
        if self.any_asleep() && self.counts.permits < units {
            self.change(wakeups, |permits, wakeups| permits.grant(units, wakeups));
        }
    }

    /// For a new unit.
    #[inline]
    pub(super) fn grant_one_more(&mut self, wakeups: &mut Wakeups) {
        if self.any_asleep() {
            self.change(wakeups, |it, wakeups| it.grant(it.counts().permits + 1, wakeups));
        }
    }

    /// Wakes everyone to look again, and keeps nothing for them.
    pub(crate) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        let state = &mut *self.shared.0.lock();
        state.permits.wake_all(wakeups);
        state.timers.drain(..).for_each(|(_, dismissed)| dismissed.set_with(wakeups));
        self.counts = state.permits.counts();
    }

    /// A waker that gives the first waiter a permit, unless one has a permit already. It is for a queue
    /// that is granted to in no other way.
    pub(crate) fn granting_waker(&self) -> Waker {
        Arc::clone(&self.shared).into()
    }

    #[inline(never)]
    fn change<R>(
        &mut self,
        wakeups: &mut Wakeups,
        change: impl FnOnce(&mut Permits, &mut Wakeups) -> R,
    ) -> R {
        let state = &mut *self.shared.0.lock();
        let result = change(&mut state.permits, wakeups);
        state.start_timers(&self.shared, wakeups);
        self.counts = state.permits.counts();
        result
    }
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        let mut wakeups = Wakeups::default();
        let state = &mut *self.0.lock();
        state.permits.grant(1, &mut wakeups);
        state.start_timers(&self, &mut wakeups);
    }
}

impl State {
    #[inline]
    fn start_timers(&mut self, shared: &Arc<Shared>, wakeups: &mut Wakeups) {
        if !self.permits.needs_timer() {
            return;
        }
        for runtime in self.permits.timekeepers() {
            let id = runtime.map(Handle::id);
            if self.timers.iter().all(|(other, _)| *other != id) {
                let timer = Timer { shared: Arc::downgrade(shared), dismissed: Arc::default() };
                self.timers.push((id, Arc::clone(&timer.dismissed)));
                let runtime = runtime.cloned();
                wakeups.defer(move || timer.start(runtime));
            }
        }
    }
}

struct Timer {
    shared: Weak<Shared>,
    dismissed: Arc<Latch>,
}

impl Timer {
    fn start(self, runtime: Option<Handle>) {
        match runtime {
            Some(runtime) => sync::spawn_task(&runtime, self.run(ExecMode::Task)),
            None => _ = sync::spawn("lanebus-timer", || block_on(self.run(ExecMode::Thread))),
        }
    }

    /// It never sleeps for longer than a first lease, since one may begin meanwhile.
    async fn run(self, mode: ExecMode) {
        let longest = sync::lease().unwrap_or_default();
        let mut delay = longest;
        while mode.within(delay, self.dismissed.wait()).await.is_none()
            && let Some(time_left) = self.unless_dismissed(Permits::lapse)
        {
            delay = time_left.min(longest);
        }
    }

    /// Runs `lapse`, which gives the time until it should run again, if it should.
    fn unless_dismissed(
        &self,
        lapse: impl FnOnce(&mut Permits, &mut Wakeups) -> Option<Duration>,
    ) -> Option<Duration> {
        let (shared, mut wakeups) = (self.shared.upgrade()?, Wakeups::default());
        let state = &mut *shared.0.lock();
        let at = state.timers.iter().position(|(_, other)| Arc::ptr_eq(other, &self.dismissed))?;
        let time_left = lapse(&mut state.permits, &mut wakeups);
        if time_left.is_none() {
            state.timers.swap_remove(at);
        }
        time_left
    }
}

impl Drop for Timer {
    /// Its runtime may have gone, or its thread may have failed to start.
    fn drop(&mut self) {
        self.unless_dismissed(|permits, wakeups| {
            permits.lapse_all(wakeups);
            None
        });
    }
}
