//! What handlers, filters and the hook do: succeed, fail, panic, stall and use the bus.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{panic, slice, thread};

use fastrand::Rng;
use lanebus::snapshot::LaneKind;
use lanebus::{Failure, FailureKind, Handler, HandlerError};

use super::consumers;
use super::ledger::{CallEnd, Cause, EventId, Seen, Time};
use super::publishing::Offer;
use super::topology::{ConsumerId, ConsumerPlan, DEAD_LETTERS, Exit, Voice, one_in};
use super::world::{Event, Waits, World, run_blocking};

/// One consumer's handler, in whichever form it is registered.
pub(super) struct Behaviour {
    pub(super) world: Arc<World>,
    pub(super) consumer: ConsumerId,
}

impl Behaviour {
    pub(super) async fn call(&self, events: &[Event], waits: Waits) -> Result<(), HandlerError> {
        if !(1..=self.plan().batch.map_or(1, |batch| batch.0)).contains(&events.len()) {
            self.world.ledger.complain(format!(
                "c{} got {} events at once",
                self.consumer,
                events.len()
            ));
        }
        let event = &Event { is_hooks: events.iter().any(|it| it.is_hooks), ..events[0].clone() };
        let mut call = Call {
            behaviour: self,
            events: events.iter().map(|event| event.id).collect(),
            began: self.world.ledger.now(),
            end: CallEnd::Interrupted,
        };
        call.end = self.act(event, waits, &mut self.world.dice(call.began)).await;
        match call.end {
            CallEnd::Failed => Err("try again".into()),
            CallEnd::FailedForGood => Err(HandlerError::permanent("do not try again")),
            CallEnd::Panicked => panic_quietly(),
            CallEnd::Succeeded | CallEnd::Interrupted => Ok(()),
        }
    }

    fn plan(&self) -> &ConsumerPlan {
        &self.world.topology.consumers[self.consumer]
    }

    async fn act(&self, event: &Event, waits: Waits, rng: &mut Rng) -> CallEnd {
        let (world, plan) = (&*self.world, self.plan());
        if waits == Waits::Blocking || world.topology.lane_of(plan.topic).kind == LaneKind::Blocking
        {
            world.count_thread();
        }
        self.follow_cues(waits).await;
        if let Some(topic) = plan.publishes_to
            && event.hops > 0
        {
            let offer = Offer {
                topic,
                voice: Voice::Handlers,
                cause: Some(Cause { event: event.id, consumer: Some(self.consumer) }),
                is_hooks: event.is_hooks,
                hops: event.hops - 1,
            };
            offer.make(world, waits, rng).await;
        }
        if world.topology.is_splitter(self.consumer)
            && world.seats[self.consumer].calls.fetch_add(1, Relaxed) == 0
        {
            self.split(event, waits).await;
        }
        // Some events are poison, or retries would hardly ever be used up.
        if event.id % (plan.mishap_odds * 8) == 1 {
            return self.hang_or_fail().await;
        }
        if !one_in(rng, plan.mishap_odds) {
            return CallEnd::Succeeded;
        }
        match rng.u8(..10) {
            0 | 1 => return CallEnd::Failed,
            2 => return CallEnd::FailedForGood,
            3 | 4 => return CallEnd::Panicked,
            5 => return self.hang_or_fail().await,
            6 => self.flush_in_vain(),
            7 => stall(waits, rng).await,
            _ => give_way(waits).await,
        }
        CallEnd::Succeeded
    }

    async fn split(&self, event: &Event, waits: Waits) {
        let (world, topic) = (&*self.world, self.plan().topic);
        let cause = Some(Cause { event: event.id, consumer: Some(self.consumer) });
        let offer =
            Offer { topic, voice: Voice::Handlers, cause, is_hooks: event.is_hooks, hops: 0 };
        offer.make_burst(world, waits).await;
        let deepest =
            world.bus().and_then(|bus| bus.snapshot().lanes.iter().map(|it| it.depth()).max());
        world.ledger.notes().deep_bursts += usize::from(deepest > Some(256 + 65_536));
    }

    async fn follow_cues(&self, waits: Waits) {
        let world = &*self.world;
        if let Exit::QuitsAfter(calls) = self.plan().exit
            && world.seats[self.consumer].calls.fetch_add(1, Relaxed) >= calls
        {
            consumers::cancel(world, self.consumer, waits).await;
        }
        if let Some(&grace) = world.shutdown_wanted.get()
            && let Some(bus) = world.bus()
        {
            let report = match waits {
                Waits::Blocking => bus.shutdown_blocking(grace),
                Waits::Awaiting => bus.shutdown(grace).await,
            };
            if report.is_clean() {
                world.ledger.complain("a handler's own shutdown was clean".into());
            }
        }
        if world.jammed.load(Relaxed) {
            match waits {
                Waits::Blocking => _ = world.released.wait(),
                Waits::Awaiting => pending().await,
            }
        }
    }

