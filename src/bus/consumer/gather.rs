//! A worker that gathers events into batches, and makes one call for each.
//!
//! It takes events as any worker does. One that gets past the filters is not called for, but joins the
//! worker's batch, of which the queue keeps a record. Of several workers, only the leader gathers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::arrivals::Arrivals;
use super::filters::Filters;
use crate::bus::caller::Caller;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::epoch::Epoch;
use crate::bus::event::Event;
use crate::bus::failure::FailureKind;
use crate::bus::leader::Leadership;
use crate::bus::queue::backlog::Take;
use crate::bus::queue::call::CallContext;
use crate::bus::queue::dispatcher::NoCall;
use crate::bus::queue::outcome::Outcome;
use crate::bus::queue::pauses::Readiness;
use crate::bus::queue::reporting::report_batch;
use crate::bus::runner::Runner;
use crate::bus::worker::{Service, Worker};
use crate::channel::{ExecMode, yield_once};
use crate::common::race::unless;
use crate::unwind;

/// A worker reserves room for a batch like its last, up to this much, before it has an event.
const RESERVED_BYTES: usize = 64 * 1024;

#[derive(Debug, Clone, Copy)]
pub(super) struct BatchLimits {
    pub(super) max_events: usize,
    pub(super) max_wait: Duration,
}

/// What a consumer's workers share.
pub(super) struct Gathering<T> {
    consumer: Arc<ConsumerInfo>,
    filters: Filters<T>,
    limits: BatchLimits,
    arrivals: Arrivals,
}

impl<T> Gathering<T> {
    pub(super) fn new(
        consumer: &Arc<ConsumerInfo>,
        filters: Filters<T>,
        limits: BatchLimits,
        mode: ExecMode,
    ) -> Arc<Self> {
        Arc::new(Self {
            consumer: Arc::clone(consumer),
            filters,
            limits,
            arrivals: Arrivals::new(mode),
        })
    }
}

/// The worker's side of a batch.
struct Gathered<T> {
    events: Vec<T>,
    /// Of the first event.
    arrived: Option<Instant>,
    publisher_span: Option<tracing::Id>,
    /// The earliest among its events.
    epoch: Epoch,
}

pub(super) struct Batches<T, R> {
    gathering: Arc<Gathering<T>>,
    /// Last, since dropping it announces that none of the consumer's code is left.
    runner: R,
}

impl<T: Event, R: Runner<Vec<T>> + 'static> Service for Batches<T, R> {
    async fn serve(&mut self, worker: &mut Worker) {
        // The leadership stays with the batch, whatever becomes of one event.
        let event_call = &mut *Box::new(CallContext::new(worker.index(), 0, Leadership::new(None)));
        let (batch_call, mut last_len) = (&mut worker.new_call(0), 0);
        worker.start();
        loop {
            if !batch_call.leadership().try_lead() {
                batch_call.leadership().wait_to_lead().await;
            }
            let events = Vec::with_capacity(last_len.min(RESERVED_BYTES / size_of::<T>().max(1)));
            let mut batch =
                Gathered { events, arrived: None, publisher_span: None, epoch: Epoch::LATEST };
            let is_open = self.gather(worker, event_call, &mut batch).await;
            last_len = batch.events.len();
            batch_call.begin_own(batch.events, batch.publisher_span);
            if !is_open {
                return discard_events(batch_call);
            }
            self.call(worker, batch_call).await;
        }
    }
}

impl<T: Event, R: Runner<Vec<T>>> Batches<T, R> {
    pub(super) fn new(gathering: Arc<Gathering<T>>, runner: R) -> Self {
        Self { gathering, runner }
    }

