//! The workers of one queue that have run out of events.

use std::task::Waker;

use smallvec::SmallVec;

use crate::channel::{Stale, Wakeups};

/// Any worker will do for any event, so the same few are woken while they can keep up.
#[derive(Default)]
pub(super) struct Sleepers {
    /// Sorted by the worker's index. The last is woken first.
    asleep: SmallVec<[(usize, Waker); 1]>,
    /// Asleep, or woken for an event and not yet back.
    waiting: usize,
}

impl Sleepers {
    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(super) fn any_waking(&self) -> bool {
        self.waiting > self.asleep.len()
    }

    #[inline]
    pub(super) fn any_asleep(&self) -> bool {
        !self.asleep.is_empty()
    }

    #[inline]
    pub(super) fn lie_down(&mut self, worker: usize, waker: &Waker) {
        self.waiting += 1;
        let at = self.asleep.partition_point(|&(other, _)| other < worker);
        self.asleep.insert(at, (worker, waker.clone()));
    }

    /// For each [`Self::lie_down`], whether or not the worker has been woken.
    #[inline]
    pub(super) fn get_up(&mut self, worker: usize) -> Stale {
        self.waiting -= 1;
        let at = self.asleep.binary_search_by_key(&worker, |&(other, _)| other);
        Stale(at.ok().map(|at| self.asleep.remove(at).1))
    }

    #[inline]
    pub(super) fn wake(&mut self, most: usize, wakeups: &mut Wakeups) {
        for (_, waker) in std::iter::from_fn(|| self.asleep.pop()).take(most) {
            wakeups.push(waker);
        }
    }
}
