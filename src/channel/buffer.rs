//! What a [`Queue`](super::queue::Queue) keeps its items in.

use std::collections::VecDeque;
use std::mem::{self, MaybeUninit};

use super::wakeups::Wakeups;
use super::weight::TotalWeight;

/// A buffer up to this size is kept, so that steady traffic allocates nothing.
const KEPT_BYTES: usize = 64 * 1024;

/// How much of a buffer is prefetched at a time.
const PREFETCH_BYTES: usize = 1024;

/// The items at one end of a queue.
pub(crate) trait Buffer {
    /// How many take up room.
    fn len(&self) -> usize;

    #[inline]
    fn weight(&self) -> TotalWeight {
        0
    }
}

/// The items at the head of a queue, which are older than any at its tail.
pub(crate) trait HeadBuffer: Buffer {
    /// Where senders push.
    type Tail: Buffer;

    /// Takes over the tail's items, if its own have run out.
    fn refill(&mut self, tail: &mut Self::Tail);

    /// Lets go of what an empty queue has no use for. It is idle if its receiver will not be
    /// back soon.
    fn release_unused(&mut self, _tail: &mut Self::Tail, _is_idle: bool, _: &mut Wakeups) {}

    /// How many items a receiver could take now, if some may have to be passed over.
    #[inline]
    fn available(&self) -> usize {
        self.len()
    }

    /// How many receivers would take an item at once, if that is known without their waiting.
    fn idle_receivers(&self) -> Option<usize> {
        None
    }
}

impl<T> Buffer for VecDeque<T> {
    #[inline]
    fn len(&self) -> usize {
        self.len()
    }
}

impl<T> HeadBuffer for VecDeque<T> {
    type Tail = Self;

    fn refill(&mut self, tail: &mut Self) {
        if self.is_empty() {
            mem::swap(self, tail);
        }
    }
}

/// Adds an item to a buffer at the tail.
#[inline(always)]
pub(crate) fn push<T>(buffer: &mut VecDeque<T>, item: T) {
    buffer.push_back(item);
    // A lone item is not worth it, and large ones span enough lines for the processor's own prefetch.
    let stride = (PREFETCH_BYTES / size_of::<T>().max(1)).next_power_of_two();
    if stride >= 8 && buffer.len() % stride == 3 {
        prefetch(buffer, stride);
    }
}

/// Writes to the next free places. They were last read on a receiver's core, and each unlock would
/// wait for one cache line to come from there. Written together, the lines come together.
#[inline(never)]
fn prefetch<T>(buffer: &mut VecDeque<T>, places: usize) {
    let mut items = Vec::from(mem::take(buffer));
    let free = items.spare_capacity_mut().iter_mut().take(places);
    free.for_each(|place| *place = MaybeUninit::zeroed());
    *buffer = items.into();
}

/// Gives memory back after a burst; call it when removing from `buffer`. Shrinking by halves keeps
/// the cost for each item constant.
#[inline]
pub(crate) fn trim<T>(buffer: &mut VecDeque<T>) {
    let kept = (KEPT_BYTES / size_of::<T>().max(1)).max(16);
    if buffer.capacity() > kept && buffer.len() < buffer.capacity() / 8 {
        buffer.shrink_to(buffer.len() * 2);
    }
}
