//! A worker's way through one shelf, call by call. One lock ends a call and begins the next.

use super::hand::{Hand, Turn};
use super::job::{Job, Outcome};
use super::worker::Worker;
use crate::bus::failure::FailureKind;
use crate::bus::topic::Event;
use crate::metrics::Operation;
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

impl<'a, T: Event> Desk<'a, T> {
    #[inline]
    pub(in crate::bus) fn new(worker: &'a mut Worker, shelf: usize) -> Self {
        let hand = Hand::new(worker, shelf);
        Self { worker, hand }
    }

    /// Begins the next call, if there is one on this shelf.
    #[inline(always)]
    pub(in crate::bus) fn next(&mut self) -> Next {
        if let Some((Operation::Success, nanos)) = self.hand.unrecorded
            && let Some(mut outlet) = self.worker.queue.outlet.try_lock()
        {
            let (shelf, books) = outlet.shelf::<T>(self.hand.shelf);
            if self.hand.quick_turn(shelf, books, nanos, self.worker.now) {
                return Next::Call;
            }
        }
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

    #[inline(always)]
    pub(in crate::bus) fn end(&mut self, outcome: Outcome) {
        let failure = FailureKind::of(outcome.operation);
        if failure.is_none() && self.hand.job.last {
            unwind::contain(|| self.hand.job.event = None);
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
        let report = hand.take_for_report(shelf);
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

    #[inline(never)]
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