    async fn hang_or_fail(&self) -> CallEnd {
        match self.plan().timeout {
            Some(_) => pending().await,
            None => CallEnd::Failed,
        }
    }

    fn flush_in_vain(&self) {
        if self.world.bus().is_some_and(|bus| bus.flush_blocking().is_ok()) {
            self.world.ledger.complain("a handler was allowed to flush".into());
        }
    }
}

impl Handler<Event> for Behaviour {
    async fn handle(&mut self, event: &Event) -> Result<(), HandlerError> {
        self.call(slice::from_ref(event), Waits::Awaiting).await
    }
}

impl Handler<Vec<Event>> for Behaviour {
    async fn handle(&mut self, events: &Vec<Event>) -> Result<(), HandlerError> {
        self.call(events, Waits::Awaiting).await
    }
}

impl Drop for Behaviour {
    fn drop(&mut self) {
        let ledger = &self.world.ledger;
        ledger.notes().tenures[self.consumer].handler_dropped = Some(ledger.now());
    }
}

/// Writes itself in the ledger however the call ends.
struct Call<'a> {
    behaviour: &'a Behaviour,
    events: Vec<EventId>,
    began: Time,
    end: CallEnd,
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let Behaviour { world, consumer } = self.behaviour;
        let span = world.ledger.since(self.began);
        for &event in &self.events {
            world.ledger.saw_during(span, *consumer, event, Seen::Call(self.end));
        }
    }
}

/// Whether the consumers that have a filter want this event.
pub(super) fn passes_filter(event: EventId) -> bool {
    !event.is_multiple_of(3)
}

pub(super) fn filter(world: &World, consumer: ConsumerId, event: &Event) -> bool {
    if passes_filter(event.id) {
        return true;
    }
    if one_in(&mut world.dice(event.id), world.topology.consumers[consumer].mishap_odds) {
        world.ledger.saw(consumer, event.id, Seen::FilterPanicked);
        panic_quietly();
    }
    world.ledger.saw(consumer, event.id, Seen::FilterRefused);
    false
}

/// Notes the failure, and now and then publishes a dead letter or panics.
pub(super) fn hook(world: &World, failure: &Failure<'_>) {
    let ledger = &world.ledger;
    // A job's failure has no event, and a dead letter's reader never fails.
    if failure.topic().is_empty() {
        return;
    }
    let Some(event) = failure.event::<Event>() else {
        return ledger.complain(format!("{failure:?} came without its event"));
    };
    let consumer =
        failure.consumer().map(|name| world.topology.consumer_named(name, failure.topic()));
    match (consumer, failure.kind()) {
        (None, FailureKind::NoConsumers) => ledger.notes().unconsumed.push(event.id),
        (None, _) => ledger.complain(format!("{failure:?} names no consumer")),
        (Some(consumer), kind) => ledger.saw(consumer, event.id, Seen::Reported(kind)),
    }
    let rng = &mut world.dice(event.id);
    if one_in(rng, 3) {
        let offer = Offer {
            topic: DEAD_LETTERS,
            voice: Voice::Hook,
            cause: Some(Cause { event: event.id, consumer }),
            is_hooks: true,
            // However far the failed event had come, so that only the bus keeps this from looping.
            hops: rng.u8(..3),
        };
        // A hook's publish never waits, so the blocking forms are safe even on a runtime's thread.
        run_blocking(offer.make(world, Waits::Blocking, rng));
    }
    if one_in(rng, 500) {
        panic_quietly();
    }
}

/// Lets queues fill. No check depends on how long it takes.
pub(super) async fn stall(waits: Waits, rng: &mut Rng) {
    let pause = Duration::from_micros(rng.u64(..400));
    match waits {
        Waits::Blocking => thread::sleep(pause),
        Waits::Awaiting => tokio::time::sleep(pause).await,
    }
}

async fn give_way(waits: Waits) {
    match waits {
        Waits::Blocking => thread::yield_now(),
        Waits::Awaiting => tokio::task::yield_now().await,
    }
}

/// Unwinds without the process's panic hook, which other tests share and which would print.
fn panic_quietly() -> ! {
    panic::resume_unwind(Box::new("chaos"))
}
