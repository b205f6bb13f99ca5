//! Which of a queue's consumers are paused, and who waits for that to change.

use crate::bus::consumer_info::ConsumerInfo;
use crate::channel::{WaitList, Wakeups};

/// What is to be done about a consumer's next call or retry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readiness {
    Ready,
    Paused,
    /// It is paused, and the bus will not wait for it.
    GivenUp,
}

#[derive(Default)]
pub(crate) struct Pauses {
    paused: usize,
    is_draining: bool,
    /// Workers and retries. They are woken to look again.
    waiters: WaitList,
}

impl Pauses {
    /// How many consumers are paused.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.paused
    }

    pub(crate) fn readiness_of(&self, consumer: &ConsumerInfo) -> Readiness {
        match consumer.is_paused() {
            false => Readiness::Ready,
            true if self.is_draining => Readiness::GivenUp,
            true => Readiness::Paused,
        }
    }

    /// Says whether that is a change.
    pub(crate) fn set(
        &mut self,
        consumer: &ConsumerInfo,
        is_paused: bool,
        wakeups: &mut Wakeups,
    ) -> bool {
        let is_change = consumer.set_paused(is_paused) != is_paused;
        if is_change {
            self.paused = if is_paused { self.paused + 1 } else { self.paused - 1 };
            self.waiters.wake_all(wakeups);
        }
        is_change
    }

    pub(crate) fn begin_drain(&mut self, wakeups: &mut Wakeups) {
        self.is_draining = true;
        self.waiters.wake_all(wakeups);
    }

    pub(crate) fn waiters(&mut self) -> &mut WaitList {
        &mut self.waiters
    }
}
