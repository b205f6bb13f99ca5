//! What was left when a bus stopped.

use std::collections::HashSet;
use std::fmt;

use super::consumer_info::{ConsumerInfo, ConsumerKind};

/// Adds up what each queue still had.
#[derive(Debug, Clone, Default)]
pub(crate) struct ShutdownTally {
    abandoned: u64,
    unread: u64,
    stuck_consumers: Vec<String>,
    /// The same names, to find one among thousands.
    stuck_names: HashSet<String>,
    stuck_threads: usize,
    is_late: bool,
}

impl ShutdownTally {
    pub(crate) fn add_abandoned(&mut self, deliveries: u64) {
        self.abandoned += deliveries;
    }

    pub(crate) fn abandoned(&self) -> u64 {
        self.abandoned
    }

    /// For a drain that went on past its deadline, because a call blocked the task that kept that.
    pub(crate) fn set_late(&mut self) {
        self.is_late = true;
    }

    pub(crate) fn add_unread(&mut self, events: usize) {
        self.unread += events as u64;
    }

    /// For each call that was running, and each component that has not finished.
    pub(crate) fn add_stuck(&mut self, consumer: &ConsumerInfo) {
        self.stuck_threads += usize::from(consumer.kind() == ConsumerKind::Sync);
        if self.stuck_names.insert(consumer.name().to_owned()) {
            self.stuck_consumers.push(consumer.name().to_owned());
        }
    }

    /// Workers that cannot be expected to exit.
    pub(crate) fn stuck_threads(&self) -> usize {
        self.stuck_threads
    }

    pub(crate) fn log(&self) {
        let Self { abandoned, unread, stuck_consumers, .. } = self;
        match abandoned {
            0 => tracing::info!(unread, "the bus has drained"),
            _ => tracing::warn!(
                abandoned,
                unread,
                ?stuck_consumers,
                "shutdown has abandoned deliveries"
            ),
        }
    }
}

/// How a shutdown went. Every caller gets the same report, except a handler, which cannot wait for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ShutdownReport {
    clean: bool,
    abandoned: u64,
    unread: u64,
    stuck_consumers: Vec<String>,
}

impl ShutdownReport {
    pub(crate) fn new(tally: ShutdownTally, all_exited: bool) -> Self {
        Self {
            clean: all_exited
                && tally.abandoned == 0
                && tally.stuck_consumers.is_empty()
                && !tally.is_late,
            abandoned: tally.abandoned,
            unread: tally.unread,
            stuck_consumers: tally.stuck_consumers,
        }
    }

    /// The drain ended in time and [abandoned](Self::abandoned) nothing, every handler has been dropped,
    /// and no thread or task is left.
    /// Unread events in streams do not count against that: they can still be read.
    pub fn is_clean(&self) -> bool {
        self.clean
    }

    /// Deliveries (events times consumers) that were given up, running calls included: when the grace ran out,
    /// with a runtime that was lost during the drain, with a retry that would have come too late, or for a consumer
    /// that was paused or a component that had finished. A consumer that lost its runtime also counts the events
    /// that its topic accepted afterwards. Those of a consumer that was cancelled are not among them.
    pub fn abandoned(&self) -> u64 {
        self.abandoned
    }

    /// Events that streams still held.
    pub fn unread(&self) -> u64 {
        self.unread
    }

    /// The names of the consumers that had a call running when the grace ran out, and of the components whose
    /// `on_finish` was cut short or never ran.
    pub fn stuck_consumers(&self) -> &[String] {
        &self.stuck_consumers
    }
}

impl fmt::Display for ShutdownReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.clean { "clean" } else { "not clean" })?;
        write!(f, ", {} abandoned, {} unread", self.abandoned, self.unread)?;
        if !self.stuck_consumers.is_empty() {
            write!(f, ", stuck: {:?}", self.stuck_consumers)?;
        }
        Ok(())
    }
}
