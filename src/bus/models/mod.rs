//! loom models of the bus. A model waits for its events before it shuts the bus down, since a
//! shutdown wakes everyone and would hide a lost wake-up.

mod batches;
mod coalescing;
mod components;
mod cycles;
mod dropping;
mod flush;
mod lines;
mod membership;
mod pausing;
mod shutdown;
mod waking;
mod weight;
mod workers;

use std::time::Duration;

use tokio::runtime::Runtime;

use super::snapshot::{LaneKind, Operation};
use super::{Bus, EventStream, FailureKind, Lane, Overflow, Publisher, Subscription, Topic};
use crate::channel::models::harness::Log;

const A: Topic<u32> = Topic::new("a");
const B: Topic<u32> = Topic::new("b");

const KINDS: [LaneKind; 2] = [LaneKind::Blocking, LaneKind::Concurrent];

/// More room than any model needs, so that no publish waits.
const ROOMY: usize = 8;

/// Events with the same tens have the same key.
fn key(event: &u32) -> u32 {
    event / 10
}

fn lane(kind: LaneKind, name: &str, capacity: usize) -> Lane {
    match kind {
        LaneKind::Blocking => Lane::blocking(name),
        LaneKind::Concurrent => Lane::concurrent(name),
    }
    .capacity(capacity)
}

/// A bus, and the failures that it has reported.
struct Rig {
    bus: Bus,
    failures: Log<(FailureKind, u32)>,
}

impl Rig {
    /// One lane, which carries [`A`].
    fn new(kind: LaneKind, capacity: usize) -> Self {
        Self::with([lane(kind, "a", capacity).topic(&A)])
    }

    /// A lane for [`A`] and another for [`B`].
    fn two_lanes(kind: LaneKind, capacity: usize) -> Self {
        Self::with([A, B].map(|topic| lane(kind, topic.name(), capacity).topic(&topic)))
    }

    fn with(lanes: impl IntoIterator<Item = Lane>) -> Self {
        let failures = Log::default();
        let log = failures.clone();
        let builder = Bus::builder()
            .on_failure(move |failure| log.push((failure.kind(), *failure.event().unwrap())));
        let builder = lanes.into_iter().fold(builder, |bus, lane| bus.lane(lane));
        let bus = builder.build().unwrap();
        Self { bus, failures }
    }

    fn publisher(&self, topic: &Topic<u32>) -> Publisher<u32> {
        self.bus.publisher(topic).unwrap()
    }

    fn publish(&self, topic: &Topic<u32>, event: u32) {
        self.publisher(topic).publish_blocking(event).unwrap();
    }

    fn stream(&self, name: &str) -> EventStream<u32> {
        self.bus.consumer(&A, name).stream().unwrap()
    }

    /// Registers a consumer that runs `call`, and then logs the event.
    fn handle(&self, topic: &Topic<u32>, call: impl Fn(u32) + Send + 'static) -> Consumer {
        let handled = Log::default();
        let log = handled.clone();
        let subscription = self.bus.consumer(topic, "handler").handle(move |&event| {
            call(event);
            log.push(event);
            Ok(())
        });
        Consumer { subscription: subscription.unwrap(), handled }
    }

    fn record(&self, topic: &Topic<u32>) -> Consumer {
        self.handle(topic, |_| {})
    }

    /// Registers a consumer whose calls last until they are released.
    fn hold(&self, topic: &Topic<u32>) -> (Consumer, Gate) {
        let gate = Gate::default();
        let inside = gate.clone();
        let consumer = self.handle(topic, move |event| inside.stop_at(event));
        (consumer, gate)
    }

    /// Registers an async consumer of [`A`] whose calls never end, and logs those that begin.
    fn hang_on(&self, runtime: &Runtime) -> (Subscription, Log<u32>) {
        let began = Log::default();
        let log = began.clone();
        let _entered = runtime.enter();
        let subscription = self.bus.consumer(&A, "endless").handle_async(move |event| {
            log.push(event);
            std::future::pending()
        });
        (subscription.unwrap(), began)
    }

    fn reported(&self, kind: FailureKind) -> Vec<u32> {
        let failures = self.failures.entries().into_iter();
        let of_kind = failures.filter(|failure| failure.0 == kind);
        of_kind.map(|failure| failure.1).collect()
    }

    /// Shuts down in just one order of events: shutdown has models of its own.
    fn finish(self) {
        loom::stop_exploring();
        assert!(self.bus.shutdown_blocking(Duration::MAX).is_clean());
    }

    /// As [`Self::finish`], and gives the counts of the first consumer of [`A`].
    fn finish_and_count<const N: usize>(self, operations: [Operation; N]) -> [usize; N] {
        let bus = self.bus.clone();
        self.finish();
        let snapshot = bus.snapshot();
        let counts = &snapshot.topic("a").unwrap().consumers[0].counts;
        operations.map(|operation| counts.get(operation) as usize)
    }
}

struct Consumer {
    subscription: Subscription,
    handled: Log<u32>,
}

/// Stops a handler at a numbered point until the model releases it.
#[derive(Clone, Default)]
struct Gate {
    reached: Log<u32>,
    released: Log<u32>,
}

impl Gate {
    fn stop_at(&self, point: u32) {
        self.reached.push(point);
        self.released.wait_for(point);
    }

    fn wait_until_at(&self, point: u32) {
        self.reached.wait_for(point);
    }

    fn release(&self, point: u32) {
        self.released.push(point);
    }
}
