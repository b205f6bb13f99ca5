//! Throughput between the tasks of a multi-threaded runtime.

use std::time::Duration;

use lanebus::{Bus, Lane, Topic};

use crate::Shape;
use crate::by_hand::Metrics;
use crate::support::{CAPACITY, Event, Race, event, runtime, share};

const EVENTS: Topic<Event> = Topic::new("events");

pub(crate) fn bus(shape: Shape) -> f64 {
    let runtime = runtime();
    let lane = Lane::concurrent("lane").capacity(CAPACITY).topic(&EVENTS);
    let bus = Bus::builder().runtime(runtime.handle().clone()).lane(lane).build().unwrap();
    let mut race = Race::new(shape.events);
    for consumer in 0..shape.consumers {
        let mut sink = race.sink();
        let handler = move |event: Event| {
            sink.see(event[0], &event);
            async { Ok(()) }
        };
        bus.consumer(&EVENTS, consumer.to_string()).handle_async(handler).unwrap();
    }
    let rate = race.run(|| {
        for index in 0..shape.publishers {
            let publisher = bus.publisher(&EVENTS).unwrap();
            runtime.spawn(async move {
                for number in share(index, shape.publishers, shape.events) {
                    publisher.publish(event(number)).await.unwrap();
                }
            });
        }
    });
    assert!(bus.shutdown_blocking(Duration::from_secs(10)).is_clean());
    rate
}

/// A channel and a task for each consumer, with or without metrics around them.
macro_rules! peer {
    ($name:ident, $open:expr $(, $metrics:ident)?) => {
        pub(crate) fn $name(shape: Shape) -> f64 {
            $(let $metrics = Metrics::new();)?
            let runtime = runtime();
            let mut race = Race::new(shape.events);
            let mut senders = Vec::new();
            for _ in 0..shape.consumers {
                #[allow(unused_mut, reason = "only some receivers need it")]
                let ((sender, mut receiver), mut sink) = ($open(CAPACITY), race.sink());
                senders.push(sender);
                $(let $metrics = $metrics.clone();)?
                runtime.spawn(async move {
                    while let Some(event) = receiver.recv().await.into_iter().next() {
                        let call = || sink.see(event[0], &event);
                        $(let call = || $metrics.around_call(call);)?
                        ({ call })();
                    }
                });
            }
            race.run(|| {
                for index in 0..shape.publishers {
                    let senders = senders.clone();
                    $(let $metrics = $metrics.clone();)?
                    runtime.spawn(async move {
                        for number in share(index, shape.publishers, shape.events) {
                            for sender in &senders {
                                sender.send(event(number)).await.unwrap();
                                $($metrics.on_publish();)?
                            }
                        }
                    });
                }
            })
        }
    };
}

peer!(channel, lanebus::channel::bounded::<Event>);
peer!(tokio_mpsc, tokio::sync::mpsc::channel::<Event>);
peer!(by_hand, tokio::sync::mpsc::channel::<Event>, metrics);
peer!(crossfire, crossfire::mpsc::bounded_async::<Event>);
peer!(kanal, kanal::bounded_async::<Event>);

pub(crate) fn async_broadcast(shape: Shape) -> f64 {
    let runtime = runtime();
    let mut race = Race::new(shape.events);
    let (sender, receiver) = async_broadcast::broadcast::<Event>(CAPACITY);
    for mut receiver in vec![receiver; shape.consumers] {
        let mut sink = race.sink();
        runtime.spawn(async move {
            while let Ok(event) = receiver.recv_direct().await {
                sink.see(event[0], &event);
            }
        });
    }
    race.run(|| {
        runtime.spawn(async move {
            for number in 0..shape.events {
                sender.broadcast_direct(event(number)).await.unwrap();
            }
        });
    })
}
