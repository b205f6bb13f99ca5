//! A worker's way through one shelf, call by call. One lock ends a call and begins the next.

use std::mem;
use std::sync::Arc;

use super::envelope::{Extras, Parcel, SeatNumber};
use super::job::{Job, Outcome, Runner};
use super::outlet::Books;
use super::shelf::{Seat, Shelf, Taken};
use super::worker::Worker;
use crate::bus::caller::Handling;
use crate::bus::failure::FailureKind;
use crate::bus::topic::Event;
use crate::error::HandlerError;
use crate::metrics::{Moment, Operation};
use crate::unwind;

pub(in crate::bus) struct Desk<'a, T> {
    pub(in crate::bus) worker: &'a mut Worker,
    hand: Hand<T>,
}

pub(in crate::bus) enum Next {
    /// A call has begun. Do the job, then [`Desk::end`] it.
    Call,
    /// The queue's next event is on this other shelf.
    Shelf(usize),
    /// Only a visit to the inlet can tell if there is more.
    Nothing,
}

/// What a worker carries from one lock to the next.
struct Hand<T> {
    shelf: usize,
    worker: usize,
    keeps_copies: bool,
    job: Job<T>,
    handling: Handling,
    /// The seat's handler, on loan for the call.
    runner: Option<Box<dyn Runner<T>>>,
    /// Where the call's seat was. A cancel may have moved it since.
    seat_hint: usize,
    /// A call that ended well, with its nanoseconds, to be recorded under the next lock.
    unrecorded: Option<(Operation, u64)>,
    /// What came with a finished event, to be dropped after the lock.
    litter: Option<Parcel<T>>,
    /// From a user's `clone` or key function. It fails the call that has just begun.
    panic: Option<HandlerError>,
}

/// What a look at the shelf asks of the worker.
enum Turn {
    Go(Next),
    /// Its consumer is gone.
    DropRunner,
    /// The event is finished only once it has been dropped, which must not happen under the lock.
    DropEvent,
}

impl<'a, T: Event> Desk<'a, T> {
    #[inline]
    pub(in crate::bus) fn new(worker: &'a mut Worker, shelf: usize) -> Self {
        let hand = Hand {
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
        };
        Self { worker, hand }
    }

    /// Begins the next call, if there is one on this shelf.
    #[inline]
    pub(in crate::bus) fn next(&mut self) -> Next {
        self.advance(true)
    }

    /// Finishes the last event without taking another.
    pub(in crate::bus) fn rest(&mut self) {
        self.advance(false);
    }

    #[inline]
    pub(in crate::bus) fn job(&mut self) -> &mut Job<T> {
        &mut self.hand.job
    }

    /// Marks this thread as making the call.
    #[inline]
    pub(in crate::bus) fn enter(&self) {
        self.hand.handling.begin();
    }

    /// Does the job with the handler that its seat keeps for threads.
    #[inline]
    pub(in crate::bus) fn run(&mut self) -> Outcome {
        let runner = self
            .hand
            .runner
            .as_mut()
            .expect("a seat has a handler for each thread");
        runner.run(&mut self.hand.job)
    }

    #[inline]
    pub(in crate::bus) fn end(&mut self, outcome: Outcome) {
        let failure = FailureKind::of(outcome.operation);
        if failure.is_none() && self.hand.job.last {
            unwind::discard(self.hand.job.event.take());
        }
        let began = self.worker.now;
        self.worker.restart_clock();
        let nanos = self.worker.nanos_since(began);
        match failure {
            None => self.hand.unrecorded = Some((outcome.operation, nanos)),
            Some(kind) => self.fail(kind, outcome, nanos),
        }
    }

    /// Records a failure before reporting it, so that a shutdown cannot report it too.
    #[cold]
    fn fail(&mut self, kind: FailureKind, outcome: Outcome, nanos: u64) {
        let hand = &mut self.hand;
        let mut outlet = self.worker.queue.outlet.lock();
        let (shelf, _) = outlet.shelf::<T>(hand.shelf);
        let report = shelf.taken[hand.worker].as_mut().map(|taken| {
            let member = taken.unseated.as_ref().unwrap_or_else(|| {
                &shelf.seats[first_seat_from(&shelf.seats, taken.parcel.owed.start, 0)].member
            });
            let parcel = Parcel {
                event: hand.job.event.take().or_else(|| taken.parcel.event.take()),
                epoch: taken.parcel.epoch,
                owed: 0..0,
                extras: taken.parcel.extras.clone(),
            };
            (
                Arc::clone(&shelf.topic),
                Arc::clone(&member.consumer),
                parcel,
            )
        });
        hand.record(shelf, outcome.operation, nanos);
        drop(outlet);

        if let Some((topic, consumer, mut parcel)) = report {
            parcel.report(kind, &topic, Some(&consumer), outcome.error.as_ref());
            hand.job.event = parcel.event.take();
            unwind::discard(parcel);
        }
        unwind::discard(outcome);
        self.worker.restart_clock();
    }

