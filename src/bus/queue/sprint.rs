//! The short way out, for a run of events that differ only in their payloads and publishers.
//!
//! A queue's only worker borrows the shelf's line and seats into a [`Sprint`], whose lock is typed
//! and guards nothing else. It then goes from call to call with almost no bookkeeping.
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
use crate::metrics::{Moment, Ticks};
use crate::sync::{Mutex, MutexGuard};
use crate::unwind;

/// With fewer calls ahead, setting out costs more than it saves.
const FEWEST_CALLS: usize = if cfg!(all(test, lanebus_loom)) { 1 } else { 4 };

/// A task can give up its thread only between sprints.
const LONGEST: usize = 256;

pub(super) struct Sprint<T> {
    line: VecDeque<Envelope<T>>,
    seats: Vec<Seat<T>>,
    /// How many of the seats these events are for. It is 0 when no sprint is on.
    audience_size: usize,
    epoch: Epoch,
    audience: SeatNumber,
    /// How many more events are on this shelf before another shelf's.
    events_left: usize,
    events_at_start: usize,
    /// The index of the running call's seat, and when that call began.
    seat: usize,
    calling_since: Moment,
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
            events_at_start: 0,
            seat: 0,
            calling_since: Moment::default(),
            copy_for_hook: None,
        }
    }
}

impl<T: Event> Shelf<T> {
    /// Sets out from the call that has just begun, if that is worth it. `index` is this shelf's.
    pub(super) fn begin_sprint(
        &mut self,
        index: usize,
        seat: usize,
        stride: usize,
        books: &mut Books,
    ) -> bool {
        let [Some(taken)] = &mut self.taken[..] else {
            return false;
        };
        let audience = taken.parcel.owed.end;
        let audience_size = self
            .seats
            .partition_point(|seat| seat.member.seat < audience);
        let events_left = books
            .order
            .leading(index)
            .min(stride.saturating_sub(books.unannounced_room()))
            .min(LONGEST);
        let calls_ahead = events_left.saturating_mul(audience_size) + (audience_size - seat - 1);
        if calls_ahead < FEWEST_CALLS || taken.parcel.extras.is_some() {
            return false;
        }
        *self.sprint.lock() = Sprint {
            line: self.backlog.lend_line(),
            seats: mem::take(&mut self.seats),
            audience_size,
            epoch: taken.parcel.epoch,
            audience,
            events_left,
            events_at_start: events_left,
            seat,
            calling_since: taken.calling_since.unwrap_or_default(),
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
        taken.calling_since = Some(sprint.calling_since);
        self.seats = sprint.seats;
        for seat in &mut self.seats[..sprint.audience_size] {
            let Sprinted { calls, time } = mem::take(&mut seat.sprinted);
            seat.tally
                .record_brief_successes(calls, self.topic.commons.clock.nanos(time));
        }
        let events_taken = sprint.events_at_start - sprint.events_left;
        self.backlog.restore_line(sprint.line, events_taken);
        books.order.skip(events_taken);
        books.ledger.finish_many(sprint.epoch, events_taken);
    }
}

impl<T: Event> Sprint<T> {
    /// Records a brief success and begins the next call. If the sprint is over, has been recalled
    /// or is being recalled, it does nothing and is false.
    #[inline(always)]
    pub(super) fn step(sprint: &Mutex<Self>, hand: &mut Hand<T>, took: Ticks, now: Moment) -> bool {
        let Some(mut guard) = sprint.try_lock() else {
            return false;
        };
        let sprint = &mut *guard;
        let ended = sprint.seat;
        if ended + 1 < sprint.audience_size {
            sprint.end_call(took, now);
            sprint.change_seat(ended + 1, hand);
            return true;
        }
        if !sprint.is_next_alike() {
            return false;
        }
        if hand.keeps_copies {
            return Self::step_with_copy(guard, hand, took, now);
        }
        sprint.take_event(hand, took, now);
        true
    }

    #[inline(never)]
    fn step_with_copy(
        mut sprint: MutexGuard<'_, Self>,
        hand: &mut Hand<T>,
        took: Ticks,
        now: Moment,
    ) -> bool {
        // If this panics, so will the long way's clone, which reports it.
        let Ok(copy) = unwind::catch(|| sprint.line[0].event.clone()) else {
            return false;
        };
        let finished = sprint.copy_for_hook.replace(copy);
        sprint.take_event(hand, took, now);
        drop(sprint);
        unwind::discard(finished);
        true
    }

    #[inline(always)]
    fn is_next_alike(&self) -> bool {
        self.events_left > 0
            && self.line.front().is_some_and(|next| {
                next.epoch == self.epoch && next.audience == self.audience && next.extras.is_none()
            })
    }

    #[inline(always)]
    fn take_event(&mut self, hand: &mut Hand<T>, took: Ticks, now: Moment) {
        if let Some(Envelope {
            event,
            publisher,
            extras,
            ..
        }) = self.line.pop_front()
        {
            // There are none, and saying so spares the code that would drop them.
            mem::forget(extras);
            hand.job.event = Some(event);
            hand.job.publisher = Some(publisher);
        }
        self.events_left -= 1;
        self.end_call(took, now);
        if self.seat != 0 {
            self.change_seat(0, hand);
        }
    }

    #[inline(always)]
    fn end_call(&mut self, took: Ticks, now: Moment) {
        self.seats[self.seat].sprinted.add(took);
        self.calling_since = now;
    }

    #[inline(always)]
    fn change_seat(&mut self, next: usize, hand: &mut Hand<T>) {
        hand.stand_up(&mut self.seats[self.seat]);
        hand.sit_down(next, &mut self.seats[next]);
        hand.job.last = next + 1 == self.audience_size;
        hand.handling.begin();
        self.seat = next;
    }
}

/// One seat's calls in a sprint. Each was a success, and brief enough for the first bucket.
#[derive(Default)]
pub(super) struct Sprinted {
    calls: u64,
    time: Ticks,
}

impl Sprinted {
    #[inline(always)]
    fn add(&mut self, took: Ticks) {
        self.calls += 1;
        self.time += took;
    }
}
