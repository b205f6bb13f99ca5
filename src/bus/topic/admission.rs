//! Whether a publisher that finds a queue full is refused, waits, or goes over its capacity.

use std::sync::Arc;

use super::waiters::Blocked;
use crate::bus::caller::is_in_hook;
use crate::bus::id::QueueId;
use crate::bus::lineage::Lineage;
use crate::bus::publish_error::PublishErrorKind;
use crate::bus::queue::draft::Draft;
use crate::bus::queue::event_queue::{EventQueue, Tail};

use crate::channel::{Buffer, Ticket};

/// A chain of republishing that has found queues full this many times in a row is a runaway loop.
/// A finite burst is wide, not long.
const RUNAWAY_CHAIN: u32 = 64;

/// How many events over its capacity a queue goes for a runaway loop.
const MAX_OVER_FOR_RUNAWAY: usize = 65_536;

/// How far over it goes for anyone. A loop that multiplies gets here while its chain is still short.
const MAX_OVER_EVENTS: usize = 1 << 22;
const MAX_OVER_BYTES: usize = 1 << 30;

pub(crate) enum Refusal {
    Reject(PublishErrorKind),
    Wait(Blocked),
}

/// One try of one publisher.
#[derive(Clone, Copy)]
pub(crate) struct Admission<'a> {
    may_wait: bool,
    lineage: Lineage,
    /// Its place in one queue's wait list, if its turn has come.
    place: Option<(QueueId, &'a Ticket)>,
}

impl<'a> Admission<'a> {
    #[inline]
    pub(crate) fn new(
        may_wait: bool,
        lineage: Lineage,
        place: Option<(QueueId, &'a Ticket)>,
    ) -> Self {
        Self { may_wait, lineage, place }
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
            when_full(queue, tail, self.may_wait, max_over(self.lineage, size_of::<T>()))
        }
    }
}

#[inline]
fn max_over(lineage: Lineage, event_bytes: usize) -> usize {
    if lineage.chain() >= RUNAWAY_CHAIN {
        return MAX_OVER_FOR_RUNAWAY;
    }
    (MAX_OVER_BYTES / event_bytes.max(1)).clamp(MAX_OVER_FOR_RUNAWAY, MAX_OVER_EVENTS)
}

#[cold]
fn when_full(
    queue: &Arc<EventQueue>,
    tail: &mut Tail<'_>,
    may_wait: bool,
    max_over: usize,
) -> Result<(), Refusal> {
    let wait = |edge| Err(Refusal::Wait(Blocked::new(Arc::clone(queue), edge)));
    match queue.bus().caller().queue() {
        _ if !may_wait => return Err(Refusal::Reject(PublishErrorKind::Full)),
        _ if is_in_hook() => {}
        None => return wait(None),
        Some(own) => {
            if let edge @ Some(_) = queue.bus().waits().try_wait(own, queue.id()) {
                return wait(edge);
            }
        }
    }
    let depth = tail.with_head(|head, tail| head.len() + tail.len());
    if depth >= queue.inner().capacity().saturating_add(max_over) {
        return Err(Refusal::Reject(PublishErrorKind::WouldDeadlock));
    }
    Ok(())
}
