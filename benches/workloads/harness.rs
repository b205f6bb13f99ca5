//! How the workloads start a bus, stop it, and count the cost.

use std::time::{Duration, Instant};

use lanebus::{Bus, BusBuilder, Lane, Topic};
use tokio::runtime::Runtime;

use crate::support::{CAPACITY, Event, Sink, event};

pub(crate) const EVENTS: Topic<Event> = Topic::new("events");

/// A time limit that no run should reach.
pub(crate) const LIMIT: Duration = Duration::from_secs(60);

pub(crate) const SEED: u64 = 1;

/// A type of its own for each `KIND`.
#[derive(Clone)]
pub(crate) struct Typed<const KIND: u8>(pub(crate) Event);

/// As many events of each kind, shuffled. Each kind numbers its own, and so needs its own sink.
pub(crate) fn shuffled(kinds: u8, each: u64) -> impl Iterator<Item = (u8, Event)> {
    let mut order = Vec::from_iter(0..kinds).repeat(each as usize);
    fastrand::Rng::with_seed(SEED).shuffle(&mut order);
    let mut counts = vec![0; kinds.into()];
    order.into_iter().map(move |kind| {
        let count = &mut counts[usize::from(kind)];
        let event = event(*count);
        *count += 1;
        (kind, event)
    })
}

pub(crate) fn blocking_lane() -> Lane {
    Lane::blocking("lane").capacity(CAPACITY)
}

pub(crate) fn concurrent_lane() -> Lane {
    Lane::concurrent("lane").capacity(CAPACITY)
}

fn with_hook(lane: Lane) -> BusBuilder {
    Bus::builder().lane(lane).on_failure(|failure| eprintln!("lost: {failure}"))
}

pub(crate) fn start(lane: Lane) -> Bus {
    with_hook(lane).build().unwrap()
}

pub(crate) fn start_on(runtime: &Runtime, lane: Lane) -> Bus {
    with_hook(lane).runtime(runtime.handle().clone()).build().unwrap()
}

/// Leaves no worker behind to disturb the next run.
pub(crate) fn stop(bus: Bus) {
    assert!(bus.shutdown_blocking(LIMIT).is_clean());
}

/// Adds a sync consumer that shows each event to `sink`.
pub(crate) fn add_sink<T: lanebus::Event>(
    bus: &Bus,
    topic: &Topic<T>,
    mut sink: Sink,
    number: impl Fn(&T) -> u64 + Send + 'static,
) {
    let handler = move |event: &T| {
        sink.see(number(event), event);
        Ok(())
    };
    bus.consumer(topic, "sink").handle(handler).unwrap();
}

/// Nanoseconds an event, from a race's rate.
pub(crate) fn nanos(millions_a_second: f64) -> f64 {
    1000.0 / millions_a_second
}

/// Nanoseconds an event, for work that returns when it is done.
pub(crate) fn time_each(events: u64, work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64 / events as f64
}
