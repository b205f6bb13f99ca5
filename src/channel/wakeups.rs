//! Wake-ups that are decided under a lock and made after it, with any drop or pause that must wait too.

use std::mem::ManuallyDrop;

use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

use crate::sync;

/// Wakes its wakers when dropped. Declare it before a lock's guard, and that is after the unlock.
// `ManuallyDrop`, so that dropping an empty one is a single comparison.
#[derive(Default)]
pub(crate) struct Wakeups(ManuallyDrop<Option<SmallVec<[Action; 4]>>>);

enum Action {
    Wake(Waker),
    Discard(Waker),
    Run(Box<dyn FnOnce() + Send>),
    Pause(Duration),
}

impl Wakeups {
    #[inline]
    pub(crate) fn wake(&mut self, waker: Waker) {
        self.0.get_or_insert_default().push(Action::Wake(waker));
    }

    /// For a waker that is no longer needed. It may be the last owner of a task, and so of anything.
    pub(crate) fn discard(&mut self, waker: Waker) {
        self.0.get_or_insert_default().push(Action::Discard(waker));
    }

    /// For anything else whose drop may run a user's code.
    pub(crate) fn discard_value(&mut self, value: impl Send + 'static) {
        self.defer(move || drop(value));
    }

    pub(super) fn defer(&mut self, action: impl FnOnce() + Send + 'static) {
        self.0.get_or_insert_default().push(Action::Run(Box::new(action)));
    }

    /// Keeps the caller away from the locks for a few microseconds, once all are woken.
    pub(super) fn pause(&mut self, time: Duration) {
        self.0.get_or_insert_default().push(Action::Pause(time));
    }

    #[inline(always)]
    pub(crate) fn wake_now(&mut self) {
        if self.0.is_some() {
            self.run();
        }
    }

    #[inline(never)]
    fn run(&mut self) {
        let mut pause = None;
        for action in self.0.take().into_iter().flatten() {
            match action {
                Action::Wake(waker) => waker.wake(),
                Action::Discard(waker) => drop(waker),
                Action::Run(action) => action(),
                Action::Pause(time) => pause = Some(time),
            }
        }
        pause.inspect(|&time| sync::spin_until(sync::now() + time));
    }
}

impl Drop for Wakeups {
    #[inline(always)]
    fn drop(&mut self) {
        self.wake_now();
    }
}
