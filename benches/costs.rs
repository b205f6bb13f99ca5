//! What scale and options cost: `cargo bench --bench costs [-- WORKLOAD…]`.

mod support;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Waker};
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use futures_util::FutureExt;
use lanebus::{Bus, BusBuilder, Lane, Publisher, Topic};
use support::{CAPACITY, Event, Race, Spread, event, interleave, is_wanted, runtime, share};
use tracing_subscriber::util::SubscriberInitExt;

const EVENTS: Topic<Event> = Topic::new("events");
const COUNT: u64 = 400_000;

type NewLane = fn(&'static str) -> Lane;
const BLOCKING: NewLane = |name| Lane::blocking(name).capacity(CAPACITY);
const CONCURRENT: NewLane = |name| Lane::concurrent(name).capacity(CAPACITY);

fn main() {
    // Keeps spans as a real subscriber would, and writes nothing.
    tracing_subscriber::registry().init();

    println!("| Workload | Case | Median (quartiles) |\n|---|---|--:|");
    table(
        "Topics in turn on a blocking lane, ns a delivery",
        &[
            ("1", &|| topics(1)),
            ("10", &|| topics(10)),
            ("100", &|| topics(100)),
            ("1,000", &|| topics(1000)),
            ("2, of different types", &two_types),
        ],
    );
    table(
        "Consumers on a blocking lane, ns a delivery",
        &[
            ("1", &|| consumers(BLOCKING, 1)),
            ("10", &|| consumers(BLOCKING, 10)),
            ("100", &|| consumers(BLOCKING, 100)),
        ],
    );
    table(
        "Async consumers on a concurrent lane, ns a delivery",
        &[
            ("1", &|| consumers(CONCURRENT, 1)),
            ("10", &|| consumers(CONCURRENT, 10)),
            ("100", &|| consumers(CONCURRENT, 100)),
        ],
    );
    table(
        "Events on a blocking lane, ns each",
        &[
            ("32 bytes", &|| payload(|number| [number; 4], |event| event[0])),
            ("1 KB", &|| payload(|number| [number; 128], |event| event[0])),
            ("1 KB in a new `Arc`", &|| {
                payload(|number| Arc::new([number; 128]), |event| event[0])
            }),
        ],
    );
    let plain = || BLOCKING("lane").topic(&EVENTS);
    table(
        "Options on a blocking lane, ns an event",
        &[
            ("none", &|| option(Bus::builder().lane(plain()))),
            ("failure hook", &|| option(Bus::builder().lane(plain()).on_failure(|_| ()))),
            ("traced, with a subscriber", &|| option(Bus::builder().lane(plain().traced()))),
            ("retained", &|| {
                option(Bus::builder().lane(BLOCKING("lane").topic(EVENTS.retain_last())))
            }),
            ("coalescing, every key new", &|| {
                option(
                    Bus::builder()
                        .lane(BLOCKING("lane").topic(EVENTS.coalesce_by(|event| event[0]))),
                )
            }),
        ],
    );
    table(
        "Concurrency of an async consumer, ns an event",
        &[
            ("1", &|| concurrency(1, false)),
            ("8", &|| concurrency(8, false)),
            ("8, ordered by 100 keys", &|| concurrency(8, true)),
        ],
    );
    table(
        "Publishing to a bus with 1,000 consumers, p99.9 in µs",
        &[
            ("not scraped", &|| publish_time(false)),
            ("scraped without a pause", &|| publish_time(true)),
        ],
    );
    table(
        "Flushing an idle concurrent lane, µs",
        &[("1 consumer", &|| flush_time(1)), ("1,000 consumers", &|| flush_time(1000))],
    );
    table(
        "One event to 4,000 streams, ns a delivery",
        &[
            ("with room", &|| fan_out_time(false)),
            ("with a publisher waiting", &|| fan_out_time(true)),
        ],
    );
    table(
        "Abandoning a backlog at shutdown, ns an event",
        &[("50,000", &|| abandon_time(50_000)), ("5,000,000", &|| abandon_time(5_000_000))],
    );
    table(
        "Idle bus with 100 consumers, µs of CPU in 200 ms",
        &[("no bus", &|| idle(false)), ("with it", &|| idle(true))],
    );
}

fn table(workload: &str, cases: &[(&str, &dyn Fn() -> f64)]) {
    if is_wanted(workload) {
        let results = interleave(&cases.iter().map(|case| case.1).collect::<Vec<_>>());
        for (row, ((case, _), samples)) in cases.iter().zip(results).enumerate() {
            let workload = if row == 0 { workload } else { "" };
            println!("| {workload} | {case} | {} |", Spread::of(samples));
        }
    }
}

fn nanos(millions_a_second: f64) -> f64 {
    1000.0 / millions_a_second
}

fn add_sink<T: lanebus::Event>(
    bus: &Bus,
    topic: &Topic<T>,
    name: usize,
    race: &mut Race,
    number: fn(&T) -> u64,
) {
    let mut sink = race.sink();
    let handler = move |event: &T| {
        sink.see(number(event), event);
        Ok(())
    };
    bus.consumer(topic, name.to_string()).handle(handler).unwrap();
}

fn publish_all(publisher: &Publisher<Event>, count: u64) {
    share(0, 1, count).for_each(|number| publisher.publish_blocking(event(number)).unwrap());
}

fn topics(count: usize) -> f64 {
    let topics: Vec<Topic<Event>> =
        (0..count).map(|topic| Topic::named(topic.to_string())).collect();
    let lane = topics.iter().fold(BLOCKING("lane"), Lane::topic);
    let bus = Bus::builder().lane(lane).build().unwrap();
    let each = COUNT / count as u64;
    let mut race = Race::new(each);
    topics.iter().for_each(|topic| add_sink(&bus, topic, 0, &mut race, |event| event[0]));
    let publishers: Vec<_> = topics.iter().map(|topic| bus.publisher(topic).unwrap()).collect();
    let rate = race.run(|| {
        for number in 0..each {
            publishers
                .iter()
                .for_each(|publisher| publisher.publish_blocking(event(number)).unwrap());
        }
    });
    nanos(rate * count as f64)
}

fn two_types() -> f64 {
    const SIGNED: Topic<[i64; 4]> = Topic::new("signed");

    let bus = Bus::builder().lane(BLOCKING("lane").topic(&EVENTS).topic(&SIGNED)).build().unwrap();
    let mut race = Race::new(COUNT / 2);
    add_sink(&bus, &EVENTS, 0, &mut race, |event| event[0]);
    add_sink(&bus, &SIGNED, 0, &mut race, |event| event[0].cast_unsigned());
    let (unsigned, signed) = (bus.publisher(&EVENTS).unwrap(), bus.publisher(&SIGNED).unwrap());
    let rate = race.run(|| {
        for event in (0..COUNT / 2).map(event) {
            unsigned.publish_blocking(event).unwrap();
            signed.publish_blocking(event.map(u64::cast_signed)).unwrap();
        }
    });
    nanos(rate * 2.0)
}

/// Sync consumers on a blocking lane, or async ones on a concurrent lane.
fn consumers(new_lane: NewLane, count: usize) -> f64 {
    let runtime = runtime();
    let lane = new_lane("lane").topic(&EVENTS);
    let bus = Bus::builder().runtime(runtime.handle().clone()).lane(lane).build().unwrap();
    let is_blocking = bus.snapshot().lanes[0].queue.is_some();
    let events = 4 * COUNT / count as u64;
    let mut race = Race::new(events);
    for name in 0..count {
        if is_blocking {
            add_sink(&bus, &EVENTS, name, &mut race, |event| event[0]);
        } else {
            let mut sink = race.sink();
            let handler = move |event: Event| {
                sink.see(event[0], &event);
                async { Ok(()) }
            };
            bus.consumer(&EVENTS, name.to_string()).handle_async(handler).unwrap();
        }
    }
    let publisher = bus.publisher(&EVENTS).unwrap();
    nanos(race.run(|| publish_all(&publisher, events)) * count as f64)
}

fn payload<T: lanebus::Event>(make: fn(u64) -> T, number: fn(&T) -> u64) -> f64 {
    let topic = Topic::new("events");
    let bus = Bus::builder().lane(BLOCKING("lane").topic(&topic)).build().unwrap();
    let mut race = Race::new(COUNT);
    add_sink(&bus, &topic, 0, &mut race, number);
    let publisher = bus.publisher(&topic).unwrap();
    nanos(
        race.run(|| {
            (0..COUNT).for_each(|number| publisher.publish_blocking(make(number)).unwrap())
        }),
    )
}

fn option(bus: BusBuilder) -> f64 {
    let bus = bus.build().unwrap();
    let mut race = Race::new(COUNT);
    add_sink(&bus, &EVENTS, 0, &mut race, |event| event[0]);
    let (publisher, _span) =
        (bus.publisher(&EVENTS).unwrap(), tracing::info_span!("scan").entered());
    nanos(race.run(|| publish_all(&publisher, COUNT)))
}

fn concurrency(calls: usize, keyed: bool) -> f64 {
    let runtime = runtime();
    let lane = CONCURRENT("lane").topic(&EVENTS);
    let bus = Bus::builder().runtime(runtime.handle().clone()).lane(lane).build().unwrap();
    let mut race = Race::new(COUNT);
    let mut sink = race.sink();
    let consumer = bus.consumer(&EVENTS, "sink").concurrency(calls);
    let consumer = if keyed { consumer.ordered_by(|event| event[0] % 100) } else { consumer };
    let handler = move |event: Event| {
        sink.see(event[0], &event);
        async { Ok(()) }
    };
    consumer.handle_async(handler).unwrap();
    let publisher = bus.publisher(&EVENTS).unwrap();
    nanos(race.run(|| publish_all(&publisher, COUNT)))
}

/// 1,000 consumers share a blocking lane, ten to a topic. One topic gets an event every 50 µs.
fn publish_time(scraped: bool) -> f64 {
    const PUBLISHES: usize = 4000;
    let topics: Vec<Topic<Event>> = (0..100).map(|topic| Topic::named(topic.to_string())).collect();
    let bus =
        Bus::builder().lane(topics.iter().fold(BLOCKING("lane"), Lane::topic)).build().unwrap();
    for (topic, name) in topics.iter().flat_map(|topic| (0..10).map(move |name| (topic, name))) {
        bus.consumer(topic, name.to_string()).handle(|_| Ok(())).unwrap();
    }
    let (publisher, done, scrapes) =
        (bus.publisher(&topics[0]).unwrap(), AtomicBool::new(false), AtomicU64::new(0));
    let mut times = thread::scope(|scope| {
        scope.spawn(|| {
            while scraped && !done.load(Relaxed) {
                scrapes.fetch_add(u64::from(!bus.metrics_text().is_empty()), Relaxed);
            }
        });
        let timed = |number| {
            thread::sleep(Duration::from_micros(50));
            let start = Instant::now();
            publisher.publish_blocking(event(number)).unwrap();
            start.elapsed()
        };
        let times: Vec<_> = (0..PUBLISHES as u64).map(timed).collect();
        done.store(true, Relaxed);
        times
    });
    assert_eq!(scrapes.into_inner() > 0, scraped);
    times.sort();
    times[PUBLISHES * 999 / 1000].as_secs_f64() * 1e6
}

fn flush_time(consumers: usize) -> f64 {
    const FLUSHES: u32 = 1000;

    let runtime = runtime();
    let lane = CONCURRENT("lane").topic(&EVENTS);
    let bus = Bus::builder().runtime(runtime.handle().clone()).lane(lane).build().unwrap();
    for name in 0..consumers {
        bus.consumer(&EVENTS, name.to_string()).handle_async(async |_| Ok(())).unwrap();
    }
    let start = Instant::now();
    (0..FLUSHES).for_each(|_| bus.flush_blocking().unwrap());
    (start.elapsed() / FLUSHES).as_secs_f64() * 1e6
}

/// The publisher tries again after each delivery, which is as often as it could be woken.
fn fan_out_time(is_full: bool) -> f64 {
    const STREAMS: u32 = 4000;

    let lane = Lane::concurrent("lane").capacity(if is_full { 8 } else { 64 }).topic(&EVENTS);
    let bus = Bus::builder().lane(lane).build().unwrap();
    let stream = |name: u32| bus.consumer(&EVENTS, name.to_string()).stream().unwrap();
    let mut streams: Vec<_> = (0..STREAMS).map(stream).collect();
    let publisher = bus.publisher(&EVENTS).unwrap();
    publish_all(&publisher, 8);
    let runtime = runtime();
    let _for_its_timers = runtime.enter();
    let mut ninth = pin!(publisher.publish(event(8)).fuse());
    let mut try_ninth = || ninth.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
    let start = Instant::now();
    let mut is_accepted = try_ninth();
    assert_eq!(is_accepted, !is_full);
    for stream in &mut streams {
        stream.try_recv().unwrap();
        is_accepted |= try_ninth();
    }
    assert!(is_accepted);
    start.elapsed().as_secs_f64() * 1e9 / f64::from(STREAMS)
}

fn abandon_time(events: u64) -> f64 {
    let lane = Lane::concurrent("lane").capacity(usize::MAX).topic(&EVENTS);
    let bus = Bus::builder().lane(lane).on_failure(|_| ()).build().unwrap();
    let (_never_sent, never) = std::sync::mpsc::channel::<()>();
    bus.consumer(&EVENTS, "stuck").handle(move |_| Ok(never.recv()?)).unwrap();
    publish_all(&bus.publisher(&EVENTS).unwrap(), events);
    let start = Instant::now();
    assert_eq!(bus.shutdown_blocking(Duration::ZERO).abandoned(), events);
    start.elapsed().as_secs_f64() * 1e9 / events as f64
}

fn idle(with_bus: bool) -> f64 {
    let _bus = with_bus.then(|| {
        let bus = Bus::builder().lane(CONCURRENT("lane").topic(&EVENTS)).build().unwrap();
        for name in 0..100 {
            bus.consumer(&EVENTS, name.to_string()).handle(|_| Ok(())).unwrap();
        }
        publish_all(&bus.publisher(&EVENTS).unwrap(), 1000);
        bus.flush_blocking().unwrap();
        bus
    });
    // Lets the threads of this bus, and of the last round's, come to rest.
    thread::sleep(Duration::from_millis(50));
    let cpu = ProcessTime::now();
    thread::sleep(Duration::from_millis(200));
    cpu.elapsed().as_secs_f64() * 1e6
}
