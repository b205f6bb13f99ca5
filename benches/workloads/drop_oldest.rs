//! A publisher that outruns its consumer and never waits for it. The cost is the publisher's time.

use std::hint::{black_box, spin_loop};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use lanebus::{Bus, Overflow};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::harness::{EVENTS, blocking_lane, stop, time_each};
use crate::support::{CAPACITY, Event, event};

const CALL_TIME: Duration = Duration::from_micros(2);

/// Padded, since different threads may count the two.
#[derive(Default)]
struct Books {
    handled: CachePadded<AtomicU64>,
    dropped: CachePadded<AtomicU64>,
}

impl Books {
    fn handle(&self, event: &Event) {
        let start = Instant::now();
        black_box(event);
        while start.elapsed() < CALL_TIME {
            spin_loop();
        }
        self.handled.fetch_add(1, Relaxed);
    }

    fn count_dropped(&self, events: u64) {
        self.dropped.fetch_add(events, Relaxed);
    }

    fn check(&self, published: u64) {
        let (handled, dropped) = (self.handled.load(Relaxed), self.dropped.load(Relaxed));
        assert_eq!(handled + dropped, published, "the books do not balance");
        assert!(handled >= CAPACITY as u64, "the last queueful was not handled");
    }
}

pub(crate) fn on_bus(events: u64) -> f64 {
    let books = Arc::new(Books::default());
    let (for_hook, for_handler) = (Arc::clone(&books), Arc::clone(&books));
    let bus = Bus::builder()
        .lane(blocking_lane().overflow(Overflow::DropOldest).topic(&EVENTS))
        .on_failure(move |_| for_hook.count_dropped(1))
        .build()
        .unwrap();
    let handler = move |event: &Event| {
        for_handler.handle(event);
        Ok(())
    };
    bus.consumer(&EVENTS, "slow").handle(handler).unwrap();
    let publisher = bus.publisher(&EVENTS).unwrap();
    let cost = time_each(events, || {
        (0..events).for_each(|number| publisher.publish_blocking(event(number)).unwrap());
    });
    stop(bus);
    books.check(events);
    cost
}

pub(crate) fn by_hand(events: u64) -> f64 {
    let books = Books::default();
    let (sender, mut receiver) = broadcast::channel(CAPACITY);
    let cost = thread::scope(|scope| {
        scope.spawn(|| {
            loop {
                match receiver.blocking_recv() {
                    Ok(event) => books.handle(&event),
                    Err(RecvError::Lagged(dropped)) => books.count_dropped(dropped),
                    Err(RecvError::Closed) => break,
                }
            }
        });
        time_each(events, move || {
            for number in 0..events {
                sender.send(event(number)).unwrap();
            }
        })
    });
    books.check(events);
    cost
}
