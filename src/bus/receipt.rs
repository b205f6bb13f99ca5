//! Tells a publisher what became of one event.

use std::fmt;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::failure::FailureKind;
use super::id::QueueId;
use super::promise::Settlement;
use super::topic::active::ActiveTopic;
use crate::error::HandlerError;

/// Resolves once every consumer is done with an event, to the first failure if there was one.
/// Filtered and coalesced deliveries are not failures.
///
/// Dropping it does not affect the event. A handler may await it, even if the event's consumers publish
/// back to that handler's full queue. But it must not await an event that only its own lane or consumer
/// can handle, or one whose handler awaits it in turn.
#[must_use = "a receipt does nothing unless awaited; use `publish` if it is not needed"]
pub struct Receipt {
    settlement: Settlement,
    topic: Arc<ActiveTopic>,
    /// The queue whose handler polled it last.
    waiter: Option<QueueId>,
}

impl Receipt {
    pub(super) fn new(settlement: Settlement, topic: Arc<ActiveTopic>) -> Self {
        Self { settlement, topic, waiter: None }
    }

    /// Each kind of failure that the event has met so far, once, in the order first seen.
    pub fn failures(&self) -> Vec<FailureKind> {
        self.settlement.failures()
    }

    /// The first error that a handler has returned from its last attempt at the event.
    pub fn error(&self) -> Option<HandlerError> {
        self.settlement.first_error()
    }

    /// Has the event filtered out wherever it is still waiting.
    pub(crate) fn withdraw(&self) {
        self.settlement.withdraw();
    }
}

impl Future for Receipt {
    type Output = Result<(), FailureKind>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let polled = self.settlement.poll(cx.waker());
        let waiter = self.topic.info().bus().caller().queue();
        if polled.is_pending() && mem::replace(&mut self.waiter, waiter) != waiter {
            self.settlement.keep_edges(self.topic.note_wait_for_consumers());
        }
        polled
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if self.waiter.is_some() {
            self.settlement.keep_edges(Vec::new());
        }
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").finish_non_exhaustive()
    }
}
