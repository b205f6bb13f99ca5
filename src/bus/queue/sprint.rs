//! The short way out, for a run of events that have one label.
//!
//! A queue's only worker borrows the shelf's events and handlers into a [`Sprint`], whose lock is
//! typed and guards nothing else. It then goes from call to call with almost no bookkeeping.
//! Whoever locks the outlet recalls the sprint first, and so finds the shelf and the books just as
//! if the worker had taken the long way.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::Runner;
use super::envelope::Label;
use super::hand::Hand;
use super::outlet::Books;
use super::shelf::{Seat, Shelf};
use crate::bus::caller::Handling;
use crate::bus::id::ConsumerId;
use crate::bus::topic::Event;
use crate::metrics::{Moment, Ticks};
use crate::sync::{Mutex, MutexGuard};
use crate::unwind;

/// With fewer calls ahead, setting out costs more than it saves.
const FEWEST_CALLS: usize = if cfg!(all(test, lanebus_loom)) { 1 } else { 4 };

/// A task can give up its thread only between sprints.
const MOST_EVENTS: usize = 256;

pub(super) type SharedSprint<T> = Arc<CachePadded<Mutex<Sprint<T>>>>;

/// Each call that has ended on a sprint was a success, and brief enough for the first bucket.
pub(super) struct Sprint<T> {
    events: VecDeque<T>,
    /// How many of them are not for this sprint.
    beyond: usize,
    /// One for each seat that the events are for, and none when no sprint is on.
    legs: Vec<Leg<T>>,
    /// The legs of the first call and of the running one.
    first: usize,
    running: usize,
    /// When the running leg took over, and when its latest call began.
    leg_since: Moment,
    calling_since: Moment,
    copy_for_hook: Option<T>,
}

/// One seat's part in a sprint.
struct Leg<T> {
    runner: Option<Box<dyn Runner<T>>>,
    consumer: ConsumerId,
    /// Up to when it last handed over.
    time: Ticks,
}

impl<T> Default for Sprint<T> {
    fn default() -> Self {
        Self {
            events: VecDeque::new(),
            beyond: 0,
            legs: Vec::new(),
            first: 0,
            running: 0,
            leg_since: Moment::default(),
            calling_since: Moment::default(),
            copy_for_hook: None,
        }
    }
}

impl<T: Event> Shelf<T> {
    /// Sets out from the call that `hand` has just begun, if that is worth it, and gives the number
    /// of legs. It ends by the time that there is `stride` of room to announce.
    #[inline]
    pub(super) fn begin_sprint(
        &mut self,
        hand: &Hand<T>,
        stride: usize,
        books: &mut Books,
    ) -> Option<usize> {
        let in_a_row = books.order.leading(&hand.shelf);
        if (in_a_row + 1) * self.seats.len() <= FEWEST_CALLS {
            return None;
        }
        let most_events = stride.saturating_sub(books.unannounced_room()).min(MOST_EVENTS);
        let legs = self.set_out(hand, in_a_row.min(most_events))?;
        books.sprinting = Some(hand.shelf);
        Some(legs)
    }

    #[inline(never)]
    fn set_out(&mut self, hand: &Hand<T>, most_events: usize) -> Option<usize> {
        let [Some(taken)] = &mut self.taken[..] else {
            return None;
        };
        let (epoch, audience) = (taken.parcel.epoch, taken.parcel.owed.end);
        let label = Label { epoch, publisher: hand.job.publisher, audience, extras: None };
        let events = self.backlog.line.leading(&label).min(most_events);
        let legs = self.seats.partition_point(|seat| seat.member.seat < audience);
        let calls_ahead = events * legs + (legs - hand.seat_hint - 1);
        if calls_ahead < FEWEST_CALLS || taken.parcel.extras.is_some() {
            return None;
        }

        self.backlog.line.fetch(events);
        let sprint = &mut *self.sprint.lock();
        sprint.events = self.backlog.line.lend_events();
        sprint.beyond = sprint.events.len() - events;
        sprint.legs.extend(self.seats[..legs].iter_mut().map(Leg::new));
        (sprint.first, sprint.running) = (hand.seat_hint, hand.seat_hint);
        sprint.calling_since = taken.calling_since.unwrap_or_default();
        sprint.leg_since = sprint.calling_since;
        sprint.copy_for_hook = taken.parcel.event.take();
        Some(legs)
    }

