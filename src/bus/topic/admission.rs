//! Whether a publisher that finds a queue full is refused, waits, or goes over its capacity.

use std::sync::Arc;

use super::waiters::{Blocked, PublishWaiter};
use crate::bus::caller::{is_in_hook, lineage_for};
use crate::bus::id::QueueId;
use crate::bus::key::Key;
use crate::bus::lineage::Lineage;
use crate::bus::publish_error::PublishErrorKind;
use crate::bus::queue::draft::Draft;
use crate::bus::queue::event_queue::{EventQueue, Tail};

use crate::channel::{Buffer, Ticket};

/// A queue is far over its capacity from this many events on.
const FAR_OVER: usize = 65_536;

/// A chain of republishing that goes far over this many times is a runaway loop. A finite burst is wide,
/// not long.
const RUNAWAY_CHAIN: u64 = 64;

/// How far over a queue goes for anyone. A loop that multiplies gets here while its chain is still short.
const MAX_OVER_EVENTS: usize = 1 << 22;
const MAX_OVER_BYTES: usize = 1 << 30;

pub(crate) enum Refusal {
    Reject(PublishErrorKind),
    Wait(Blocked),
}

/// One try of one publisher.
#[derive(Clone, Copy)]
pub(crate) struct Admission<'a> {
    /// `None` if it may not wait.
    waiter: Option<&'a PublishWaiter>,
    /// Its place in one queue's wait list, if its turn has come.
    place: Option<(QueueId, &'a Ticket)>,
}

/// How an event goes into a queue.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Near,
    /// Far over its capacity, which adds a link to the event's chain.
    FarOver,
}

impl<'a> Admission<'a> {
    #[inline]
    pub(crate) fn new(
        waiter: Option<&'a PublishWaiter>,
        place: Option<(QueueId, &'a Ticket)>,
    ) -> Self {
        Self { waiter, place }
    }

    /// `Ok` if the event may be pushed to this queue.
    #[inline(always)]
    pub(crate) fn check<T>(
        self,
        queue: &Arc<EventQueue>,
        tail: &mut Tail<'_>,
        draft: &Draft<T>,
    ) -> Result<Fit, Refusal> {
        let ticket = match self.place {
            Some((waited_for, ticket)) if waited_for == queue.id() => ticket,
            _ => Ticket::NONE,
        };
        if queue.admits(tail, draft, ticket) {
            Ok(Fit::Near)
        } else {
            when_full(queue, tail, self.waiter, draft.key(), size_of::<T>())
        }
    }
}

fn max_over(lineage: Lineage, event_bytes: usize) -> usize {
    if lineage.chain() >= RUNAWAY_CHAIN {
        return FAR_OVER;
    }
    (MAX_OVER_BYTES / event_bytes.max(1)).clamp(FAR_OVER, MAX_OVER_EVENTS)
}

#[cold]
fn when_full(
    queue: &Arc<EventQueue>,
    tail: &mut Tail<'_>,
    waiter: Option<&PublishWaiter>,
    key: Option<&Key>,
    event_bytes: usize,
) -> Result<Fit, Refusal> {
    let mut wait = |edge| {
        Err(Refusal::Wait(Blocked::new(Arc::clone(queue), edge, queue.replaced_weight(tail, key))))
    };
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
    let fit = match depth.saturating_sub(queue.inner().capacity()) {
        over if over < FAR_OVER => Fit::Near,
        over if over < max_over(lineage_for(queue.bus().id(), true), event_bytes) => Fit::FarOver,
        _ => return Err(Refusal::Reject(PublishErrorKind::WouldDeadlock)),
    };
    tail.overtake_senders(waiter.weight());
    Ok(fit)
}

#[cfg(all(test, not(lanebus_loom)))]
mod tests {
    use super::*;

    #[test]
    fn large_events_go_over_by_a_gibibyte_but_by_no_fewer_than_a_runaways() {
        let limits = [0, 256, 1024, 1 << 20].map(|bytes| max_over(Lineage::ORDINARY, bytes));
        assert_eq!(limits, [4_194_304, 4_194_304, 1_048_576, 65_536]);
    }
}
