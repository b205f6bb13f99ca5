//! Throughput between threads.

use std::thread;
use std::time::Duration;

use lanebus::{Bus, Lane, Publisher, Topic};

use crate::Shape;
use crate::by_hand::Metrics;
use crate::support::{CAPACITY, Event, Race, Sink, event, share};

const EVENTS: Topic<Event> = Topic::new("events");

pub(crate) fn bus(shape: Shape) -> f64 {
    race_bus(shape, |publisher, numbers| {
        numbers.for_each(|number| publisher.publish_blocking(event(number)).unwrap());
    })
}

pub(crate) fn bus_in_batches(shape: Shape) -> f64 {
    race_bus(shape, |publisher, mut numbers| {
        let mut batch = Vec::new();
        while !numbers.is_empty() {
            batch.extend(numbers.by_ref().take(250).map(event));
            publisher.publish_batch_blocking(&mut batch).unwrap();
        }
    })
}

fn race_bus(shape: Shape, publish: fn(Publisher<Event>, std::ops::Range<u64>)) -> f64 {
    let lane = Lane::blocking("lane").capacity(CAPACITY).topic(&EVENTS);
    let bus = Bus::builder().lane(lane).build().unwrap();
    let mut race = Race::new(shape.events);
    for consumer in 0..shape.consumers {
        let mut sink = race.sink();
        let handler = move |event: &Event| {
            sink.see(event[0], event);
            Ok(())
        };
        bus.consumer(&EVENTS, consumer.to_string()).handle(handler).unwrap();
    }
    let rate = race.run(|| {
        thread::scope(|scope| {
            for index in 0..shape.publishers {
                let publisher = bus.publisher(&EVENTS).unwrap();
                scope.spawn(move || {
                    publish(publisher, share(index, shape.publishers, shape.events))
                });
            }
        });
    });
    assert!(bus.shutdown_blocking(Duration::from_secs(10)).is_clean());
    rate
}

/// A channel and a thread for each consumer. `open` gives a sender for each publisher.
fn race_channels<S: Send, R: Send>(
    shape: Shape,
    open: impl Fn() -> (Vec<S>, R),
    send: impl Fn(&S, Event) + Sync,
    receive_all: impl Fn(R, &mut Sink) + Sync,
) -> f64 {
    let (send, receive_all) = (&send, &receive_all);
    let mut race = Race::new(shape.events);
    let mut publishers: Vec<Vec<S>> = (0..shape.publishers).map(|_| Vec::new()).collect();
    thread::scope(|scope| {
        for _ in 0..shape.consumers {
            let ((senders, receiver), mut sink) = (open(), race.sink());
            publishers.iter_mut().zip(senders).for_each(|(own, sender)| own.push(sender));
            scope.spawn(move || receive_all(receiver, &mut sink));
        }
        race.run(|| {
            for (senders, index) in publishers.into_iter().zip(0..) {
                scope.spawn(move || {
                    for number in share(index, shape.publishers, shape.events) {
                        senders.iter().for_each(|sender| send(sender, event(number)));
                    }
                });
            }
        })
    })
}

macro_rules! peer {
    ($name:ident, $open:expr, $send:ident, $recv:ident) => {
        pub(crate) fn $name(shape: Shape) -> f64 {
            race_channels(
                shape,
                || {
                    let (sender, receiver) = $open(CAPACITY);
                    (vec![sender; shape.publishers as usize], receiver)
                },
                |sender, event| sender.$send(event).unwrap(),
                |receiver, sink| {
                    while let Some(event) = receiver.$recv().into_iter().next() {
                        sink.see(event[0], &event);
                    }
                },
            )
        }
    };
}

peer!(channel, lanebus::channel::bounded::<Event>, send_blocking, recv_blocking);
peer!(crossbeam, crossbeam_channel::bounded::<Event>, send, recv);
peer!(crossfire, crossfire::mpsc::bounded_blocking::<Event>, send, recv);
peer!(kanal, kanal::bounded::<Event>, send, recv);

pub(crate) fn crossfire_spsc(shape: Shape) -> f64 {
    race_channels(
        shape,
        || {
            let (sender, receiver) = crossfire::spsc::bounded_blocking::<Event>(CAPACITY);
            (vec![sender], receiver)
        },
        |sender, event| sender.send(event).unwrap(),
        |receiver, sink| {
            while let Ok(event) = receiver.recv() {
                sink.see(event[0], &event);
            }
        },
    )
}

pub(crate) fn by_hand(shape: Shape) -> f64 {
    let metrics = Metrics::new();
    race_channels(
        shape,
        || {
            let (sender, receiver) = crossbeam_channel::bounded::<Event>(CAPACITY);
            (vec![sender; shape.publishers as usize], receiver)
        },
        |sender, event| {
            sender.send(event).unwrap();
            metrics.on_publish();
        },
        |receiver, sink| {
            for event in receiver {
                metrics.around_call(|| sink.see(event[0], &event));
            }
        },
    )
}
