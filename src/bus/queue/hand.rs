//! What a worker does under its outlet's lock: ends one call and begins the next.

use std::mem;
use std::sync::Arc;

use super::desk::Next;
use super::envelope::{Extras, Label, Parcel};
use super::job::{Job, Outcome, Runner};
use super::outlet::Books;
use super::shelf::{Shelf, Taken};
use super::table::{Seat, Table};
use super::worker::Worker;
use crate::bus::caller::Handling;
use crate::bus::parts::{ConsumerInfo, TopicInfo};
use crate::bus::topic::Event;
use crate::error::HandlerError;
use crate::metrics::{Moment, Operation};
use crate::unwind;

/// What a worker carries from one lock to the next.
pub(super) struct Hand<T> {
    pub(super) shelf: usize,
    worker: usize,
    pub(super) keeps_copies: bool,
    pub(super) job: Job<T>,
    pub(super) handling: Handling,
    /// The seat's handler, on loan for the call.
    pub(super) runner: Option<Box<dyn Runner<T>>>,
    /// Where the call's seat was. A cancel may have moved it since.
    pub(super) seat_hint: usize,
    /// A call that ended well, with its nanoseconds, to be recorded under the next lock.
    pub(super) unrecorded: Option<(Operation, u64)>,
    /// What came with a finished event, to be dropped after the lock.
    pub(super) litter: Option<Parcel<T>>,
    /// From a user's `clone` or key function. It fails the call that has just begun.
    pub(super) panic: Option<HandlerError>,
}

/// What a look at the shelf asks of the worker.
pub(super) enum Turn {
    Go(Next),
    /// Its consumer is gone.
    DropRunner,
    /// The event is finished only once it has been dropped, which must not happen under the lock.
    DropEvent,
}

impl<T: Event> Hand<T> {
    pub(super) const HAS_RUNNER: &str = "a seat has a handler for each thread";

    pub(super) fn new(worker: &Worker, shelf: usize) -> Self {
        Self {
            shelf,
            worker: worker.index,
            keeps_copies: worker.keeps_copies,
            job: Job::empty(),
            handling: worker.identity(),
            runner: None,
            seat_hint: 0,
            unrecorded: None,
            litter: None,
            panic: None,
        }
    }

    /// Makes a thread's call.
    #[inline(always)]
    pub(super) fn call(&mut self) -> Outcome {
        self.runner.as_mut().expect(Self::HAS_RUNNER).run(&mut self.job)
    }

    /// Records the call that has ended, if any, and begins the next.
    pub(super) fn turn(
        &mut self,
        shelf: &mut Shelf<T>,
        books: &mut Books,
        now: Moment,
        more: bool,
    ) -> Turn {
        if let Some((operation, nanos)) = self.unrecorded.take() {
            self.record(shelf, operation, nanos);
            if !mem::needs_drop::<T>() && self.job.last {
                self.job.event = None;
            }
        }
        if self.runner.is_some() {
            return Turn::DropRunner;
        }
        loop {
            let slot = &mut shelf.taken[self.worker];
            if let Some(taken) = slot {
                if self.begin_call(&mut shelf.tables[taken.table], taken, now) {
                    return Turn::Go(Next::Call);
                }
                if self.pick_up_litter(&mut taken.parcel) {
                    return Turn::DropEvent;
                }
                books.ledger.finish(taken.parcel.epoch);
                books.free_workers += 1;
                *slot = None;
            } else if self.job.event.is_some() {
                // A shutdown has given up on it.
                return Turn::DropEvent;
            }
            match books.order.front() {
                Some(&other) if other != self.shelf => return Turn::Go(Next::Shelf(other)),
                _ if more && self.take_event(shelf) => {}
                _ => return Turn::Go(Next::Nothing),
            }
            books.order.skip(1);
            books.free_workers -= 1;
        }
    }

