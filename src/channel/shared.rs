//! What the handles of one channel share.

use std::collections::VecDeque;
use std::mem;
use std::panic::RefUnwindSafe;

use super::latch::Latch;
use super::overflow::Overflow;
use super::queue::Queue;
use super::wakeups::Wakeups;
use crate::sync::Mutex;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Sending,
    Receiving,
}

pub(super) struct Shared<T> {
    queue: Queue<VecDeque<T>>,
    closed: Latch,
    /// By [`End`].
    handles: Mutex<[usize; 2]>,
}

// No value's code runs under the queue's locks, so a panic cannot leave it half changed.
impl<T> RefUnwindSafe for Shared<T> {}

impl<T> Shared<T> {
    /// For one handle of each end.
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            queue: Queue::new(capacity, Overflow::Wait, VecDeque::new(), VecDeque::new()),
            closed: Latch::default(),
            handles: Mutex::new([1; 2]),
        }
    }

    #[inline]
    pub(super) fn queue(&self) -> &Queue<VecDeque<T>> {
        &self.queue
    }

    pub(super) fn close(&self) -> bool {
        let is_first = self.queue.lock_tail(&mut Wakeups::default()).close();
        self.closed.set();
        is_first
    }

    pub(super) async fn closed(&self) {
        self.closed.wait().await;
    }

    pub(super) fn add_handle(&self, end: End) {
        self.handles.lock()[end as usize] += 1;
    }

    pub(super) fn drop_handle(&self, end: End) {
        let handles_left = {
            let mut handles = self.handles.lock();
            handles[end as usize] -= 1;
            handles[end as usize]
        };
        if handles_left > 0 {
            return;
        }
        self.close();
        if end == End::Receiving {
            // Dropped after the unlock, since a value's `Drop` may use this channel.
            let _unreachable = (self.queue.lock_tail(&mut Wakeups::default()))
                .with_head(|head, tail| [mem::take(head), mem::take(tail)]);
        }
    }
}
