//! Updates to 1,000 keys in random order, where only each key's latest value matters.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use parking_lot::{Condvar, Mutex};

use crate::harness::{EVENTS, SEED, blocking_lane, start, stop, time_each};
use crate::support::{CAPACITY, Event};

const KEYS: u64 = 1000;

// Every key fits, so no publisher waits for room, and the peer needs no code for that.
const _: () = assert!(KEYS as usize <= CAPACITY);

/// Numbered from 1, so that 0 can stand for a key that has had none.
fn updates(events: u64) -> impl Iterator<Item = Event> {
    let mut random = fastrand::Rng::with_seed(SEED);
    (1..=events).map(move |number| [number, random.u64(..KEYS), 0, 0])
}

fn key(update: &Event) -> u64 {
    update[1]
}

/// The number of the last update that arrived for each key.
struct Latest(Vec<AtomicU64>);

impl Latest {
    fn new() -> Self {
        Self((0..KEYS).map(|_| AtomicU64::new(0)).collect())
    }

    fn see(&self, update: &Event) {
        self.0[key(update) as usize].store(update[0], Relaxed);
    }

    fn check(&self, events: u64) {
        let mut expected = vec![0; KEYS as usize];
        updates(events).for_each(|update| expected[key(&update) as usize] = update[0]);
        let arrived = self.0.iter().map(|number| number.load(Relaxed));
        assert!(arrived.eq(expected), "a key's last value did not arrive");
    }
}

pub(crate) fn on_bus(events: u64) -> f64 {
    let bus = start(blocking_lane().topic(EVENTS.coalesce_by(key)));
    let latest = Arc::new(Latest::new());
    let seen = Arc::clone(&latest);
    let handler = move |update: &Event| {
        seen.see(update);
        Ok(())
    };
    bus.consumer(&EVENTS, "latest").handle(handler).unwrap();
    let publisher = bus.publisher(&EVENTS).unwrap();
    let cost = time_each(events, || {
        updates(events).for_each(|update| publisher.publish_blocking(update).unwrap());
        bus.flush_blocking().unwrap();
    });
    latest.check(events);
    stop(bus);
    cost
}

pub(crate) fn by_hand(events: u64) -> f64 {
    let (queue, latest) = (Queue::default(), Latest::new());
    let cost = thread::scope(|scope| {
        let consumer = scope.spawn(|| {
            while let Some(update) = queue.pop() {
                latest.see(&update);
            }
        });
        time_each(events, || {
            updates(events).for_each(|update| queue.push(update));
            queue.close();
            consumer.join().unwrap();
        })
    });
    latest.check(events);
    cost
}

/// A queue for one consumer, in which an update replaces the waiting one with its key.
#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    order: VecDeque<u64>,
    waiting: HashMap<u64, Event>,
    is_closed: bool,
}

impl Queue {
    fn push(&self, update: Event) {
        let mut state = self.state.lock();
        let was_empty = state.order.is_empty();
        if state.waiting.insert(key(&update), update).is_none() {
            state.order.push_back(key(&update));
        }
        drop(state);
        // The consumer sleeps only on an empty queue.
        if was_empty {
            self.changed.notify_one();
        }
    }

    /// Takes one at a time, so that an update can be replaced until its call begins.
    fn pop(&self) -> Option<Event> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.order.is_empty() && !state.is_closed);
        let key = state.order.pop_front()?;
        state.waiting.remove(&key)
    }

    fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_one();
    }
}
