//! Workloads in which one task hands every event to the next.

use std::future::{Ready, ready};
use std::time::Duration;

use lanebus::{Backoff, Bus, HandlerError, Publisher, Topic};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::harness::{EVENTS, LIMIT, concurrent_lane, nanos, start_on, stop};
use crate::support::{CAPACITY, Event, Race, Sink, event, runtime};

const ATTEMPTS: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(10);
const BATCH: usize = 100;

pub(crate) fn timeout_on_bus(events: u64) -> f64 {
    let (runtime, mut race) = (runtime(), Race::new(events));
    let bus = start_on(&runtime, concurrent_lane().topic(&EVENTS));
    bus.consumer(&EVENTS, "sink")
        .timeout(LIMIT)
        .retry(ATTEMPTS, Backoff::exponential(FIRST_DELAY))
        .handle_async(handler(race.sink()))
        .unwrap();
    race_bus(race, &runtime, bus, events)
}

pub(crate) fn timeout_by_hand(events: u64) -> f64 {
    let (runtime, mut race) = (runtime(), Race::new(events));
    let (sender, mut receiver) = mpsc::channel(CAPACITY);
    let mut handler = handler(race.sink());
    runtime.spawn(async move {
        while let Some(event) = receiver.recv().await {
            for attempt in 1..=ATTEMPTS {
                let succeeded = matches!(timeout(LIMIT, handler(event)).await, Ok(Ok(())));
                if succeeded || attempt == ATTEMPTS {
                    break;
                }
                sleep(FIRST_DELAY * 2_u32.pow(attempt - 1)).await;
            }
        }
    });
    race_mpsc(race, &runtime, sender, events)
}

pub(crate) fn stream_on_bus(events: u64) -> f64 {
    let (runtime, mut race) = (runtime(), Race::new(events));
    let bus = start_on(&runtime, concurrent_lane().topic(&EVENTS));
    let (mut stream, mut sink) = (bus.consumer(&EVENTS, "sink").stream().unwrap(), race.sink());
    runtime.spawn(async move {
        while let Some(event) = stream.recv().await {
            sink.see(event[0], &event);
        }
    });
    race_bus(race, &runtime, bus, events)
}

pub(crate) fn stream_by_hand(events: u64) -> f64 {
    let (runtime, mut race) = (runtime(), Race::new(events));
    let sender = spawn_sink(&runtime, race.sink());
    race_mpsc(race, &runtime, sender, events)
}

pub(crate) fn batches_on_bus(events: u64) -> f64 {
    assert!(events.is_multiple_of(BATCH as u64), "the last batch would wait to be filled");
    let (runtime, mut race) = (runtime(), Race::new(events));
    let bus = start_on(&runtime, concurrent_lane().topic(&EVENTS));
    let mut sink = race.sink();
    bus.consumer(&EVENTS, "sink")
        .batch(BATCH, LIMIT)
        .handle_async(move |batch| see_batch(&mut sink, &batch))
        .unwrap();
    race_bus(race, &runtime, bus, events)
}

/// It keeps one buffer, and sets no timer: a batch is whatever has come.
pub(crate) fn batches_by_hand(events: u64) -> f64 {
    let (runtime, mut race) = (runtime(), Race::new(events));
    let (sender, mut receiver) = mpsc::channel(CAPACITY);
    let (mut sink, mut batch) = (race.sink(), Vec::with_capacity(BATCH));
    runtime.spawn(async move {
        while receiver.recv_many(&mut batch, BATCH).await > 0 {
            see_batch(&mut sink, &batch).await.unwrap();
            batch.clear();
        }
    });
    race_mpsc(race, &runtime, sender, events)
}

/// The first two stages publish on, and the third is the sink.
pub(crate) fn stages_on_bus(events: u64) -> f64 {
    const PARSED: Topic<Event> = Topic::new("parsed");
    const ENRICHED: Topic<Event> = Topic::new("enriched");

    let (runtime, mut race) = (runtime(), Race::new(events));
    let bus = start_on(&runtime, concurrent_lane().topic(&EVENTS).topic(&PARSED).topic(&ENRICHED));
    for (from, to) in [(EVENTS, PARSED), (PARSED, ENRICHED)] {
        let next = bus.publisher(&to).unwrap();
        let stage = move |event| {
            let next = next.clone();
            async move { Ok(next.publish(event).await?) }
        };
        bus.consumer(&from, "stage").handle_async(stage).unwrap();
    }
    bus.consumer(&ENRICHED, "sink").handle_async(handler(race.sink())).unwrap();
    race_bus(race, &runtime, bus, events)
}

pub(crate) fn stages_by_hand(events: u64) -> f64 {
    let (runtime, mut race) = (runtime(), Race::new(events));
    let spawn_stage = |next: mpsc::Sender<Event>| {
        let (sender, mut receiver) = mpsc::channel(CAPACITY);
        runtime.spawn(async move {
            while let Some(event) = receiver.recv().await {
                next.send(event).await.unwrap();
            }
        });
        sender
    };
    let sender = spawn_stage(spawn_stage(spawn_sink(&runtime, race.sink())));
    race_mpsc(race, &runtime, sender, events)
}

pub(crate) async fn publish_all(publisher: Publisher<Event>, events: u64) {
    for number in 0..events {
        publisher.publish(event(number)).await.unwrap();
    }
}

pub(crate) async fn send_all(sender: mpsc::Sender<Event>, events: u64) {
    for number in 0..events {
        sender.send(event(number)).await.unwrap();
    }
}

fn handler(mut sink: Sink) -> impl FnMut(Event) -> Ready<Result<(), HandlerError>> {
    move |event| {
        sink.see(event[0], &event);
        ready(Ok(()))
    }
}

fn see_batch(sink: &mut Sink, batch: &[Event]) -> Ready<Result<(), HandlerError>> {
    batch.iter().for_each(|event| sink.see(event[0], event));
    ready(Ok(()))
}

fn spawn_sink(runtime: &Runtime, mut sink: Sink) -> mpsc::Sender<Event> {
    let (sender, mut receiver) = mpsc::channel::<Event>(CAPACITY);
    runtime.spawn(async move {
        while let Some(event) = receiver.recv().await {
            sink.see(event[0], &event);
        }
    });
    sender
}

fn race_bus(race: Race, runtime: &Runtime, bus: Bus, events: u64) -> f64 {
    let publisher = bus.publisher(&EVENTS).unwrap();
    let rate = race.run(|| drop(runtime.spawn(publish_all(publisher, events))));
    stop(bus);
    nanos(rate)
}

fn race_mpsc(race: Race, runtime: &Runtime, sender: mpsc::Sender<Event>, events: u64) -> f64 {
    nanos(race.run(|| drop(runtime.spawn(send_all(sender, events)))))
}
