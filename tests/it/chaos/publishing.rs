//! Publishes in every way there is, and notes what came of it.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use lanebus::{PublishError, Receipt};

use super::ledger::{Answer, Cause, EventId, Method, Publish, Settlement, Time};
use super::topology::{BURST, Pace, TopicId, Voice, one_in, pick};
use super::world::{Event, Waits, World, cancel_after};

#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub(super) topic: TopicId,
    pub(super) voice: Voice,
    pub(super) cause: Option<Cause>,
    pub(super) is_hooks: bool,
    pub(super) hops: u8,
}

impl Offer {
    /// Gives the number of events that it offered, and the bus's answer.
    pub(super) async fn make(self, world: &World, waits: Waits, rng: &mut Rng) -> (usize, Answer) {
        let method = draw_method(waits, rng);
        let count = match (method, self.voice, world.topology.pace) {
            (Method::BlockingBatch | Method::AsyncBatch, Voice::Source(_), pace) => match pace {
                Pace::Rough | Pace::Burst => rng.u32(1..12),
                Pace::Flood => rng.u32(1..200),
            },
            (Method::BlockingBatch | Method::AsyncBatch, ..) => 2,
            _ => 1,
        };
        let limit = Duration::from_micros(pick(rng, &[0, 50, 1_000]));
        let polls = (waits == Waits::Awaiting && one_in(rng, 6)).then(|| rng.u32(1..4));

        let odds = if world.topology.pace == Pace::Rough { 60 } else { 5_000 };
        let parks = waits == Waits::Awaiting && one_in(rng, odds);

        let mut attempt = self.attempt(world, method, count);
        match polls {
            _ if parks => self.park(world, attempt.run(limit), rng.bool()).await,
            Some(polls) => _ = cancel_after(polls, attempt.run(limit)).await,
            None => attempt.run(limit).await,
        }
        let (answer, followed) = (attempt.answer, attempt.receipt.take());
        drop(attempt);
        if let Some(Followed { receipt: Some(receipt), .. }) = &mut { followed }
            && self.may_await_receipt(world)
        {
            world.ledger.notes().receipts_awaited_by_handlers += 1;
            let _ = receipt.await;
        }
        (count as usize, answer)
    }

    pub(super) async fn make_burst(self, world: &World, waits: Waits) {
        let method =
            if waits == Waits::Blocking { Method::BlockingBatch } else { Method::AsyncBatch };
        self.attempt(world, method, BURST).run(Duration::MAX).await;
    }

    /// Leaves a publish that has to wait unpolled until a later one has got past it.
    async fn park(self, world: &World, publish: impl Future<Output = ()>, resumes: bool) {
        let mut publish = pin!(publish);
        if cancel_after(8, &mut publish).await.is_some() {
            return;
        }
        world.ledger.notes().parked_publishes += 1;
        self.attempt(world, Method::Async, 1).run(Duration::MAX).await;
        if resumes {
            publish.await;
        }
    }

    /// Handlers await only later lanes, since nothing can end a ring of waits for receipts. A component
    /// may be on several.
    fn may_await_receipt(self, world: &World) -> bool {
        let lane_of = |topic: TopicId| world.topology.topics[topic].lane;
        let consumer = self.cause.and_then(|cause| cause.consumer);
        let plan = consumer.map(|id| &world.topology.consumers[id]);
        plan.is_some_and(|plan| !plan.form.is_part() && lane_of(plan.topic) < lane_of(self.topic))
    }

    fn attempt(self, world: &World, method: Method, events: u32) -> Attempt<'_> {
        Attempt {
            world,
            offer: self,
            method,
            ids: world.ledger.new_events(events),
            batch: None,
            receipt: None,
            answer: Answer::Cancelled,
            began: world.ledger.now(),
        }
    }
}

/// A receipt that goes to a task when it is dropped, which notes how it resolves.
struct Followed<'a> {
    world: &'a World,
    event: EventId,
    receipt: Option<Receipt>,
}

impl Drop for Followed<'_> {
    fn drop(&mut self) {
        let (ledger, event) = (Arc::clone(&self.world.ledger), self.event);
        let receipt = self.receipt.take().expect("taken only here");
        self.world.spawn(async move {
            let result = receipt.await;
            let at = ledger.now();
            ledger.notes().receipts.push(Settlement { event, result, at });
        });
    }
}

