//! How flush and shutdown know that earlier work is done.
//!
//! Each event belongs to an epoch: the current one if it came from outside, else that of the event
//! whose handler published it. Whoever has an unfinished event keeps an [`EpochGuard`], and an epoch
//! is over when its last guard is dropped. A handler publishes while its worker still has the guard
//! of its own event, so there is no gap.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::Poll;

use crate::channel::{Ticket, WaitList, Wakeups};
use crate::sync::{AtomicU64, Mutex};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u64);

impl Epoch {
    pub(crate) const FIRST: Self = Self(0);

    /// Stands for whichever is current, for code that publishes without having an event.
    pub(crate) const LATEST: Self = Self(u64::MAX);
}

/// Why a [drain](Epochs::drain) is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DrainEnd {
    Drained,
    Overdue,
}

/// Keeps one epoch from being over. Never drop the last under a lock: that may stop the bus.
#[derive(Clone)]
pub(crate) struct EpochGuard(#[allow(dead_code, reason = "only dropped")] Arc<LiveEpoch>);

#[derive(Default)]
pub(crate) struct Epochs {
    /// Changed under the lock.
    current: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    live: BTreeMap<Epoch, Weak<LiveEpoch>>,
    /// Keeps the current epoch live while there are no events. A drain lets it go.
    current: Option<EpochGuard>,
    flushes: WaitList,
    /// Batches that wait to fill, until their epoch is ended.
    batches: WaitList,
    when_drained: Option<Box<dyn FnOnce(DrainEnd) + Send>>,
    /// Nobody is to wait for the guards that are left.
    is_abandoned: bool,
}

impl Epochs {
    pub(crate) fn new() -> Arc<Self> {
        let epochs = Arc::new(Self::default());
        epochs.begin(Epoch::FIRST, &mut epochs.state.lock());
        epochs
    }

    #[inline]
    pub(crate) fn current(&self) -> Epoch {
        Epoch(self.current.load(Relaxed))
    }

    /// A guard for `epoch` or, if that is over, for the next that is not. Late in a drain it may be for an
    /// earlier one.
    #[inline]
    pub(crate) fn guard(&self, epoch: Epoch) -> Option<EpochGuard> {
        let state = self.state.lock();
        if epoch == self.current() && state.current.is_some() {
            return state.current.clone();
        }
        let mut nearest = state.live.range(epoch..).chain(state.live.range(..epoch).rev());
        nearest.find_map(|(_, live)| live.upgrade()).map(EpochGuard)
    }

    /// Begins a new epoch, and waits until all earlier ones are over.
    pub(crate) async fn flush(self: &Arc<Self>) {
        let ended = self.end_current();
        let mut waiter =
            Waiter { epochs: self, list: |it| &mut it.flushes, ticket: Ticket::default() };
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let mut state = self.state.lock();
            if state.is_abandoned || state.live.range(..=ended).next().is_none() {
                return Poll::Ready(());
            }
            state.flushes.wait(&mut waiter.ticket, cx.waker(), &mut wakeups);
            Poll::Pending
        })
        .await;
    }

    /// Resolves when a flush or a drain has ended `epoch`, and so waits for its events.
    pub(crate) async fn ended(&self, epoch: Epoch) {
        let mut waiter =
            Waiter { epochs: self, list: |it| &mut it.batches, ticket: Ticket::default() };
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let mut state = self.state.lock();
            if epoch < self.current() || state.current.is_none() {
                return Poll::Ready(());
            }
            state.batches.wait(&mut waiter.ticket, cx.waker(), &mut wakeups);
            Poll::Pending
        })
        .await;
    }

    /// For a drain that has more to do: begins an epoch that lasts only as long as the guard that it gives.
    pub(crate) fn extend(self: &Arc<Self>) -> EpochGuard {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        let _ended = self.begin(Epoch(self.current().0 + 1), &mut state);
        state.batches.wake_all(&mut wakeups);
        let guard = state.current.take();
        drop(state);
        guard.expect("it has just begun")
    }

    /// Ends the last epoch, and runs `action` once all are over: here, or wherever the last guard is
    /// dropped. Outside publishers must have been refused.
    pub(crate) fn drain(&self, action: impl FnOnce(DrainEnd) + Send + 'static) {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        state.batches.wake_all(&mut wakeups);
        state.when_drained = Some(Box::new(action));
        let _last = state.current.take();
        drop(state);
    }

    /// Runs the action of a [drain](Self::drain) without waiting any longer.
    pub(crate) fn end_drain_now(&self) {
        let action = self.state.lock().when_drained.take();
        action.into_iter().for_each(|action| action(DrainEnd::Overdue));
    }

    /// Ends every flush, whatever guards stuck workers still have.
    pub(crate) fn abandon(&self) {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        state.is_abandoned = true;
        state.flushes.wake_all(&mut wakeups);
        let _not_needed = state.when_drained.take();
        drop(state);
    }

    fn end_current(self: &Arc<Self>) -> Epoch {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        state.batches.wake_all(&mut wakeups);
        let ended = self.current();
        let _ended = state.current.is_some().then(|| self.begin(Epoch(ended.0 + 1), &mut state));
        drop(state);
        ended
    }

    /// Gives the guard of the epoch before.
    fn begin(self: &Arc<Self>, epoch: Epoch, state: &mut State) -> Option<EpochGuard> {
        let live = Arc::new(LiveEpoch { epoch, epochs: Arc::clone(self) });
        state.live.insert(epoch, Arc::downgrade(&live));
        self.current.store(epoch.0, Relaxed);
        state.current.replace(EpochGuard(live))
    }
}

struct LiveEpoch {
    epoch: Epoch,
    epochs: Arc<Epochs>,
}

impl Drop for LiveEpoch {
    fn drop(&mut self) {
        let mut wakeups = Wakeups::default();
        let mut state = self.epochs.state.lock();
        state.live.remove(&self.epoch);
        if state.live.range(..self.epoch).next().is_none() {
            state.flushes.wake_all(&mut wakeups);
        }
        if state.live.is_empty()
            && let Some(action) = state.when_drained.take()
        {
            drop(state);
            action(DrainEnd::Drained);
        }
    }
}

struct Waiter<'a> {
    epochs: &'a Epochs,
    list: fn(&mut State) -> &mut WaitList,
    ticket: Ticket,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut wakeups = Wakeups::default();
        (self.list)(&mut self.epochs.state.lock()).leave(&mut self.ticket, &mut wakeups);
    }
}