    /// Does nothing if a shutdown has already counted the call as abandoned.
    pub(super) fn record(&mut self, shelf: &mut Shelf<T>, operation: Operation, nanos: u64) {
        let Some(taken) = &mut shelf.taken[self.worker] else {
            return;
        };
        let table = &mut shelf.tables[taken.table];
        if taken.unseated.take().is_none() {
            let at = table.first_seat_from(taken.parcel.owed.start, self.seat_hint);
            let seat = &mut table.seats[at];
            seat.tally.record(operation, nanos);
            seat.runners.put_back(self.runner.take());
            self.seat_hint = at + 1;
        } else if operation.is_failure() {
            table.topic.cancelled.lock().add(operation, 1);
        }
        taken.calling_since = None;
        taken.parcel.owed.start += 1;
    }

    #[inline]
    fn take_event(&mut self, shelf: &mut Shelf<T>) -> bool {
        let Some(envelope) = shelf.backlog.take(self.worker, &mut self.panic) else {
            return false;
        };
        let Label { table, epoch, publisher, ref extras, .. } = envelope.label;
        let extras = extras.as_deref();
        self.job.publisher_span = extras.and_then(|extras| extras.span.as_ref()?.id());
        self.job.withdrawn = extras.is_some_and(Extras::is_withdrawn);
        self.job.publisher = publisher;
        self.handling.epoch = epoch;
        self.seat_hint = 0;

        let mut parcel = envelope.into_parcel();
        self.job.event = parcel.event.take();
        if self.keeps_copies {
            match unwind::catch(|| self.job.event.clone()) {
                Ok(copy) => parcel.event = copy,
                Err(panic) => self.panic = Some(panic),
            }
        }
        let taken = Taken { table, parcel, calling_since: None, unseated: None };
        shelf.taken[self.worker] = Some(taken);
        true
    }

    /// Begins the call for the first seat that is still owed the event, if there is one.
    #[inline]
    fn begin_call(&mut self, table: &mut Table<T>, taken: &mut Taken<T>, now: Moment) -> bool {
        let owed = taken.parcel.owed.clone();
        if owed.is_empty() {
            return false;
        }
        let at = table.first_seat_from(owed.start, self.seat_hint);
        let seats = &mut table.seats[..];
        let is_owed = |seat: &Seat<T>| seat.member.seat < owed.end;
        if !seats.get(at).is_some_and(is_owed) {
            return false;
        }
        self.job.last = !seats.get(at + 1).is_some_and(is_owed);
        self.seat_hint = at;
        self.serve(&mut seats[at]);
        taken.parcel.owed.start = seats[at].member.seat;
        taken.calling_since = Some(now);
        true
    }

    #[inline(always)]
    pub(super) fn serve(&mut self, seat: &mut Seat<T>) {
        self.runner = seat.runners.lend();
        self.handling.consumer = Some(seat.consumer);
    }

    /// What it takes to report the running call, unless a shutdown has done that already.
    pub(super) fn take_for_report(
        &mut self,
        shelf: &mut Shelf<T>,
    ) -> Option<(Arc<TopicInfo>, Arc<ConsumerInfo>, Parcel<T>)> {
        let Taken { table, parcel, unseated, .. } = shelf.taken[self.worker].as_mut()?;
        let table = &shelf.tables[*table];
        let member = unseated.as_ref().unwrap_or_else(|| {
            &table.seats[table.first_seat_from(parcel.owed.start, self.seat_hint)].member
        });
        let parcel = Parcel {
            event: self.job.event.take().or_else(|| parcel.event.take()),
            epoch: parcel.epoch,
            owed: 0..0,
            extras: parcel.extras.clone(),
        };
        Some((Arc::clone(&table.topic), Arc::clone(&member.consumer), parcel))
    }

    /// Says whether anything of a finished event is left to drop.
    #[inline]
    fn pick_up_litter(&mut self, parcel: &mut Parcel<T>) -> bool {
        if parcel.extras.is_some() || (mem::needs_drop::<T>() && parcel.event.is_some()) {
            self.litter = Some(Parcel {
                event: parcel.event.take(),
                epoch: parcel.epoch,
                owed: 0..0,
                extras: parcel.extras.take(),
            });
            return true;
        }
        self.job.event.is_some()
    }
}