    pub(super) fn recall_sprint(&mut self, books: &mut Books) {
        let sprint = &mut *self.sprint.lock();
        let taken = self.taken[0].as_mut().expect("a sprint is always in a call");
        taken.parcel.owed.start = self.seats[sprint.running].member.seat;
        taken.parcel.event = sprint.copy_for_hook.take();
        taken.calling_since = Some(sprint.calling_since);

        let events = self.backlog.line.restore_events(mem::take(&mut sprint.events));
        sprint.beyond = 0;
        books.order.skip(events);
        books.ledger.finish_many(taken.parcel.epoch, events);

        sprint.legs[sprint.running].time += sprint.calling_since.since(sprint.leg_since);
        for (at, (seat, leg)) in self.seats.iter_mut().zip(sprint.legs.drain(..)).enumerate() {
            let calls = events + usize::from(at < sprint.running) - usize::from(at < sprint.first);
            let nanos = self.topic.commons.clock.nanos(leg.time);
            seat.tally.record_brief_successes(calls as u64, nanos);
            seat.runners.extend(leg.runner);
        }
    }
}

impl<T> Leg<T> {
    fn new(seat: &mut Seat<T>) -> Self {
        let (runner, consumer) = (seat.runners.pop(), seat.member.consumer.id);
        Self { runner, consumer, time: Ticks::default() }
    }
}

/// Both steps end a brief success at `now` and begin the next call. If the sprint is over, has been
/// recalled or is being recalled, they do nothing and are false.
impl<T: Event> Sprint<T> {
    /// For a sprint with one leg.
    #[inline(always)]
    pub(super) fn step_alone(sprint: &Mutex<Self>, hand: &mut Hand<T>, now: Moment) -> bool {
        sprint.try_lock().is_some_and(|sprint| {
            Self::next_event(sprint, hand, |sprint, _| sprint.calling_since = now)
        })
    }

    #[inline(always)]
    pub(super) fn step_in_relay(sprint: &Mutex<Self>, hand: &mut Hand<T>, now: Moment) -> bool {
        let Some(mut sprint) = sprint.try_lock() else {
            return false;
        };
        let next = sprint.running + 1;
        if next < sprint.legs.len() {
            sprint.hand_over(next, hand, now);
            return true;
        }
        Self::next_event(sprint, hand, |sprint, hand| sprint.hand_over(0, hand, now))
    }

    /// Gives `hand` the next event, if there is one, and then does `begin` under the same lock.
    #[inline(always)]
    fn next_event(
        mut sprint: MutexGuard<'_, Self>,
        hand: &mut Hand<T>,
        begin: impl FnOnce(&mut Self, &mut Hand<T>),
    ) -> bool {
        if sprint.events.len() <= sprint.beyond {
            return false;
        }
        let mut spent_copy = None;
        if hand.keeps_copies {
            // If this panics, so will the long way's clone, which reports it.
            let Ok(copy) = unwind::catch(|| sprint.events[0].clone()) else {
                return false;
            };
            spent_copy = sprint.copy_for_hook.replace(copy);
        }
        hand.job.event = sprint.events.pop_front();
        begin(&mut sprint, hand);
        drop(sprint);
        unwind::discard(spent_copy);
        true
    }

    #[inline(always)]
    fn hand_over(&mut self, next: usize, hand: &mut Hand<T>, now: Moment) {
        let legs = &mut self.legs[..];
        let ended = &mut legs[self.running];
        ended.time += now.since(self.leg_since);
        mem::swap(&mut hand.runner, &mut ended.runner);
        mem::swap(&mut hand.runner, &mut legs[next].runner);
        hand.job.last = next + 1 == legs.len();
        Handling::pass_to(legs[next].consumer);
        (self.running, self.leg_since, self.calling_since) = (next, now, now);
    }
}
