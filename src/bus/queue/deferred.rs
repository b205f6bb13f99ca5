//! Work that is found under a lock and must be done after it.

use smallvec::SmallVec;

use crate::bus::epoch::Hold;
use crate::channel::Wakeups;
use crate::unwind;

/// Does its work when dropped. Declare it before a lock's guard, and that is after the unlock.
///
/// It wakes first, so that a slow hook delays nobody, and lets its holds go last, so that a flush
/// covers the hooks.
#[derive(Default)]
pub(in crate::bus) struct Deferred {
    pub(in crate::bus) wakeups: Wakeups,
    /// Nearly always `None`, which costs nothing to drop.
    chores: Option<Chores>,
}

#[derive(Default)]
struct Chores {
    jobs: Vec<Box<dyn FnOnce()>>,
    holds: SmallVec<[Hold; 2]>,
}

impl Deferred {
    pub(super) fn later(&mut self, job: impl FnOnce() + 'static) {
        self.chores.get_or_insert_default().jobs.push(Box::new(job));
    }

    /// For values whose `Drop` is a user's code.
    pub(super) fn discard<T: 'static>(&mut self, value: T) {
        self.later(|| drop(value));
    }

    pub(super) fn release(&mut self, hold: Hold) {
        self.chores.get_or_insert_default().holds.push(hold);
    }
}

impl Drop for Chores {
    fn drop(&mut self) {
        self.jobs.drain(..).for_each(unwind::contain);
    }
}
