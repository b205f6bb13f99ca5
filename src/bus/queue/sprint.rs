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
use super::line::Line;
use super::outlet::Books;
use super::shelf::Shelf;
use super::table::{Seat, Table, seats_below};
use crate::bus::topic::Event;
use crate::metrics::Moment;
use crate::sync::Mutex;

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
    /// These three are empty when no sprint is on, which makes the worker's next step fail.
    pub(super) line: Line<T>,
    tables: Vec<Table<T>>,
    /// Those of the running call's table, which has none meanwhile.
    pub(super) seats: Vec<Seat<T>>,
    /// The line's length at the start, at the end of this run, and at the finish.
    start: usize,
    run_end: usize,
    finish: usize,
    pub(super) run: Run,
    /// The index of the running call's seat.
    pub(super) seat: usize,
    pub(super) calling_since: Moment,
    /// A solo's calls are counted when it is recalled.
    solo_since: Option<Moment>,
    pub(super) copy_for_hook: Option<T>,
}

/// Who the events that share the running call's label are for.
#[derive(Clone, Copy, Default)]
pub(super) struct Run {
    pub(super) table: usize,
    audience: SeatNumber,
    pub(super) seats: usize,
}

impl<T: Event> Default for Sprint<T> {
    fn default() -> Self {
        Self {
            line: Line::new(),
            tables: Vec::new(),
            seats: Vec::new(),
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
        let seats = seats_below(&self.tables[table].seats, audience);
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
        sprint.exchange_seats();
        sprint.calling_since = taken.calling_since.unwrap_or_default();
        sprint.solo_since = (race == Race::Solo).then_some(sprint.calling_since);
        sprint.copy_for_hook = taken.parcel.event.take();
        Some(race)
    }

    pub(super) fn recall_sprint(&mut self, books: &mut Books) {
        let sprint = &mut *self.sprint.lock();
        let events = sprint.start - sprint.line.len();
        sprint.exchange_seats();
        mem::swap(&mut sprint.line, &mut self.backlog.line);
        mem::swap(&mut sprint.tables, &mut self.tables);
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

impl<T: Event> Sprint<T> {
    /// Whether the next event bears the label of the running call's.
    #[inline(always)]
    pub(super) fn is_in_run(&self) -> bool {
        self.line.len() > self.run_end
    }

    #[inline(always)]
    pub(super) fn begin_event(&mut self, run: Run, now: Moment) {
        if run.table != self.run.table {
            self.exchange_seats();
            self.run.table = run.table;
            self.exchange_seats();
        }
        (self.run, self.seat, self.calling_since) = (run, 0, now);
    }

    /// Takes the running call's seats from their table, or puts them back.
    #[inline(always)]
    fn exchange_seats(&mut self) {
        mem::swap(&mut self.seats, &mut self.tables[self.run.table].seats);
    }

    /// Gives the next event's run. If that is a new one, it must need nothing of the long way.
    #[inline(always)]
    pub(super) fn move_on(&mut self, hand: &mut Hand<T>) -> Option<Run> {
        if self.is_in_run() {
            return Some(self.run);
        }
        self.line.drop_spent_labels();
        let (label, events) = self.line.first_run().filter(|_| self.line.len() > self.finish)?;
        let Label { table, epoch, publisher, audience, extras: None } = *label else {
            return None;
        };
        let seats = if table == self.run.table { &self.seats } else { &self.tables[table].seats };
        let seats = seats_below(seats, audience);
        if epoch != hand.handling.epoch || seats == 0 {
            return None;
        }
        self.run_end = self.finish.max(self.line.len() - events);
        hand.job.publisher = publisher;
        Some(Run { table, audience, seats })
    }
}
