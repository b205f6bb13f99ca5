//! The short way out, for a stretch of plain events on one shelf.
//!
//! A queue's only worker borrows the shelf's line and tables into a [`Sprint`], whose lock is typed
//! and guards nothing else. It then goes from call to call with almost no bookkeeping. Whoever
//! locks the outlet recalls the sprint first, and so finds the shelf and the books just as if the
//! worker had taken the long way.

use std::mem;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::envelope::{Label, SeatNumber};
use super::hand::Hand;
use super::job::{Job, Outcome};
use super::line::Line;
use super::outlet::Books;
use super::shelf::Shelf;
use super::table::{Seat, Table};
use crate::bus::caller::Handling;
use crate::bus::topic::Event;
use crate::metrics::{Moment, Operation, Stopwatch, Ticks};
use crate::sync::{Mutex, MutexGuard};
use crate::unwind;

/// With fewer calls ahead, setting out costs more than it saves.
const FEWEST_CALLS: usize = if cfg!(all(test, lanebus_loom)) { 1 } else { 4 };

/// A task can give up its thread only between sprints, and no more is worth fetching at once.
const MOST_EVENTS: usize = 256;

pub(super) type SharedSprint<T> = Arc<CachePadded<Mutex<Sprint<T>>>>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Race {
    /// One consumer has every call.
    Solo,
    /// A thread goes from seat to seat, and from table to table.
    Relay,
}

/// Each call that has ended on a sprint was a success, and brief enough for the first bucket.
pub(super) struct Sprint<T> {
    /// Both are empty when no sprint is on.
    line: Line<T>,
    tables: Vec<Table<T>>,
    /// The line's length at the start, at the end of this run, and at the finish.
    start: usize,
    run_end: usize,
    finish: usize,
    run: Run,
    /// The index of the running call's seat.
    seat: usize,
    calling_since: Moment,
    /// A solo's calls are counted when it is recalled.
    solo_since: Option<Moment>,
    copy_for_hook: Option<T>,
}

/// Who the events that share the running call's label are for.
#[derive(Clone, Copy, Default)]
struct Run {
    table: usize,
    audience: SeatNumber,
    seats: usize,
}

impl<T: Event> Default for Sprint<T> {
    fn default() -> Self {
        Self {
            line: Line::new(),
            tables: Vec::new(),
            start: 0,
            run_end: 0,
            finish: 0,
            run: Run::default(),
            seat: 0,
            calling_since: Moment::default(),
            solo_since: None,
            copy_for_hook: None,
        }
    }
}

impl<T: Event> Shelf<T> {
    /// Sets out from the call that `hand` has just begun, if that is worth it. It ends by the time
    /// that there is `stride` of room to announce.
    #[inline]
    pub(super) fn begin_sprint(
        &mut self,
        hand: &Hand<T>,
        stride: usize,
        books: &mut Books,
    ) -> Option<Race> {
        let in_a_row = books.order.leading(&hand.shelf);
        if in_a_row == 0 && hand.job.last {
            return None;
        }
        let most_events = stride.saturating_sub(books.unannounced_room()).min(MOST_EVENTS);
        let race = self.set_out(hand, in_a_row.min(most_events))?;
        books.sprinting = Some(hand.shelf);
        Some(race)
    }

    #[inline(never)]
    fn set_out(&mut self, hand: &Hand<T>, most_events: usize) -> Option<Race> {
        let [Some(taken)] = &mut self.taken[..] else {
            return None;
        };
        if taken.parcel.extras.is_some() {
            return None;
        }
        let (table, epoch, audience) = (taken.table, taken.parcel.epoch, taken.parcel.owed.end);
        let label = Label { table, epoch, publisher: hand.job.publisher, audience, extras: None };
        let in_run = self.backlog.line.leading(&label).min(most_events);
        let seats = self.tables[table].seats_below(audience);
        // The hook's copy is dropped in the next call, which must then be of the same topic.
        let drops_copies = hand.keeps_copies && mem::needs_drop::<T>();
        let (race, events) = match hand.runner {
            Some(_) if seats > 1 || in_run < FEWEST_CALLS => {
                (Race::Relay, if drops_copies { in_run } else { most_events })
            }
            _ => (Race::Solo, in_run),
        };
        let calls_ahead = events * seats + (seats - hand.seat_hint - 1);
        if calls_ahead < FEWEST_CALLS {
            return None;
        }

        self.backlog.line.fetch(events);
        let sprint = &mut *self.sprint.lock();
        mem::swap(&mut sprint.line, &mut self.backlog.line);
        mem::swap(&mut sprint.tables, &mut self.tables);
        sprint.start = sprint.line.len();
        (sprint.run_end, sprint.finish) = (sprint.start - in_run, sprint.start - events);
        (sprint.run, sprint.seat) = (Run { table, audience, seats }, hand.seat_hint);
        sprint.calling_since = taken.calling_since.unwrap_or_default();
        sprint.solo_since = (race == Race::Solo).then_some(sprint.calling_since);
        sprint.copy_for_hook = taken.parcel.event.take();
        Some(race)
    }

