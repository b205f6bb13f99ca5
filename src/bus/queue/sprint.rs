//! The short way out, for a run of events that differ only in their payloads and publishers.
//!
//! A queue's only worker borrows the shelf's line and seats into a [`Sprint`], whose lock is typed
//! and guards nothing else. It then goes from call to call with no bookkeeping but the tallies.
//! Whoever locks the outlet recalls the sprint first, and so finds the shelf and the books just as
//! if the worker had taken the long way.

use std::collections::VecDeque;
use std::mem;

use super::envelope::{Envelope, SeatNumber};
use super::hand::Hand;
use super::outlet::Books;
use super::shelf::{Seat, Shelf};
use crate::bus::epoch::Epoch;
use crate::bus::topic::Event;
use crate::metrics::{Moment, Operation};
use crate::unwind;

/// With fewer calls ahead, setting out costs more than it saves.
const FEWEST_CALLS: usize = if cfg!(all(test, lanebus_loom)) { 1 } else { 4 };

pub(super) struct Sprint<T> {
    line: VecDeque<Envelope<T>>,
    seats: Vec<Seat<T>>,
    /// How many of the seats these events are for. It is 0 when no sprint is on.
    audience_size: usize,
    epoch: Epoch,
    audience: SeatNumber,
    /// How many more events are on this shelf before another shelf's.
    events_left: usize,
    events_taken: usize,
    /// The index of the running call's seat, and when that call began.
    seat: usize,
    calling_since: Option<Moment>,
    copy_for_hook: Option<T>,
}

impl<T> Default for Sprint<T> {
    fn default() -> Self {
        Self {
            line: VecDeque::new(),
            seats: Vec::new(),
            audience_size: 0,
            epoch: Epoch::default(),
            audience: 0,
            events_left: 0,
            events_taken: 0,
            seat: 0,
            calling_since: None,
            copy_for_hook: None,
        }
    }
}

impl<T: Event> Shelf<T> {
    /// Sets out from the call that has just begun, if that is worth it. `index` is this shelf's.
    pub(super) fn begin_sprint(&mut self, index: usize, seat: usize, books: &mut Books) -> bool {
        let [Some(taken)] = &mut self.taken[..] else {
            return false;
        };
        let audience = taken.parcel.owed.end;
        let audience_size = self
            .seats
            .partition_point(|seat| seat.member.seat < audience);
        let events_left = books.order.leading(index);
        let calls_ahead = events_left.saturating_mul(audience_size) + (audience_size - seat - 1);
        if calls_ahead < FEWEST_CALLS || books.watched || taken.parcel.extras.is_some() {
            return false;
        }
        *self.sprint.lock() = Sprint {
            line: self.backlog.lend_line(),
            seats: mem::take(&mut self.seats),
            audience_size,
            epoch: taken.parcel.epoch,
            audience,
            events_left,
            events_taken: 0,
            seat,
            calling_since: taken.calling_since,
            copy_for_hook: taken.parcel.event.take(),
        };
        books.sprinting = Some(index);
        true
    }

    pub(super) fn recall_sprint(&mut self, books: &mut Books) {
        let sprint = mem::take(&mut *self.sprint.lock());
        let taken = self.taken[0]
            .as_mut()
            .expect("a sprint is always in a call");
        taken.parcel.owed.start = sprint.seats[sprint.seat].member.seat;
        taken.parcel.event = sprint.copy_for_hook;
        taken.calling_since = sprint.calling_since;
        self.seats = sprint.seats;
        self.backlog.restore_line(sprint.line, sprint.events_taken);
        books.order.skip(sprint.events_taken);
        books.ledger.finish_many(sprint.epoch, sprint.events_taken);
    }
}

impl<T: Event> Sprint<T> {
    /// Records a success and begins the next call. If the sprint has been recalled or is over, it
    /// does nothing and is false. The hook's copy of a finished event is left in `litter`.
    #[inline(always)]
    pub(super) fn step(
        &mut self,
        hand: &mut Hand<T>,
        nanos: u64,
        now: Moment,
        litter: &mut Option<T>,
    ) -> bool {
        let ended = self.seat;
        let next = if ended + 1 < self.audience_size {
            ended + 1
        } else {
            0
        };
        if next == 0 && !self.take_event(hand, litter) {
            return false;
        }
        self.seats[ended].tally.record(Operation::Success, nanos);
        self.calling_since = Some(now);
        if next != ended {
            self.seat = next;
            hand.job.last = next + 1 == self.audience_size;
            hand.stand_up(&mut self.seats[ended]);
            hand.sit_down(next, &mut self.seats[next]);
            hand.handling.begin();
        }
        true
    }

    #[inline(always)]
    fn take_event(&mut self, hand: &mut Hand<T>, litter: &mut Option<T>) -> bool {
        let Some(next) = self.line.front() else {
            return false;
        };
        let alike = next.epoch == self.epoch && next.audience == self.audience;
        if self.events_left == 0 || !alike || next.extras.is_some() {
            return false;
        }
        if hand.keeps_copies {
            // If this panics, so will the long way's clone, which reports it.
            let Ok(copy) = unwind::catch(|| next.event.clone()) else {
                return false;
            };
            *litter = self.copy_for_hook.replace(copy);
        }
        let Some(Envelope {
            event, publisher, ..
        }) = self.line.pop_front()
        else {
            return false;
        };
        hand.job.event = Some(event);
        hand.job.publisher = Some(publisher);
        self.events_left -= 1;
        self.events_taken += 1;
        true
    }
}
