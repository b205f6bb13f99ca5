//! What the test's own code saw during a round. Nothing here comes from the bus's counters.
//!
//! Time is a counter that every note advances. The test cannot see the moment at which the bus acts
//! on a request, only the [`Span`] that contains it, so the checks insist on an order only between
//! spans that do not overlap.

use std::mem;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use lanebus::{FailureKind, PublishErrorKind};
use parking_lot::{Mutex, MutexGuard};

use super::topology::{ConsumerId, TopicId, Voice};

pub(super) type EventId = u32;
pub(super) type Time = u32;

/// The time of what did not happen.
pub(super) const NEVER: Time = Time::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) began: Time,
    pub(super) ended: Time,
}

impl Span {
    pub(super) fn contains(self, time: Time) -> bool {
        self.began < time && time < self.ended
    }
}

impl Default for Span {
    fn default() -> Self {
        Self { began: NEVER, ended: NEVER }
    }
}

/// One call of a publishing method.
#[derive(Debug, Clone)]
pub(super) struct Publish {
    pub(super) topic: TopicId,
    pub(super) voice: Voice,
    pub(super) cause: Option<Cause>,
    /// The hook made it, or published an ancestor of its cause.
    pub(super) is_hooks: bool,
    pub(super) method: Method,
    pub(super) accepted: Range<EventId>,
    pub(super) answer: Answer,
    pub(super) span: Span,
}

/// The delivery whose handler, or whose failure's hook, made a publish.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cause {
    pub(super) event: EventId,
    pub(super) consumer: Option<ConsumerId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Method {
    Try,
    Blocking,
    BlockingTimeout,
    BlockingBatch,
    Async,
    AsyncTimeout,
    AsyncBatch,
    Tracked,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    Accepted,
    Refused(PublishErrorKind),
    Cancelled,
}

/// A sighting of an event on its way to one consumer.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sighting {
    pub(super) event: EventId,
    pub(super) span: Span,
    pub(super) seen: Seen,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Seen {
    FilterRefused,
    FilterPanicked,
    /// Read from a stream or a forwarding channel, some time after the bus let go of it.
    Read,
    Call(CallEnd),
    Reported(FailureKind),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CallEnd {
    Succeeded,
    Failed,
    FailedForGood,
    Panicked,
    /// Its future was dropped.
    Interrupted,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tenure {
    pub(super) joining: Span,
    pub(super) was_refused: bool,
    /// It has no end if the test cannot tell when the bus noticed.
    pub(super) leaving: Span,
    pub(super) handler_dropped: Option<Time>,
    /// When it was last resumed, which is [`NEVER`] if it is still paused and 0 if it never was.
    pub(super) paused_until: Time,
    /// When its component's `on_finish` began.
    pub(super) finished: Option<Time>,
}

/// One call of a component's `every` or `on_finish`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Job {
    pub(super) component: ConsumerId,
    pub(super) is_finish: bool,
    pub(super) span: Span,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Settlement {
    pub(super) event: EventId,
    pub(super) result: Result<(), FailureKind>,
    pub(super) at: Time,
}

/// The notes that are too rare to need a lock each.
#[derive(Debug, Default)]
pub(super) struct Notes {
    pub(super) tenures: Vec<Tenure>,
    pub(super) unconsumed: Vec<EventId>,
    pub(super) receipts: Vec<Settlement>,
    pub(super) flushes: Vec<Span>,
    /// Times during the whole of which a consumer was paused.
    pub(super) pauses: Vec<(ConsumerId, Span)>,
    pub(super) jobs: Vec<Job>,
    pub(super) dead_letters: Vec<(ConsumerId, EventId)>,
    pub(super) parked_publishes: usize,
    pub(super) receipts_awaited_by_handlers: usize,
    /// Those that left a queue further over its capacity than a runaway loop may.
    pub(super) deep_bursts: usize,
    /// From just before the ending begins until the bus is seen to be closing.
    pub(super) closing: Span,
    /// Faults seen on the spot. A panic there would pass for one of the handlers' own.
    pub(super) complaints: Vec<String>,
}

pub(super) struct Ledger {
    clock: AtomicU32,
    events: AtomicU32,
    publishes: Mutex<Vec<Publish>>,
    sightings: Vec<Mutex<Vec<Sighting>>>,
    notes: Mutex<Notes>,
}

/// A ledger in which nobody writes any more.
pub(super) struct Entries {
    pub(super) events: usize,
    pub(super) publishes: Vec<Publish>,
    /// By consumer.
    pub(super) sightings: Vec<Vec<Sighting>>,
    pub(super) notes: Notes,
}

impl Ledger {
    pub(super) fn new(consumers: usize) -> Self {
        Self {
            clock: AtomicU32::new(1),
            events: AtomicU32::new(0),
            publishes: Mutex::default(),
            sightings: (0..consumers).map(|_| Mutex::default()).collect(),
            notes: Mutex::new(Notes {
                tenures: vec![Tenure::default(); consumers],
                ..Notes::default()
            }),
        }
    }

    pub(super) fn now(&self) -> Time {
        self.clock.fetch_add(1, SeqCst)
    }

    pub(super) fn since(&self, began: Time) -> Span {
        Span { began, ended: self.now() }
    }

    pub(super) fn new_events(&self, count: u32) -> Range<EventId> {
        let first = self.events.fetch_add(count, SeqCst);
        first..first + count
    }

    pub(super) fn published(&self, publish: Publish) {
        self.publishes.lock().push(publish);
    }

    pub(super) fn saw(&self, consumer: ConsumerId, event: EventId, seen: Seen) {
        let now = self.now();
        self.saw_during(Span { began: now, ended: now }, consumer, event, seen);
    }

    pub(super) fn saw_during(&self, span: Span, consumer: ConsumerId, event: EventId, seen: Seen) {
        self.sightings[consumer].lock().push(Sighting { event, span, seen });
    }

    pub(super) fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock()
    }

    pub(super) fn complain(&self, complaint: String) {
        self.notes().complaints.push(complaint);
    }

    pub(super) fn close(&self) -> Entries {
        let take = |sightings: &Mutex<_>| mem::take(&mut *sightings.lock());
        Entries {
            events: self.events.load(SeqCst) as usize,
            publishes: mem::take(&mut self.publishes.lock()),
            sightings: self.sightings.iter().map(take).collect(),
            notes: mem::take(&mut self.notes()),
        }
    }
}
