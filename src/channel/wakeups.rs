//! Wake-ups that are decided under a lock and made after it.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::Waker;

use smallvec::SmallVec;

use crate::unwind;

/// Wakes its wakers when dropped. Declare it before a lock's guard, and that is after the unlock.
// `ManuallyDrop`, so that dropping an empty one is a single comparison.
#[derive(Default)]
pub(crate) struct Wakeups(ManuallyDrop<Option<SmallVec<[Action; 4]>>>);

enum Action {
    Wake(Waker),
    Discard(Waker),
    DiscardShared(Arc<dyn Send + Sync>),
}

impl Wakeups {
    pub(crate) fn wake(&mut self, waker: Waker) {
        self.0.get_or_insert_default().push(Action::Wake(waker));
    }

    /// For a waker that is no longer needed. It may be the last owner of a task, and so of anything.
    pub(crate) fn discard(&mut self, waker: Waker) {
        self.0.get_or_insert_default().push(Action::Discard(waker));
    }

    /// For anything else whose drop may run a user's code.
    pub(crate) fn discard_shared(&mut self, value: Arc<dyn Send + Sync>) {
        self.0.get_or_insert_default().push(Action::DiscardShared(value));
    }

    #[inline(always)]
    pub(crate) fn wake_now(&mut self) {
        if self.0.is_some() {
            self.run();
        }
    }

    #[inline(never)]
    fn run(&mut self) {
        for action in self.0.take().into_iter().flatten() {
            match action {
                Action::Wake(waker) => waker.wake(),
                Action::Discard(waker) => drop(waker),
                Action::DiscardShared(value) => unwind::discard(value),
            }
        }
    }
}

impl Drop for Wakeups {
    #[inline(always)]
    fn drop(&mut self) {
        self.wake_now();
    }
}
