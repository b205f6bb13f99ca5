//! A worker's way through one shelf, call by call. One lock ends a call and begins the next.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::hand::{Hand, Turn};
use super::job::{Job, Outcome};
use super::outlet::Serves;
use super::sprint::{Race, SharedSprint};
use super::track::Track;
use super::worker::Worker;
use crate::bus::failure::FailureKind;
use crate::bus::topic::Event;
use crate::channel::Runs;
use crate::unwind;

pub(in crate::bus) struct Desk<'a, T> {
    pub(in crate::bus) worker: &'a mut Worker,
    hand: Hand<T>,
    /// How the worker set out. A sprint may have been recalled since.
    pace: Pace<T>,
}

enum Pace<T> {
    LongWay,
    /// In an [early call](super::early_call).
    Early,
    Solo(SharedSprint<T>),
    Relay(SharedSprint<T>),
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
        Self { worker, hand, pace: Pace::LongWay }
    }

    /// For a worker that has nothing in hand. Waits until there is work, and gives its shelf; `None`
    /// at the end.
    #[inline(always)]
    #[allow(clippy::manual_async_fn, reason = "the body of an `async fn` cannot be marked inline")]
    pub(in crate::bus) fn wait_for_work(
        &mut self,
        runs: Runs,
    ) -> impl Future<Output = Option<usize>> {
        #[inline(always)]
        async move {
            match self.worker.linger_for_work(runs).await {
                Poll::Ready(shelf) => shelf,
                Poll::Pending => poll_fn(|cx| self.poll_asleep(cx.waker(), runs)).await,
            }
        }
    }

    #[inline(always)]
    fn poll_asleep(&mut self, waker: &Waker, runs: Runs) -> Poll<Option<usize>> {
        if self.worker.begin_early_call(&mut self.hand, runs) {
            self.pace = Pace::Early;
            return Poll::Ready(Some(self.hand.shelf));
        }
        self.worker.poll_asleep(waker)
    }

    /// Whether [`Self::wait_for_work`] has begun a call, which has not ended.
    #[inline(always)]
    pub(in crate::bus) fn is_in_early_call(&self) -> bool {
        matches!(self.pace, Pace::Early)
    }

    /// Begins the next call, if there is one on this shelf.
    pub(in crate::bus) fn next(&mut self) -> Next {
        self.advance(true)
    }

    /// Ends the call, and finishes its event without taking another.
    pub(in crate::bus) fn end_and_rest(&mut self, outcome: Outcome) {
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

    /// Does the job, and those that follow it on a sprint, with the handlers that seats keep for
    /// threads. Ends the last call.
    #[inline]
    pub(in crate::bus) fn run(&mut self) {
        let (hand, stopwatch) = (&mut self.hand, &mut self.worker.stopwatch);
        let outcome = match &self.pace {
            Pace::Solo(sprint) => {
                let mut runner = hand.runner.take().expect(Hand::<T>::HAS_RUNNER);
                let outcome = runner.run_solo(Track { sprint, hand, stopwatch });
                hand.runner = Some(runner);
                outcome
            }
            Pace::Relay(sprint) => Track { sprint, hand, stopwatch }.run_relay(),
            Pace::LongWay | Pace::Early => hand.call(),
        };
        self.end(outcome);
    }

    /// Ends the call and begins the same consumer's next, if a short way can do that. If it is
    /// false, the call is still to be [ended](Self::end).
    #[inline(always)]
    pub(in crate::bus) fn step(&mut self, outcome: &Outcome) -> bool {
        let Self { worker, hand, pace } = self;
        match pace {
            Pace::Solo(sprint) if hand.job.is_done_after(outcome) => {
                Track { sprint, hand, stopwatch: &mut worker.stopwatch }.step_solo()
            }
            Pace::Early if hand.job.is_done_after(outcome) => worker.step_early(hand),
            _ => false,
        }
    }

    /// Ends the call. Ask [`Self::next`] for another.
    #[inline]
    pub(in crate::bus) fn end(&mut self, outcome: Outcome) {
        self.hand.job.turn = None;
        let failure = FailureKind::of(outcome.operation);
        if failure.is_none() {
            self.hand.job.drop_spent_event();
        }
        let nanos = self.worker.stopwatch.lap();
        if let Pace::Early = mem::replace(&mut self.pace, Pace::LongWay) {
            self.worker.book_early_calls();
        }
        match failure {
            None => self.hand.unrecorded = Some((outcome.operation, nanos)),
            Some(kind) => self.fail(kind, outcome, nanos),
        }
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
            let may_sprint = matches!(turn, Turn::Go(Next::Call))
                && queue.serves != Serves::Stream
                && !must_visit;
            let race = may_sprint.then(|| shelf.begin_sprint(&self.hand, queue.stride(), books));
            self.pace = match race.flatten() {
                None => Pace::LongWay,
                Some(Race::Solo) => Pace::Solo(Arc::clone(&shelf.sprint)),
                Some(Race::Relay) => Pace::Relay(Arc::clone(&shelf.sprint)),
            };
            drop(outlet);

            if must_visit {
                let _ = self.worker.poll_work(None);
            }
            match turn {
                Turn::Go(next) => match self.hand.panic.take() {
                    None => return next,
                    Some(panic) => self.end(Outcome::panicked(panic)),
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
