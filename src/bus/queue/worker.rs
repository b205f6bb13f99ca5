//! How a thread, a task or a stream finds work in a queue, or waits for some.

use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::Deferred;
use super::inlet::Inlet;
use super::outlet::{Queue, Serves};
use crate::bus::caller::Handling;
use crate::bus::epoch::Epoch;
use crate::bus::failure::Hook;
use crate::bus::id::ConsumerId;
use crate::channel::{Patience, Runs};
use crate::metrics::{Moment, Stopwatch};

/// After a smaller batch a busy worker lets the next one build up, since each visit to the inlet
/// costs its publishers some cache misses.
const LARGE_BATCH: usize = 256;

/// A sleep this short was not worth taking, so the next is put off a little.
const BRIEF_SLEEP_NANOS: u64 = 20_000;

const TIME_SLICE_NANOS: u64 = 100_000;

pub(in crate::bus) struct Worker {
    pub(super) queue: Arc<Queue>,
    /// Which of the queue's workers this is.
    pub(super) index: usize,
    /// `None` for a lane's.
    consumer: Option<ConsumerId>,
    /// It is its queue's only one, and makes calls.
    pub(super) is_alone: bool,
    pub(in crate::bus) stopwatch: Stopwatch,
    /// Whether a stuck call's event might be wanted by a hook.
    pub(super) keeps_copies: bool,
    pub(super) inlet: Arc<Inlet>,
    /// It has lain down among its feed's sleepers, and not yet got up.
    pub(super) is_waiting: bool,
    fell_asleep: Moment,
    /// When it last gave up its thread.
    slice_began: Moment,
    /// Events found staged since it last ran out.
    absorbed: usize,
    slept_briefly: bool,
    /// As of the last visit.
    publisher_is_waking: bool,
    _keeps_hook_alive: Option<Arc<Hook>>,
}

impl Worker {
    pub(in crate::bus) fn new(
        inlet: Arc<Inlet>,
        queue: Arc<Queue>,
        consumer: Option<ConsumerId>,
        index: usize,
    ) -> Self {
        let commons = &inlet.commons;
        Self {
            index,
            consumer,
            is_alone: matches!(queue.serves, Serves::Lane | Serves::Handler { workers: 1 }),
            stopwatch: Stopwatch::new(commons.clock.clone()),
            keeps_copies: commons.has_hook() && queue.serves != Serves::Stream,
            is_waiting: false,
            fell_asleep: Moment::default(),
            slice_began: commons.clock.now(),
            absorbed: 0,
            slept_briefly: false,
            publisher_is_waking: false,
            _keeps_hook_alive: commons.hook(),
            inlet,
            queue,
        }
    }

    /// Who this worker is to the bus before its first call.
    pub(in crate::bus) fn identity(&self) -> Handling {
        Handling {
            bus: self.inlet.commons.id,
            queue: self.queue.id,
            consumer: self.consumer,
            epoch: Epoch::default(),
        }
    }

    /// Visits the inlet: fetches more events, closes finished epochs and announces room. Gives
    /// the shelf to look on, or `None` at the end. With a waker, it waits if there is nothing yet.
    pub(in crate::bus) fn poll_work(&mut self, waker: Option<&Waker>) -> Poll<Option<usize>> {
        let work = self.visit(waker);
        self.stopwatch.restart();
        work
    }

    fn visit(&mut self, waker: Option<&Waker>) -> Poll<Option<usize>> {
        let mut deferred = Deferred::default();
        let _stale;
        let gate = &mut *self.inlet.lock();
        let standing = self.inlet.standing_epoch(gate);
        let feed = gate.find_feed(self.queue.id);
        let mut outlet = self.queue.lock();
        let Ok(feed) = feed.map(|at| &mut gate.feeds[at]) else {
            outlet.books.ledger.close_finished(None, &mut deferred);
            return Poll::Ready(None);
        };
        // Absorbing into a line that is not empty copies, and publishers would wait for that.
        if outlet.next_shelf().is_none() || outlet.books.ledger.may_close() {
            self.absorbed += feed.staged();
            if feed.settle(&mut outlet, standing, &mut deferred) {
                gate.pass.revoke();
            }
        }
        feed.take_note(&mut outlet);
        let work = match outlet.next_shelf() {
            None if !outlet.books.closed => Poll::Pending,
            shelf => Poll::Ready(shelf),
        };
        if mem::take(&mut self.is_waiting) {
            _stale = feed.sleepers.get_up(self.index);
        }
        if let (Poll::Pending, Some(waker)) = (work, waker) {
            feed.sleepers.lie_down(self.index, waker);
            (self.is_waiting, gate.has_sleepers) = (true, true);
        }
        if mem::take(&mut outlet.books.watched) {
            drop(outlet);
            gate.room_changed(&mut deferred.wakeups);
        }
        self.publisher_is_waking = gate.line.called() > 0;
        work
    }

    /// On a busy queue, asks for work for a while. If that is `Pending`, it is time to
    /// [sleep](Self::poll_asleep).
    pub(super) async fn linger_for_work(&mut self, runs: Runs) -> Poll<Option<usize>> {
        let absorbed = mem::take(&mut self.absorbed);
        if absorbed >= LARGE_BATCH
            && let work @ Poll::Ready(_) = self.poll_work(None)
        {
            return work;
        }
        let mut patience = Patience::earned_by(absorbed);
        if mem::take(&mut self.slept_briefly) {
            patience = patience.or_a_moment();
        }
        if absorbed < LARGE_BATCH && self.queue.capacity >= 2 * LARGE_BATCH {
            patience.let_build_up(runs).await;
        }
        while patience.linger(runs).await {
            if let work @ Poll::Ready(_) = self.poll_work(None) {
                return work;
            }
            if self.publisher_is_waking {
                patience.allow_for_a_wake_up();
            }
        }
        Poll::Pending
    }

    pub(super) fn poll_asleep(&mut self, waker: &Waker) -> Poll<Option<usize>> {
        let has_slept = self.is_waiting;
        let work = self.poll_work(Some(waker));
        if has_slept {
            self.note_waking();
        }
        self.fell_asleep = self.stopwatch.started();
        work
    }

    #[inline]
    pub(super) fn note_waking(&mut self) {
        self.slept_briefly = self.stopwatch.nanos_since(self.fell_asleep) < BRIEF_SLEEP_NANOS;
        self.slice_began = self.stopwatch.started();
    }

    /// Whether a task has had its thread for long enough, and should let others have it.
    pub(in crate::bus) fn is_slice_over(&self) -> bool {
        self.stopwatch.nanos_since(self.slice_began) > TIME_SLICE_NANOS
    }

    pub(in crate::bus) fn begin_slice(&mut self) {
        self.stopwatch.restart();
        self.slice_began = self.stopwatch.started();
    }

    /// For a stream whose reader has lost interest.
    pub(in crate::bus) fn stop_waiting(&mut self) {
        if self.is_waiting {
            let _ = self.poll_work(None);
        }
    }

    /// Drops the handlers that the queue keeps for its threads.
    pub(in crate::bus) fn drop_runners(&self) {
        let mut deferred = Deferred::default();
        for shelf in &mut self.queue.lock().shelves {
            shelf.drop_runners(&mut deferred);
        }
    }
}