    #[inline]
    fn advance(&mut self, take_more: bool) -> Next {
        loop {
            let Worker {
                queue, clock, now, ..
            } = &mut *self.worker;
            let mut outlet = queue.outlet.try_lock().unwrap_or_else(|| {
                let outlet = queue.outlet.lock();
                *now = clock.now();
                outlet
            });
            let (shelf, books) = outlet.shelf::<T>(self.hand.shelf);
            let turn = self.hand.turn(shelf, books, *now, take_more);
            // A worker that has run out visits the inlet anyway.
            let ran_out = take_more && matches!(turn, Turn::Go(Next::Nothing));
            let must_visit = books.watched || (books.ledger.may_close() && !ran_out);
            drop(outlet);

            if must_visit {
                let _ = self.worker.poll_work(None);
            }
            match turn {
                Turn::Go(next) => match self.hand.panic.take() {
                    None => return next,
                    Some(panic) => self.end(Outcome::failed(Operation::Panic, panic)),
                },
                Turn::DropRunner => unwind::discard(self.hand.runner.take()),
                Turn::DropEvent => {
                    unwind::discard(self.hand.job.event.take());
                    unwind::discard(self.hand.litter.take());
                    self.hand.panic = None;
                }
            }
            self.worker.restart_clock();
        }
    }
}

impl<T: Event> Hand<T> {
    #[inline]
    fn turn(&mut self, shelf: &mut Shelf<T>, books: &mut Books, now: Moment, more: bool) -> Turn {
        if let Some((operation, nanos)) = self.unrecorded.take() {
            self.record(shelf, operation, nanos);
        }
        if self.runner.is_some() {
            return Turn::DropRunner;
        }
        loop {
            let slot = &mut shelf.taken[self.worker];
            if let Some(taken) = slot {
                if self.begin_call(taken, &mut shelf.seats, now) {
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
                Some(other) if other != self.shelf => return Turn::Go(Next::Shelf(other)),
                _ if more && self.take_event(shelf) => {}
                _ => return Turn::Go(Next::Nothing),
            }
            books.order.pop_front();
            books.free_workers -= 1;
        }
    }

    /// Does nothing if a shutdown has already counted the call as abandoned.
    #[inline]
    fn record(&mut self, shelf: &mut Shelf<T>, operation: Operation, nanos: u64) {
        let Some(taken) = &mut shelf.taken[self.worker] else {
            return;
        };
        if taken.unseated.take().is_none() {
            let at = first_seat_from(&shelf.seats, taken.parcel.owed.start, self.seat_hint);
            let seat = &mut shelf.seats[at];
            seat.tally.record(operation, nanos);
            seat.runners.extend(self.runner.take());
            self.seat_hint = at + 1;
        } else if operation.is_failure() {
            shelf.topic.cancelled.lock().add(operation, 1);
        }
        taken.calling_since = None;
        taken.parcel.owed.start += 1;
    }

    #[inline]
    fn take_event(&mut self, shelf: &mut Shelf<T>) -> bool {
        let Some(envelope) = shelf.backlog.take(self.worker, &mut self.panic) else {
            return false;
        };
        let extras = envelope.extras.as_deref();
        self.job.publisher_span = extras.and_then(|extras| extras.span.as_ref()?.id());
        self.job.withdrawn = extras.is_some_and(Extras::is_withdrawn);
        self.job.publisher = Some(envelope.publisher);
        self.handling.epoch = envelope.epoch;
        self.seat_hint = 0;

        let mut parcel = envelope.into_parcel();
        self.job.event = parcel.event.take();
        if self.keeps_copies {
            match unwind::catch(|| self.job.event.clone()) {
                Ok(copy) => parcel.event = copy,
                Err(panic) => self.panic = Some(panic),
            }
        }
        shelf.taken[self.worker] = Some(Taken {
            parcel,
            calling_since: None,
            unseated: None,
        });
        true
    }

    /// Begins the call for the first seat that is still owed the event, if there is one.
    #[inline]
    fn begin_call(&mut self, taken: &mut Taken<T>, seats: &mut [Seat<T>], now: Moment) -> bool {
        let owed = &mut taken.parcel.owed;
        if owed.is_empty() {
            return false;
        }
        let at = first_seat_from(seats, owed.start, self.seat_hint);
        let is_owed = |seat: &Seat<T>| seat.member.seat < owed.end;
        if !seats.get(at).is_some_and(is_owed) {
            return false;
        }
        self.job.last = !seats.get(at + 1).is_some_and(is_owed);
        self.seat_hint = at;
        self.runner = seats[at].runners.pop();
        self.handling.consumer = Some(seats[at].member.consumer.id);
        owed.start = seats[at].member.seat;
        taken.calling_since = Some(now);
        true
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

/// The index of the first seat whose number is at least `number`. It is nearly always `hint`.
#[inline]
fn first_seat_from<T>(seats: &[Seat<T>], number: SeatNumber, hint: usize) -> usize {
    match seats.get(hint) {
        Some(seat) if seat.member.seat == number => hint,
        _ => seats.partition_point(|seat| seat.member.seat < number),
    }
}
