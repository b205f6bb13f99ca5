//! Whether a publisher that finds a queue full is refused, waits, or goes over its capacity.

use std::sync::Arc;

use super::waiters::{Blocked, PublishWaiter};
use crate::bus::caller::is_in_hook;
use crate::bus::id::QueueId;
use crate::bus::lineage::Lineage;
use crate::bus::publish_error::PublishErrorKind;
use crate::bus::queue::draft::Draft;
use crate::bus::queue::event_queue::{EventQueue, Tail};

use crate::channel::{Buffer, Ticket};

/// A queue is far over its capacity from this many events on.
const FAR_OVER: usize = 65_536;

/// A chain of republishing that goes far over this many times is a runaway loop. A finite burst is wide,
/// not long.
const RUNAWAY_CHAIN: u16 = 64;

/// How far over a queue goes for anyone. A loop that multiplies gets here while its chain is still short.
const MAX_OVER_EVENTS: usize = 1 << 22;
const MAX_OVER_BYTES: usize = 1 << 30;

pub(crate) enum Refusal {
    Reject(PublishErrorKind),
    Wait(Blocked),
}

/// One try of one publisher.
pub(crate) struct Admission<'a> {
    /// `None` if it may not wait.
    waiter: Option<&'a PublishWaiter>,
    lineage: Lineage,
    goes_far_over: bool,
    /// Its place in one queue's wait list, if its turn has come.
    place: Option<(QueueId, &'a Ticket)>,
}

impl<'a> Admission<'a> {
    #[inline]
    pub(crate) fn new(
        waiter: Option<&'a PublishWaiter>,
        lineage: Lineage,
        place: Option<(QueueId, &'a Ticket)>,
    ) -> Self {
        Self { waiter, lineage, goes_far_over: false, place }
    }

    /// That of the event, once every queue has been checked.
    #[inline(always)]
    pub(crate) fn lineage(&self) -> Lineage {
        if self.goes_far_over { self.lineage.with_longer_chain() } else { self.lineage }
    }

    /// `Ok` if the event may be pushed to this queue.
    #[inline(always)]
    pub(crate) fn check<T>(
        &mut self,
        queue: &Arc<EventQueue>,
        tail: &mut Tail<'_>,
        draft: &Draft<T>,
    ) -> Result<(), Refusal> {
        let ticket = match self.place {
            Some((waited_for, ticket)) if waited_for == queue.id() => ticket,
            _ => Ticket::NONE,
        };
        if !queue.admits(tail, draft, ticket) {
            let max_over = max_over(self.lineage, size_of::<T>());
            self.goes_far_over |= when_full(queue, tail, self.waiter, max_over)? >= FAR_OVER;
        }
        Ok(())
    }
}

#[inline]
fn max_over(lineage: Lineage, event_bytes: usize) -> usize {
    if lineage.chain() >= RUNAWAY_CHAIN {
        return FAR_OVER;
    }
    (MAX_OVER_BYTES / event_bytes.max(1)).clamp(FAR_OVER, MAX_OVER_EVENTS)
}

/// If the event may go in all the same, it gives how far over its capacity the queue is.
#[cold]
fn when_full(
    queue: &Arc<EventQueue>,
    tail: &mut Tail<'_>,
    waiter: Option<&PublishWaiter>,
    max_over: usize,
) -> Result<usize, Refusal> {
    let wait = |edge| Err(Refusal::Wait(Blocked::new(Arc::clone(queue), edge)));
    let waiter = waiter.ok_or(Refusal::Reject(PublishErrorKind::Full))?;
    match queue.bus().caller().queue() {
        _ if is_in_hook() || waiter.is_owed_room_in(queue.id()) => {}
        None => return wait(None),
        Some(own) => {
            if let edge @ Some(_) = queue.bus().waits().try_wait(own, queue.id()) {
                return wait(edge);
            }
        }
    }
    let depth = tail.with_head(|head, tail| head.len() + tail.len());
    let over = depth.saturating_sub(queue.inner().capacity());
    if over < max_over { Ok(over) } else { Err(Refusal::Reject(PublishErrorKind::WouldDeadlock)) }
}
