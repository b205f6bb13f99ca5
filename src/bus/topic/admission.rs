//! Whether a publisher that finds a queue full is refused, waits, or goes over its capacity.

use std::sync::Arc;

use super::waiters::Blocked;
use crate::bus::caller::Caller;
use crate::bus::id::QueueId;
use crate::bus::publish_error::PublishErrorKind;
use crate::bus::queue::draft::Draft;
use crate::bus::queue::event_queue::{EventQueue, Tail};

use crate::channel::{Buffer, Ticket};

/// How far over its capacity a queue goes to break cycles. Only a runaway loop needs more.
const MAX_OVER_CAPACITY: usize = 65_536;

pub(crate) enum Refusal {
    Reject(PublishErrorKind),
    Wait(Blocked),
}

/// One try of one publisher.
#[derive(Clone, Copy)]
pub(crate) struct Admission<'a> {
    may_wait: bool,
    /// Its place in one queue's wait list, if its turn has come.
    place: Option<(QueueId, &'a Ticket)>,
}

impl<'a> Admission<'a> {
    #[inline]
    pub(crate) fn new(may_wait: bool, place: Option<(QueueId, &'a Ticket)>) -> Self {
        Self { may_wait, place }
    }

    /// `Ok` if the event may be pushed to this queue.
    #[inline(always)]
    pub(crate) fn check<T>(
        &self,
        queue: &Arc<EventQueue>,
        tail: &mut Tail<'_>,
        draft: &Draft<T>,
    ) -> Result<(), Refusal> {
        let ticket = match self.place {
            Some((waited_for, ticket)) if waited_for == queue.id() => ticket,
            _ => Ticket::NONE,
        };
        if queue.admits(tail, draft.key(), ticket) {
            Ok(())
        } else {
            when_full(queue, tail, self.may_wait)
        }
    }
}

#[cold]
fn when_full(queue: &Arc<EventQueue>, tail: &mut Tail<'_>, may_wait: bool) -> Result<(), Refusal> {
    let wait = |edge| Err(Refusal::Wait(Blocked::new(Arc::clone(queue), edge)));
    match queue.bus().caller() {
        _ if !may_wait => return Err(Refusal::Reject(PublishErrorKind::Full)),
        Caller::Outside => return wait(None),
        Caller::Handler { queue: own, .. } => {
            if let edge @ Some(_) = queue.bus().waits().try_wait(own, queue.id()) {
                return wait(edge);
            }
        }
        Caller::Hook { .. } => {}
    }
    let depth = tail.with_head(|head, tail| head.len() + tail.len());
    if depth >= queue.inner().capacity().saturating_add(MAX_OVER_CAPACITY) {
        return Err(Refusal::Reject(PublishErrorKind::WouldDeadlock));
    }
    Ok(())
}
