//! Trying again for a few microseconds before going to sleep.
//!
//! On a busy queue the other end is back sooner than a sleep and a wake-up would take. Between tries
//! it must be left alone: each look at its lock costs it a cache miss.

use std::time::Duration;

use super::coop::yield_once;
use super::timer::ExecMode;
use crate::sync;

/// About what one end of a queue takes for an item.
const ITEM_TIME: Duration = Duration::from_nanos(20);

/// A shorter pause than this is not worth a system call.
const YIELD_TIME: Duration = Duration::from_micros(1);

const LONGEST_PAUSE: Duration = Duration::from_micros(4);

/// A task spins only if a queue moves at least this many items at a time, since its yield may wake
/// another of the runtime's threads.
const BUSY_BATCH: usize = 32;

/// Time for the other end to get through a quarter of the queue.
pub(super) fn first_pause(capacity: usize) -> Duration {
    let items = u32::try_from(capacity.div_ceil(4)).unwrap_or(u32::MAX);
    (ITEM_TIME * items).min(LONGEST_PAUSE).min(sync::SPIN_TIME)
}

/// A series of ever longer pauses.
pub(crate) struct Spin {
    mode: ExecMode,
    next_pause: Duration,
    time_left: Duration,
}

impl Spin {
    /// For a sender that has found a queue of this capacity full.
    pub(crate) fn for_room(mode: ExecMode, capacity: usize) -> Self {
        Self::new(mode, capacity, capacity)
    }

    /// For a queue of this capacity, which has been moving `batch` items at a time.
    pub(crate) fn new(mode: ExecMode, capacity: usize, batch: usize) -> Self {
        let is_worthwhile =
            capacity > 0 && batch >= if mode == ExecMode::Task { BUSY_BATCH } else { 1 };

        Self {
            mode,
            next_pause: first_pause(capacity),
            time_left: if is_worthwhile { sync::SPIN_TIME } else { Duration::ZERO },
        }
    }

    /// Pauses, unless it is time to sleep instead.
    pub(crate) async fn pause(&mut self) -> bool {
        if self.time_left.is_zero() {
            return false;
        }
        let (began, pause) = (sync::now(), self.next_pause);
        match self.mode {
            ExecMode::Task => yield_once().await,
            ExecMode::Thread if pause >= YIELD_TIME => std::thread::yield_now(),
            ExecMode::Thread => {}
        }
        sync::spin_until(began + pause);
        self.time_left = self.time_left.saturating_sub(pause);
        self.next_pause = (pause * 2).min(LONGEST_PAUSE);
        true
    }
}
