//! A worker's way through one shelf, call by call. One lock ends a call and begins the next.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::hand::{Hand, Turn};
use super::job::{Job, Outcome};
use super::outlet::Serves;
use super::sprint::Sprint;
use super::worker::Worker;
use crate::bus::failure::FailureKind;
use crate::bus::topic::Event;
use crate::metrics::{Operation, Ticks};
use crate::sync::Mutex;
use crate::unwind;

pub(in crate::bus) struct Desk<'a, T> {
    pub(in crate::bus) worker: &'a mut Worker,
    hand: Hand<T>,
    /// The sprint that this worker set out on. It may have been recalled since.
    sprint: Option<Arc<CachePadded<Mutex<Sprint<T>>>>>,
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
        Self { worker, hand, sprint: None }
    }

    /// Begins the next call, if there is one on this shelf.
    pub(in crate::bus) fn next(&mut self) -> Next {
        self.advance(true)
    }

    /// Ends the call, and finishes its event without taking another.
    pub(in crate::bus) fn end_and_rest(&mut self, outcome: Outcome) {
        self.sprint = None;
        self.end(outcome);
        self.rest();
    }

    /// Finishes the event of a call that has ended, without taking another.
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
        let runner = self.hand.runner.as_mut().expect("a seat has a handler for each thread");
        runner.run(&mut self.hand.job)
    }

    /// Ends the call. It is true if a sprint has begun the next already; otherwise ask
    /// [`Self::next`].
    #[inline(always)]
    pub(in crate::bus) fn end(&mut self, outcome: Outcome) -> bool {
        if outcome.operation != Operation::Success {
            self.end_otherwise(outcome);
            return false;
        }
        let took = self.stop_clock();
        if let Some(sprint) = &self.sprint
            && self.worker.stopwatch.is_brief(took)
            && Sprint::step(sprint, &mut self.hand, took, self.worker.stopwatch.started())
        {
            return true;
        }
        self.hand.unrecorded = Some((Operation::Success, self.worker.stopwatch.nanos(took)));
        false
    }

    #[inline(never)]
    fn end_otherwise(&mut self, outcome: Outcome) {
        self.hand.job.turn = None;
        match FailureKind::of(outcome.operation) {
            None => {
                let took = self.stop_clock();
                self.hand.unrecorded = Some((outcome.operation, self.worker.stopwatch.nanos(took)));
            }
            Some(kind) => {
                let took = self.worker.stopwatch.lap();
                self.fail(kind, outcome, self.worker.stopwatch.nanos(took));
            }
        }
    }

    /// Drops an event that nobody else needs, and gives the call's duration.
    #[inline(always)]
    fn stop_clock(&mut self) -> Ticks {
        if std::mem::needs_drop::<T>() && self.hand.job.last {
            unwind::contain(|| self.hand.job.event = None);
        }
        self.worker.stopwatch.lap()
    }

    /// Records a failure before reporting it, so that a shutdown cannot report it too.
    #[cold]
    fn fail(&mut self, kind: FailureKind, outcome: Outcome, nanos: u64) {
        let hand = &mut self.hand;
        let mut outlet = self.worker.queue.lock();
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
        self.worker.stopwatch.restart();
    }

    #[inline(never)]
    fn advance(&mut self, take_more: bool) -> Next {
        loop {
            let Worker { queue, stopwatch, .. } = &mut *self.worker;
            let mut outlet = stopwatch.lock(&queue.outlet);
            outlet.recall_sprint();
            let (shelf, books) = outlet.shelf::<T>(self.hand.shelf);
            let turn = self.hand.turn(shelf, books, stopwatch.started(), take_more);
            // A worker that has run out visits the inlet anyway.
            let ran_out = take_more && matches!(turn, Turn::Go(Next::Nothing));
            let has_news = books.ledger.may_close() || books.unannounced_room() >= queue.stride();
            let must_visit = books.watched || (has_news && !ran_out);
            let sprints = matches!(turn, Turn::Go(Next::Call))
                && queue.serves != Serves::Stream
                && !must_visit
                && shelf.begin_sprint(&self.hand, queue.stride(), books);
            self.sprint = sprints.then(|| Arc::clone(&shelf.sprint));
            drop(outlet);

            if must_visit {
                let _ = self.worker.poll_work(None);
            }
            match turn {
                Turn::Go(next) => match self.hand.panic.take() {
                    None => return next,
                    Some(panic) => self.end_otherwise(Outcome::panicked(panic)),
                },
                Turn::DropRunner => unwind::discard(self.hand.runner.take()),
                Turn::DropEvent => {
                    unwind::discard(self.hand.job.event.take());
                    unwind::discard(self.hand.litter.take());
                    self.hand.panic = None;
                }
            }
            self.worker.stopwatch.restart();
        }
    }
}
