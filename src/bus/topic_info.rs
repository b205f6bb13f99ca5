//! What is known of a topic wherever its events are.

use std::sync::Arc;

use super::context::BusContext;
use super::failure::FailureLog;
use crate::metrics::{Counts, Operation};
use crate::sync::Mutex;

pub(crate) struct TopicInfo {
    name: String,
    lane: String,
    bus: Arc<BusContext>,
    /// The failures of consumers that are gone, and have no series of their own.
    cancelled: Mutex<Counts>,
    log: FailureLog,
}

impl TopicInfo {
    pub(crate) fn new(name: String, lane: String, bus: Arc<BusContext>) -> Self {
        Self { name, lane, bus, cancelled: Mutex::default(), log: FailureLog::default() }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn lane(&self) -> &str {
        &self.lane
    }

    #[inline]
    pub(crate) fn bus(&self) -> &Arc<BusContext> {
        &self.bus
    }

    /// For events that had no consumer.
    pub(crate) fn log(&self) -> &FailureLog {
        &self.log
    }

    pub(crate) fn count_cancelled(&self, operation: Operation, deliveries: u64) {
        self.cancelled.lock().add(operation, deliveries);
    }

    pub(crate) fn cancelled(&self) -> Counts {
        self.cancelled.lock().clone()
    }
}
