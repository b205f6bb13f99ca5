//! What is known of a consumer outside its queue's locks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::event::AnyEvent;
use super::failure::FailureLog;
use super::id::ConsumerId;
use super::topic_info::TopicInfo;
use crate::channel::{Latch, Wakeups};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConsumerKind {
    Sync,
    Async,
    Stream,
}

/// Publishes a copy of an event that has failed.
pub(crate) type DeadLetters = Box<dyn Fn(&AnyEvent) + Send + Sync>;

pub(crate) struct ConsumerInfo {
    id: ConsumerId,
    name: String,
    kind: ConsumerKind,
    topic: Arc<TopicInfo>,
    dead_letters: Option<DeadLetters>,
    waits_on_remote: bool,
    /// Changed under its queue's lock.
    is_paused: AtomicBool,
    retries: AtomicU64,
    log: FailureLog,
    stopped: Latch,
    aborted: Latch,
    exited: Latch,
}

impl ConsumerInfo {
    pub(crate) fn new(name: String, kind: ConsumerKind, topic: Arc<TopicInfo>) -> Self {
        let (dead_letters, is_paused, retries, log, stopped, aborted, exited) = Default::default();
        let id = ConsumerId::fresh();
        Self {
            id,
            name,
            kind,
            topic,
            dead_letters,
            waits_on_remote: false,
            is_paused,
            retries,
            log,
            stopped,
            aborted,
            exited,
        }
    }

    pub(crate) fn with_dead_letters(self, dead_letters: Option<DeadLetters>) -> Self {
        Self { dead_letters, ..self }
    }

    pub(crate) fn with_waits_on_remote(self, waits_on_remote: bool) -> Self {
        Self { waits_on_remote, ..self }
    }

    pub(crate) fn waits_on_remote(&self) -> bool {
        self.waits_on_remote
    }

    pub(crate) fn id(&self) -> ConsumerId {
        self.id
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn kind(&self) -> ConsumerKind {
        self.kind
    }

    pub(crate) fn topic(&self) -> &TopicInfo {
        &self.topic
    }

    pub(crate) fn log(&self) -> &FailureLog {
        &self.log
    }

    #[inline]
    pub(crate) fn dead_letters(&self) -> Option<&DeadLetters> {
        self.dead_letters.as_ref()
    }

    /// Whether anyone is to be given the event when a delivery fails.
    pub(crate) fn needs_failed_events(&self) -> bool {
        self.dead_letters.is_some() || self.topic.bus().has_hook()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.is_paused.load(Relaxed)
    }

    /// Gives what it was.
    pub(crate) fn set_paused(&self, is_paused: bool) -> bool {
        self.is_paused.swap(is_paused, Relaxed)
    }

    pub(crate) fn count_retry(&self) {
        self.retries.fetch_add(1, Relaxed);
    }

    pub(crate) fn retries(&self) -> u64 {
        self.retries.load(Relaxed)
    }

    /// Set when no further attempt may start, which cuts a backoff short.
    pub(crate) fn stopped(&self) -> &Latch {
        &self.stopped
    }

    /// Set when a running async call must end too.
    pub(crate) fn aborted(&self) -> &Latch {
        &self.aborted
    }

    /// Set when its last call has ended and its handler has been dropped.
    pub(crate) fn exited(&self) -> &Latch {
        &self.exited
    }

    /// Whether it has been stopped by a cancel, and by nothing else.
    pub(crate) fn is_cancelled(&self) -> bool {
        self.stopped.is_set() && !self.aborted.is_set()
    }

    pub(crate) fn abort(&self, wakeups: &mut Wakeups) {
        self.aborted.set_with(wakeups);
        self.stopped.set_with(wakeups);
    }
}