    pub(super) fn recall_sprint(&mut self, books: &mut Books) {
        let sprint = &mut *self.sprint.lock();
        let events = sprint.start - sprint.line.len();
        mem::swap(&mut sprint.line, &mut self.backlog.line);
        mem::swap(&mut sprint.tables, &mut self.tables);
        // With no line and no seat ahead, the worker's next step fails.
        sprint.run.seats = 0;
        self.backlog.line.drop_spent_labels();
        self.backlog.line.trim();

        let seat = &mut self.tables[sprint.run.table].seats[sprint.seat];
        if let Some(began) = sprint.solo_since {
            seat.brief_calls.add(events, sprint.calling_since.since(began));
        }
        let taken = self.taken[0].as_mut().expect("a sprint is always in a call");
        taken.table = sprint.run.table;
        taken.parcel.owed = seat.member.seat..sprint.run.audience;
        taken.parcel.event = sprint.copy_for_hook.take();
        taken.calling_since = Some(sprint.calling_since);
        books.order.skip(events);
        books.ledger.finish_many(taken.parcel.epoch, events);
    }
}

/// A thread's calls on a solo sprint, of which the first has begun.
pub(in crate::bus) struct Solo<'a, T> {
    pub(super) sprint: &'a Mutex<Sprint<T>>,
    pub(super) hand: &'a mut Hand<T>,
    pub(super) stopwatch: &'a mut Stopwatch,
}

impl<T: Event> Solo<'_, T> {
    /// Gives the outcome of the last call, which is still to be ended.
    #[inline(always)]
    pub(in crate::bus) fn run(self, mut call: impl FnMut(&mut Job<T>) -> Outcome) -> Outcome {
        let Self { sprint, hand, stopwatch } = self;
        loop {
            let outcome = call(&mut hand.job);
            if !hand.job.is_done_after(&outcome) {
                return outcome;
            }
            if !stopwatch.lap_if_brief(|now| Sprint::step_solo(sprint, hand, now)) {
                return Outcome::plain(Operation::Success);
            }
        }
    }
}

/// Both steps end a brief success at `now` and begin the next call. If the sprint is over, has been
/// recalled or is being recalled, they do nothing and are false.
impl<T: Event> Sprint<T> {
    #[inline(always)]
    pub(super) fn step_solo(sprint: &Mutex<Self>, hand: &mut Hand<T>, now: Moment) -> bool {
        let sprint = sprint.try_lock().filter(|sprint| sprint.line.len() > sprint.run_end);
        sprint.is_some_and(|sprint| {
            Self::next_event(sprint, hand, |sprint, _| sprint.calling_since = now)
        })
    }

    #[inline(always)]
    pub(super) fn step_in_relay(sprint: &Mutex<Self>, hand: &mut Hand<T>, now: Moment) -> bool {
        let Some(mut sprint) = sprint.try_lock() else {
            return false;
        };
        let Self { tables, run, seat, calling_since, .. } = &mut *sprint;
        let next = *seat + 1;
        if next < run.seats {
            let seats = &mut tables[run.table].seats[..];
            hand.leave(&mut seats[*seat], now.since(*calling_since));
            hand.take_over(&mut seats[next], next + 1 == run.seats);
            (*seat, *calling_since) = (next, now);
            return true;
        }
        let Some(run) = sprint.move_on(hand) else {
            return false;
        };
        Self::next_event(sprint, hand, |sprint, hand| {
            let ended = &mut sprint.tables[sprint.run.table].seats[sprint.seat];
            hand.leave(ended, now.since(sprint.calling_since));
            hand.take_over(&mut sprint.tables[run.table].seats[0], run.seats == 1);
            (sprint.run, sprint.seat, sprint.calling_since) = (run, 0, now);
        })
    }

    /// Gives the next event's run. If that is a new one, it must need nothing of the long way.
    #[inline(always)]
    fn move_on(&mut self, hand: &mut Hand<T>) -> Option<Run> {
        if self.line.len() > self.run_end {
            return Some(self.run);
        }
        self.line.drop_spent_labels();
        let (label, events) = self.line.first_run().filter(|_| self.line.len() > self.finish)?;
        let Label { table, epoch, publisher, audience, extras: None } = *label else {
            return None;
        };
        let seats = self.tables[table].seats_below(audience);
        if epoch != hand.handling.epoch || seats == 0 {
            return None;
        }
        self.run_end = self.finish.max(self.line.len() - events);
        hand.job.publisher = publisher;
        Some(Run { table, audience, seats })
    }

    /// Gives `hand` the next event, and then does `begin` under the same lock.
    #[inline(always)]
    fn next_event(
        mut sprint: MutexGuard<'_, Self>,
        hand: &mut Hand<T>,
        begin: impl FnOnce(&mut Self, &mut Hand<T>),
    ) -> bool {
        let mut spent_copy = None;
        if hand.keeps_copies {
            // If this panics, so will the long way's clone, which reports it.
            let Ok(copy) = unwind::catch(|| sprint.line.first_event().cloned()) else {
                return false;
            };
            spent_copy = mem::replace(&mut sprint.copy_for_hook, copy);
        }
        hand.job.event = sprint.line.pop_event();
        begin(&mut sprint, hand);
        drop(sprint);
        unwind::discard(spent_copy);
        true
    }
}

/// The two halves of a handover in a relay.
impl<T> Hand<T> {
    #[inline(always)]
    fn leave(&mut self, seat: &mut Seat<T>, time: Ticks) {
        seat.brief_calls.add(1, time);
        mem::swap(&mut self.runner, &mut seat.runners.first);
    }

    #[inline(always)]
    fn take_over(&mut self, seat: &mut Seat<T>, is_last: bool) {
        mem::swap(&mut self.runner, &mut seat.runners.first);
        Handling::pass_to(seat.consumer);
        self.job.last = is_last;
    }
}
