//! An async handler with eight calls at once, in any order or in order for each of 100 keys.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use futures_util::{StreamExt, stream};
use lanebus::Bus;
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::task::{JoinSet, yield_now};

use crate::harness::{EVENTS, concurrent_lane, start_on, stop, time_each};
use crate::support::{CAPACITY, Event, event, runtime};
use crate::tasks::{publish_all, send_all};

const CALLS: usize = 8;
const KEYS: u64 = 100;

/// Whether the handler's future is ready at once, or suspends so that calls overlap.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Call {
    Ready,
    Yields,
}

fn key(event: &Event) -> usize {
    (event[0] % KEYS) as usize
}

/// The handler. It has a padded counter for each key, so that its calls do not fight over one.
struct Tally {
    call: Call,
    counters: [CachePadded<AtomicU64>; KEYS as usize],
}

impl Tally {
    /// Leaked, so that no contestant pays to clone an `Arc` for each call.
    fn new(call: Call) -> &'static Self {
        Box::leak(Box::new(Self { call, counters: std::array::from_fn(|_| Default::default()) }))
    }

    /// Adds the event's number to a checksum.
    async fn sum(&self, event: Event) {
        self.work().await;
        self.counters[key(&event)].fetch_add(event[0], Relaxed);
    }

    /// Counts the event if its key's earlier calls had all ended when this one began.
    async fn count_in_order(&self, event: Event) {
        let (counter, place) = (&self.counters[key(&event)], event[0] / KEYS);
        assert_eq!(counter.load(Relaxed), place, "a key's order did not hold");
        self.work().await;
        counter.store(place + 1, Relaxed);
    }

    async fn work(&self) {
        if self.call == Call::Yields {
            yield_now().await;
        }
    }

    fn check(&self, total: u64) {
        let counted: u64 = self.counters.iter().map(|counter| counter.load(Relaxed)).sum();
        assert_eq!(counted, total, "wrong events were handled");
    }
}

pub(crate) fn on_bus(events: u64, call: Call) -> f64 {
    let (runtime, tally) = (runtime(), Tally::new(call));
    let bus = start_on(&runtime, concurrent_lane().topic(&EVENTS));
    let handler = move |event| async move {
        tally.sum(event).await;
        Ok(())
    };
    bus.consumer(&EVENTS, "tally").concurrency(CALLS).handle_async(handler).unwrap();
    let cost = time_bus(&runtime, bus, events);
    tally.check((0..events).sum());
    cost
}

pub(crate) fn by_hand(events: u64, call: Call) -> f64 {
    let (runtime, tally) = (runtime(), Tally::new(call));
    let (sender, mut receiver) = mpsc::channel(CAPACITY);
    let received = stream::poll_fn(move |context| receiver.poll_recv(context));
    let consumer = runtime.spawn(received.for_each_concurrent(CALLS, |event| tally.sum(event)));
    let cost = time_each(events, || {
        runtime.spawn(send_all(sender, events));
        runtime.block_on(consumer).unwrap();
    });
    tally.check((0..events).sum());
    cost
}

pub(crate) fn ordered_on_bus(events: u64, call: Call) -> f64 {
    let (runtime, tally) = (runtime(), Tally::new(call));
    let bus = start_on(&runtime, concurrent_lane().topic(&EVENTS));
    let handler = move |event| async move {
        tally.count_in_order(event).await;
        Ok(())
    };
    let consumer = bus.consumer(&EVENTS, "tally").concurrency(CALLS).ordered_by(key);
    consumer.handle_async(handler).unwrap();
    let cost = time_bus(&runtime, bus, events);
    tally.check(events);
    cost
}

pub(crate) fn ordered_by_hand(events: u64, call: Call) -> f64 {
    let (runtime, tally) = (runtime(), Tally::new(call));
    let mut consumers = JoinSet::new();
    let shards: [_; CALLS] = std::array::from_fn(|_| {
        // Together the shards hold as many events as the bus's one queue.
        let (sender, mut receiver) = mpsc::channel(CAPACITY / CALLS);
        let consumer = async move {
            while let Some(event) = receiver.recv().await {
                tally.count_in_order(event).await;
            }
        };
        consumers.spawn_on(consumer, runtime.handle());
        sender
    });
    let cost = time_each(events, || {
        runtime.spawn(async move {
            for event in (0..events).map(event) {
                shards[key(&event) % CALLS].send(event).await.unwrap();
            }
        });
        runtime.block_on(consumers.join_all());
    });
    tally.check(events);
    cost
}

fn time_bus(runtime: &Runtime, bus: Bus, events: u64) -> f64 {
    let publisher = bus.publisher(&EVENTS).unwrap();
    let cost = time_each(events, || {
        runtime.block_on(runtime.spawn(publish_all(publisher, events))).unwrap();
        bus.flush_blocking().unwrap();
    });
    stop(bus);
    cost
}