    /// Gathers until the batch is full or due. It is false if the queue is closed first.
    async fn gather(
        &mut self,
        worker: &mut Worker,
        call: &mut CallContext<T>,
        batch: &mut Gathered<T>,
    ) -> bool {
        let (gathering, queue) = (&*self.gathering, Arc::clone(worker.queue()));
        let mut is_due = false;
        loop {
            match gathering.take_from_head(worker, call, batch) {
                Ok(()) => return true,
                Err(NoCall::Paused) => {
                    worker.wait_out_pause().await;
                    continue;
                }
                Err(_) if is_due => return true,
                Err(_) => yield_if_due(worker, R::MODE).await,
            }
            if batch.events.is_empty() {
                match gathering.arrivals.wait_for_event(worker).await {
                    true => continue,
                    false => return false,
                }
            }
            let arrived =
                *batch.arrived.get_or_insert_with(|| gathering.arrivals.earliest_at_head());
            let waited = R::MODE.now().saturating_duration_since(arrived);
            let left = gathering.limits.max_wait.saturating_sub(waited);
            let refilled = unless(
                queue.bus().epochs().ended(batch.epoch),
                gathering.arrivals.wait_for_event(worker),
            );
            match R::MODE.within(left, refilled).await.flatten() {
                Some(false) => return false,
                Some(true) => {
                    is_due = left.is_zero() || batch.epoch < queue.bus().epochs().current()
                }
                None => {
                    // What has come by now still goes in.
                    is_due = true;
                    gathering.arrivals.refill(&queue);
                }
            }
        }
    }

    async fn call(&mut self, worker: &mut Worker, call: &mut CallContext<Vec<T>>) {
        let (consumer, queue) = (&*self.gathering.consumer, Arc::clone(worker.queue()));
        let (readiness, begun) = loop {
            queue.wait_until_unpaused(consumer).await;
            let mut head = queue.inner().lock_head();
            match head.readiness_of(consumer) {
                Readiness::Paused => {}
                readiness => {
                    break (readiness, head.begin_batch(worker.index(), queue.bus().clock().now()));
                }
            }
        };
        // Otherwise a cancel or a shutdown has reported its events.
        let Some((epoch, lineage)) = begun else { return discard_events(call) };

        Caller::enter_call(consumer.id(), epoch, lineage);
        worker.restart_stopwatch();
        let outcome = match readiness {
            Readiness::Ready => self.runner.run(call, &mut None).await,
            _ => Outcome::ABANDONED,
        };
        call.leadership().step_down();
        discard_events(call);
        worker.enforce_deadline();

        let ((operation, error), nanos) = (outcome.into_parts(), worker.lap());
        let kept = {
            let mut head = queue.inner().lock_head();
            let kept = head.record_batch(worker.index(), operation, nanos);
            worker.note_failure(operation, kept.as_ref().map(|events| (consumer, events.len())));
            kept
        };
        match (kept, FailureKind::of(operation)) {
            (Some(events), Some(kind)) => report_batch(kind, consumer, events, error.as_ref()),
            (Some(events), None) => events.discard_runs(|_, _, discard| discard(&|_| {})),
            (None, _) => {}
        }
        unwind::discard(error);
        yield_if_due(worker, R::MODE).await;
    }
}

impl<T: Event> Gathering<T> {
    /// Adds events to the batch until it is complete, or says why it cannot.
    fn take_from_head(
        &self,
        worker: &mut Worker,
        call: &mut CallContext<T>,
        batch: &mut Gathered<T>,
    ) -> Result<(), NoCall> {
        let mut may_grow = worker.queue().inner().lock_head().may_batch_grow(worker.index());
        while may_grow && batch.events.len() < self.limits.max_events {
            let (consumer, epoch) = worker.advance(call, Take::Any)?;
            Caller::enter_call(consumer, epoch, call.lineage());
            let turned_away = call.take_preset().or_else(|| self.filters.apply(call));
            let mut head = worker.queue().inner().lock_head();
            let is_added = turned_away.is_none() && head.add_to_batch::<T>(worker.index());
            may_grow = head.may_batch_grow(worker.index());
            drop(head);
            if is_added {
                let (event, span) = call.take_for_batch();
                batch.events.push(event);
                batch.epoch = batch.epoch.min(epoch);
                batch.publisher_span = batch.publisher_span.take().or(span);
            } else {
                worker.take_outcome(call, turned_away.unwrap_or(Outcome::ABANDONED));
            }
        }
        worker.finish_event(call);
        Ok(())
    }
}

/// One at a time, since a second panic in dropping the whole would abort the process.
fn discard_events<T: Event>(call: &mut CallContext<Vec<T>>) {
    if call.any_event().is_some() {
        call.own_event(true).into_iter().for_each(unwind::discard);
    }
}

async fn yield_if_due(worker: &mut Worker, mode: ExecMode) {
    worker.lap();
    if worker.has_used_its_slice(mode) {
        yield_once().await;
        worker.begin_slice();
    }
}
