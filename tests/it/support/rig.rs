//! A bus of numbers, which records its failures.

use lanebus::snapshot::{ConsumerSnapshot, Operation, TopicSnapshot};
use lanebus::{
    Bus, BusBuilder, ConsumerBuilder, FailureKind, Lane, Publisher, Subscription, Topic,
};

use super::watchdog::PATIENCE;
use super::{Gate, Seen, threaded};

pub(crate) const A: Topic<u32> = Topic::new("a");
pub(crate) const B: Topic<u32> = Topic::new("b");

/// Runs a test with a blocking lane, then with a concurrent one. Both are named "lane".
pub(crate) fn on_both_lanes<F>(test: impl FnOnce(Lane) -> F + Clone)
where
    F: Future<Output = ()> + Send + 'static,
{
    for lane in [Lane::blocking("lane"), Lane::concurrent("lane")] {
        println!("on {lane:?}");
        threaded(test.clone()(lane));
    }
}

/// What the failure hook was told.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Reported {
    pub(crate) kind: FailureKind,
    pub(crate) consumer: Option<String>,
    pub(crate) event: u32,
    pub(crate) error: Option<String>,
}

pub(crate) struct Rig {
    pub(crate) bus: Bus,
    /// Publishes to [`A`].
    pub(crate) a: Publisher<u32>,
    pub(crate) reported: Seen<Reported>,
}

impl Rig {
    /// Puts [`A`] and [`B`] on `lane`.
    pub(crate) fn new(lane: Lane) -> Self {
        Self::build(Bus::builder().lane(lane.topic(&A).topic(&B)))
    }

    /// The builder must have [`A`] on one of its lanes.
    pub(crate) fn build(builder: BusBuilder) -> Self {
        let reported = Seen::new();
        let record = reported.clone();
        let builder = builder.on_failure(move |failure| {
            record.push(Reported {
                kind: failure.kind(),
                consumer: failure.consumer().map(str::to_owned),
                event: *failure.event().unwrap(),
                error: failure.error().map(ToString::to_string),
            });
        });
        let bus = builder.build().unwrap();
        let a = bus.publisher(&A).unwrap();
        Self { bus, a, reported }
    }

    pub(crate) fn consumer(&self, name: &str) -> ConsumerBuilder<u32> {
        self.bus.consumer(&A, name)
    }

    /// Registers a sync consumer of [`A`] that records its events.
    pub(crate) fn record(&self, name: &str) -> Seen<u32> {
        let seen = Seen::new();
        self.consumer(name).handle(seen.handler()).unwrap();
        seen
    }

    /// Registers a consumer of [`A`] named "stuck", and leaves it stuck on event 0.
    pub(crate) fn stick(&self) -> (Gate, Seen<u32>, Subscription) {
        let (gate, seen) = (Gate::default(), Seen::new());
        let subscription = self.consumer("stuck").handle(gate.handler(&seen)).unwrap();
        self.publish([0]);
        gate.wait_for(1);
        (gate, seen, subscription)
    }

    /// Publishes to [`A`], and blocks if there is no room.
    pub(crate) fn publish(&self, events: impl IntoIterator<Item = u32>) {
        for event in events {
            self.a.publish_blocking_timeout(event, PATIENCE).unwrap();
        }
    }

    pub(crate) async fn flush(&self) {
        self.bus.flush().await.unwrap();
    }

    pub(crate) fn failures(&self) -> Vec<(FailureKind, u32)> {
        let reported = self.reported.all().into_iter();
        reported.map(|failure| (failure.kind, failure.event)).collect()
    }

    pub(crate) fn topic(&self) -> TopicSnapshot {
        self.bus.snapshot().topic(A.name()).unwrap().clone()
    }

    pub(crate) fn books(&self, consumer: &str) -> ConsumerSnapshot {
        self.topic().consumer(consumer).unwrap().clone()
    }

    pub(crate) fn count(&self, consumer: &str, operation: Operation) -> u64 {
        self.books(consumer).counts.get(operation)
    }
}