fn draw_method(waits: Waits, rng: &mut Rng) -> Method {
    match (waits, rng.u8(..16)) {
        (_, 0 | 1) => Method::Try,
        (Waits::Blocking, 2) => Method::BlockingTimeout,
        (Waits::Blocking, 3) => Method::BlockingBatch,
        (Waits::Blocking, _) => Method::Blocking,
        (Waits::Awaiting, 2) => Method::AsyncTimeout,
        (Waits::Awaiting, 3) => Method::AsyncBatch,
        (Waits::Awaiting, 4 | 5) => Method::Tracked,
        (Waits::Awaiting, _) => Method::Async,
    }
}

/// Writes itself in the ledger when dropped, so that a publish which a handler's timeout cancels is
/// there too.
struct Attempt<'a> {
    world: &'a World,
    offer: Offer,
    method: Method,
    ids: Range<EventId>,
    batch: Option<Vec<Event>>,
    receipt: Option<Followed<'a>>,
    answer: Answer,
    began: Time,
}

impl Attempt<'_> {
    async fn run(&mut self, limit: Duration) {
        let publisher = self.world.publisher(self.offer.topic, self.offer.voice);
        let event = self.event(self.ids.start);
        self.answer = match self.method {
            Method::Try => self.answer_to(publisher.try_publish(event)),
            Method::Blocking => self.answer_to(publisher.publish_blocking(event)),
            Method::BlockingTimeout => {
                self.answer_to(publisher.publish_blocking_timeout(event, limit))
            }
            Method::Async => self.answer_to(publisher.publish(event).await),
            Method::AsyncTimeout => self.answer_to(publisher.publish_timeout(event, limit).await),
            Method::Tracked => {
                let result = publisher.publish_tracked(event).await;
                let (world, event) = (self.world, self.ids.start);
                let result = result
                    .map(|it| self.receipt = Some(Followed { world, event, receipt: Some(it) }));
                self.answer_to(result)
            }
            Method::BlockingBatch => answer(&publisher.publish_batch_blocking(self.fill_batch())),
            Method::AsyncBatch => answer(&publisher.publish_batch(self.fill_batch()).await),
        };
    }

    fn event(&self, id: EventId) -> Event {
        let Offer { hops, is_hooks, .. } = self.offer;
        Event { id, hops, is_hooks, _token: self.world.tokens.event.clone() }
    }

    fn fill_batch(&mut self) -> &mut Vec<Event> {
        let events = self.ids.clone().map(|id| self.event(id)).collect();
        self.batch.insert(events)
    }

    fn answer_to(&self, result: Result<(), PublishError<Event>>) -> Answer {
        let answer = answer(&result);
        if result.is_err_and(|error| error.into_event().id != self.ids.start) {
            self.complain("another event was handed back");
        }
        answer
    }

    fn accepted(&self) -> Range<EventId> {
        let Range { start, end } = self.ids;
        let is_accepted = self.answer == Answer::Accepted;
        let Some(left) = &self.batch else {
            return start..if is_accepted { end } else { start };
        };
        let first_left = end - left.len() as EventId;
        if left.is_empty() != is_accepted || !left.iter().map(|event| event.id).eq(first_left..end)
        {
            self.complain("what is left of the batch is not its unaccepted tail");
        }
        start..first_left
    }

    fn complain(&self, fault: &str) {
        let Self { method, ids, .. } = self;
        self.world.ledger.complain(format!("{method:?} of events {ids:?}: {fault}"));
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let ledger = &self.world.ledger;
        ledger.published(Publish {
            topic: self.offer.topic,
            voice: self.offer.voice,
            cause: self.offer.cause,
            is_hooks: self.offer.is_hooks,
            method: self.method,
            accepted: self.accepted(),
            answer: self.answer,
            span: ledger.since(self.began),
        });
    }
}

fn answer<T>(result: &Result<(), PublishError<T>>) -> Answer {
    match result {
        Ok(()) => Answer::Accepted,
        Err(error) => Answer::Refused(error.kind()),
    }
}
