//! Gives a queue's memory back after a burst.

use std::collections::VecDeque;

/// A buffer up to this size is kept, so that steady traffic allocates nothing.
const KEPT_BYTES: usize = 64 * 1024;

/// Call after removing from `buffer`. Shrinking by halves keeps the cost for each element constant.
#[inline]
pub(crate) fn trim<T>(buffer: &mut VecDeque<T>) {
    let kept = (KEPT_BYTES / size_of::<T>().max(1)).max(16);
    if buffer.capacity() > kept && buffer.len() < buffer.capacity() / 8 {
        buffer.shrink_to(kept.max(buffer.len() * 2));
    }
}
