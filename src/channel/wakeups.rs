//! Wake-ups that are decided under a lock and made after it.

use std::mem::ManuallyDrop;
use std::task::Waker;

use smallvec::SmallVec;

/// Wakes its wakers when dropped. Declare it before a lock's guard, and that is after the unlock.
// `ManuallyDrop`, so that dropping an empty one is a single comparison.
#[derive(Default)]
pub(crate) struct Wakeups(ManuallyDrop<Option<SmallVec<[(Waker, Action); 8]>>>);

enum Action {
    Wake,
    Discard,
}

impl Wakeups {
    pub(crate) fn wake(&mut self, waker: Waker) {
        self.0.get_or_insert_default().push((waker, Action::Wake));
    }

    /// For a waker that is no longer needed. It may be the last owner of a task, and so of anything.
    pub(crate) fn discard(&mut self, waker: Waker) {
        self.0.get_or_insert_default().push((waker, Action::Discard));
    }

    #[inline(always)]
    pub(crate) fn wake_now(&mut self) {
        if self.0.is_some() {
            self.run();
        }
    }

    #[inline(never)]
    fn run(&mut self) {
        for (waker, action) in self.0.take().into_iter().flatten() {
            match action {
                Action::Wake => waker.wake(),
                Action::Discard => drop(waker),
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
