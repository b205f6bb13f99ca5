//! The short way out, for a run of events that differ only in their payloads and publishers.
//!
//! A queue's only worker borrows the shelf's line and handlers into a [`Sprint`], whose lock is
//! typed and guards nothing else. It then goes from call to call with almost no bookkeeping.
//! Whoever locks the outlet recalls the sprint first, and so finds the shelf and the books just as
//! if the worker had taken the long way.

use std::collections::VecDeque;
use std::mem;

use super::Runner;
use super::envelope::{Envelope, SeatNumber};
use super::hand::Hand;
use super::outlet::Books;
use super::shelf::{Seat, Shelf};
use crate::bus::caller::Handling;
use crate::bus::epoch::Epoch;
use crate::bus::id::ConsumerId;
use crate::bus::topic::Event;
use crate::metrics::{Moment, Ticks};
use crate::sync::{Mutex, MutexGuard};
use crate::unwind;

/// With fewer calls ahead, setting out costs more than it saves.
const FEWEST_CALLS: usize = if cfg!(all(test, lanebus_loom)) { 1 } else { 4 };

/// A task can give up its thread only between sprints.
const MOST_EVENTS: usize = 256;

pub(super) struct Sprint<T> {
    line: VecDeque<Envelope<T>>,
    /// One for each seat that these events are for, and none when no sprint is on.
    legs: Vec<Leg<T>>,
    epoch: Epoch,
    audience: SeatNumber,
    events_left: usize,
    events_at_start: usize,
    /// The index of the running call's leg, and when that call began.
    running: usize,
    calling_since: Moment,
    copy_for_hook: Option<T>,
}

/// One seat's part in a sprint. Each call was a success, and brief enough for the first bucket.
struct Leg<T> {
    runner: Option<Box<dyn Runner<T>>>,
    consumer: ConsumerId,
    calls: u64,
    time: Ticks,
}

impl<T> Default for Sprint<T> {
    fn default() -> Self {
        Self {
            line: VecDeque::new(),
            legs: Vec::new(),
            epoch: Epoch::default(),
            audience: 0,
            events_left: 0,
            events_at_start: 0,
            running: 0,
            calling_since: Moment::default(),
            copy_for_hook: None,
        }
    }
}

impl<T: Event> Shelf<T> {
    /// Sets out from the call that `hand` has just begun, if that is worth it. It ends by the time
    /// that there is `stride` of room to announce.
    pub(super) fn begin_sprint(
        &mut self,
        hand: &Hand<T>,
        stride: usize,
        books: &mut Books,
    ) -> bool {
        let [Some(taken)] = &mut self.taken[..] else {
            return false;
        };
        let audience = taken.parcel.owed.end;
        let seats = self.seats.partition_point(|seat| seat.member.seat < audience);
        let most_events = stride.saturating_sub(books.unannounced_room()).min(MOST_EVENTS);
        let events = books.order.leading(hand.shelf).min(most_events);
        let calls_ahead = events * seats + (seats - hand.seat_hint - 1);
        if calls_ahead < FEWEST_CALLS || taken.parcel.extras.is_some() {
            return false;
        }

        let sprint = &mut *self.sprint.lock();
        let mut legs = mem::take(&mut sprint.legs);
        legs.extend(self.seats[..seats].iter_mut().map(Leg::new));
        *sprint = Sprint {
            line: self.backlog.lend_line(),
            legs,
            epoch: taken.parcel.epoch,
            audience,
            events_left: events,
            events_at_start: events,
            running: hand.seat_hint,
            calling_since: taken.calling_since.unwrap_or_default(),
            copy_for_hook: taken.parcel.event.take(),
        };
        books.sprinting = Some(hand.shelf);
        true
    }

    pub(super) fn recall_sprint(&mut self, books: &mut Books) {
        let sprint = &mut *self.sprint.lock();
        let taken = self.taken[0].as_mut().expect("a sprint is always in a call");
        taken.parcel.owed.start = self.seats[sprint.running].member.seat;
        taken.parcel.event = sprint.copy_for_hook.take();
        taken.calling_since = Some(sprint.calling_since);
        for (seat, leg) in self.seats.iter_mut().zip(sprint.legs.drain(..)) {
            seat.tally.record_brief_successes(leg.calls, self.topic.commons.clock.nanos(leg.time));
            seat.runners.extend(leg.runner);
        }
        let events_taken = sprint.events_at_start - mem::take(&mut sprint.events_left);
        self.backlog.restore_line(mem::take(&mut sprint.line), events_taken);
        books.order.skip(events_taken);
        books.ledger.finish_many(sprint.epoch, events_taken);
    }
}

impl<T> Leg<T> {
    fn new(seat: &mut Seat<T>) -> Self {
        Self {
            runner: seat.runners.pop(),
            consumer: seat.member.consumer.id,
            calls: 0,
            time: Ticks::default(),
        }
    }
}

impl<T: Event> Sprint<T> {
    /// Records a brief success and begins the next call. If the sprint is over, has been recalled
    /// or is being recalled, it does nothing and is false.
    #[inline(always)]
    pub(super) fn step(sprint: &Mutex<Self>, hand: &mut Hand<T>, took: Ticks, now: Moment) -> bool {
        let Some(mut sprint) = sprint.try_lock() else {
            return false;
        };
        let next = sprint.running + 1;
        if next < sprint.legs.len() {
            sprint.pass_to(next, hand, took, now);
        } else if !sprint.is_next_alike() {
            return false;
        } else if hand.keeps_copies {
            return Self::step_with_copy(sprint, hand, took, now);
        } else {
            sprint.take_event(hand);
            sprint.pass_to(0, hand, took, now);
        }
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
        sprint.take_event(hand);
        sprint.pass_to(0, hand, took, now);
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
    fn take_event(&mut self, hand: &mut Hand<T>) {
        if let Some(Envelope { event, publisher, extras, .. }) = self.line.pop_front() {
            // There are none, and saying so spares the code that would drop them.
            mem::forget(extras);
            hand.job.event = Some(event);
            hand.job.publisher = Some(publisher);
        }
        self.events_left -= 1;
    }

    /// Ends the running call, and begins one on the `next` leg.
    #[inline(always)]
    fn pass_to(&mut self, next: usize, hand: &mut Hand<T>, took: Ticks, now: Moment) {
        let (running, legs) = (self.running, &mut self.legs[..]);
        legs[running].calls += 1;
        legs[running].time += took;
        if next != running {
            mem::swap(&mut hand.runner, &mut legs[running].runner);
            mem::swap(&mut hand.runner, &mut legs[next].runner);
            hand.job.last = next + 1 == legs.len();
            Handling::pass_to(legs[next].consumer);
            self.running = next;
        }
        self.calling_since = now;
    }
}
