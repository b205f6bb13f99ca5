//! When a queue's events came, for a consumer that must not keep them waiting for too long.
//!
//! Events carry no time, which would cost every publish a reading of the clock. So the worker keeps the
//! earliest time at which they can have come. That is exact for an event that finds it idle.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Instant;

use parking_lot::Mutex;

use crate::bus::queue::event_queue::EventQueue;
use crate::bus::worker::Worker;
use crate::channel::ExecMode;

/// Shared by a consumer's workers, of which only the leader uses it.
pub(super) struct Arrivals {
    mode: ExecMode,
    earliest: Mutex<Earliest>,
}

#[derive(Clone, Copy)]
struct Earliest {
    head: Instant,
    tail: Instant,
}

impl Arrivals {
    /// For a queue that is empty.
    pub(super) fn new(mode: ExecMode) -> Self {
        let now = mode.now();
        Self { mode, earliest: Mutex::new(Earliest { head: now, tail: now }) }
    }

    /// No event at the head came before this.
    pub(super) fn earliest_at_head(&self) -> Instant {
        self.earliest.lock().head
    }

    /// [`EventQueue::refill`], for a head that is empty.
    pub(super) fn refill(&self, queue: &EventQueue) {
        queue.refill();
        self.note_refill(None);
    }

    /// [`Worker::wait_for_event`], for a head that is empty.
    pub(super) async fn wait_for_event(&self, worker: &mut Worker) -> bool {
        if worker.queue().inner().len() > 0 {
            let is_open = worker.wait_for_event(self.mode).await;
            self.note_refill(None);
            return is_open;
        }
        self.note_refill(None);
        // The worker may run long after it is woken, above all when a test moves the clock.
        let mut wait = pin!(worker.wait_for_event(self.mode));
        let mut last: Option<Arc<TimedWaker>> = None;
        let mut woken = None;
        let is_open = poll_fn(|cx| {
            woken = last.as_ref().and_then(|it| *it.woken.lock());
            let waker =
                TimedWaker { inner: cx.waker().clone(), mode: self.mode, woken: Mutex::new(None) };
            let waker = Waker::from(Arc::clone(last.insert(Arc::new(waker))));
            wait.as_mut().poll(&mut Context::from_waker(&waker))
        })
        .await;
        self.note_refill(Some(woken.unwrap_or_else(|| self.mode.now())));
        is_open
    }

    /// `first_came` may be by the clock of a thread that is outside the worker's runtime.
    fn note_refill(&self, first_came: Option<Instant>) {
        let (now, mut earliest) = (self.mode.now(), self.earliest.lock());
        let head = first_came.map_or(earliest.tail, |it| it.max(earliest.tail)).min(now);
        *earliest = Earliest { head, tail: now };
    }
}

struct TimedWaker {
    inner: Waker,
    mode: ExecMode,
    woken: Mutex<Option<Instant>>,
}

impl Wake for TimedWaker {
    fn wake(self: Arc<Self>) {
        *self.woken.lock() = Some(self.mode.now());
        self.inner.wake_by_ref();
    }
}
