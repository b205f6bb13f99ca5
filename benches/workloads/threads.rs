//! Workloads in which one thread hands every event to another.

use std::thread;

use lanebus::{Bus, Topic};
use parking_lot::Mutex;

use crate::harness::{EVENTS, LIMIT, Typed, add_sink, blocking_lane, nanos, shuffled, start, stop};
use crate::support::{CAPACITY, Event, Race, event};

const SMALL_CAPACITY: usize = 16;

enum AnyTyped {
    A(Typed<0>),
    B(Typed<1>),
    C(Typed<2>),
    D(Typed<3>),
}

fn four_types(each: u64) -> impl Iterator<Item = AnyTyped> {
    shuffled(4, each).map(|(kind, event)| match kind {
        0 => AnyTyped::A(Typed(event)),
        1 => AnyTyped::B(Typed(event)),
        2 => AnyTyped::C(Typed(event)),
        _ => AnyTyped::D(Typed(event)),
    })
}

pub(crate) fn four_types_on_bus(events: u64) -> f64 {
    const A: Topic<Typed<0>> = Topic::new("a");
    const B: Topic<Typed<1>> = Topic::new("b");
    const C: Topic<Typed<2>> = Topic::new("c");
    const D: Topic<Typed<3>> = Topic::new("d");

    let (mixed, mut race) = (four_types(events / 4), Race::new(events / 4));
    let bus = start(blocking_lane().topic(&A).topic(&B).topic(&C).topic(&D));
    add_sink(&bus, &A, race.sink(), |event| event.0[0]);
    add_sink(&bus, &B, race.sink(), |event| event.0[0]);
    add_sink(&bus, &C, race.sink(), |event| event.0[0]);
    add_sink(&bus, &D, race.sink(), |event| event.0[0]);
    let (a, b) = (bus.publisher(&A).unwrap(), bus.publisher(&B).unwrap());
    let (c, d) = (bus.publisher(&C).unwrap(), bus.publisher(&D).unwrap());
    let rate = race.run(|| {
        mixed.for_each(|event| match event {
            AnyTyped::A(event) => a.publish_blocking(event).unwrap(),
            AnyTyped::B(event) => b.publish_blocking(event).unwrap(),
            AnyTyped::C(event) => c.publish_blocking(event).unwrap(),
            AnyTyped::D(event) => d.publish_blocking(event).unwrap(),
        });
    });
    stop(bus);
    nanos(rate * 4.0)
}

pub(crate) fn four_types_by_hand(events: u64) -> f64 {
    let (mixed, mut race) = (four_types(events / 4), Race::new(events / 4));
    let [mut a, mut b, mut c, mut d] = std::array::from_fn(|_| race.sink());
    let handler = move |event: &AnyTyped| match event {
        AnyTyped::A(event) => a.see(event.0[0], event),
        AnyTyped::B(event) => b.see(event.0[0], event),
        AnyTyped::C(event) => c.see(event.0[0], event),
        AnyTyped::D(event) => d.see(event.0[0], event),
    };
    nanos(race_crossbeam(race, CAPACITY, mixed, handler) * 4.0)
}

#[derive(Clone)]
#[expect(dead_code, reason = "the fields are there to be allocated, moved and freed")]
struct Process {
    number: u64,
    name: String,
    path: String,
    groups: Vec<u32>,
}

fn process(number: u64) -> Process {
    Process { number, name: "sshd".into(), path: "/usr/sbin/sshd".into(), groups: vec![0, 4, 27] }
}

pub(crate) fn owned_on_bus(events: u64) -> f64 {
    const PROCESSES: Topic<Process> = Topic::new("processes");

    let (bus, mut race) = (start(blocking_lane().topic(&PROCESSES)), Race::new(events));
    add_sink(&bus, &PROCESSES, race.sink(), |process| process.number);
    let rate = race_bus(race, &bus, &PROCESSES, (0..events).map(process));
    stop(bus);
    nanos(rate)
}

pub(crate) fn owned_by_hand(events: u64) -> f64 {
    let mut race = Race::new(events);
    let mut sink = race.sink();
    let handler = move |process: &Process| sink.see(process.number, process);
    nanos(race_crossbeam(race, CAPACITY, (0..events).map(process), handler))
}

pub(crate) fn small_on_bus(events: u64) -> f64 {
    let bus = start(blocking_lane().capacity(SMALL_CAPACITY).topic(&EVENTS));
    let mut race = Race::new(events);
    add_sink(&bus, &EVENTS, race.sink(), |event| event[0]);
    let rate = race_bus(race, &bus, &EVENTS, (0..events).map(event));
    stop(bus);
    nanos(rate)
}

pub(crate) fn small_by_hand(events: u64) -> f64 {
    plain_crossbeam(events, SMALL_CAPACITY, event)
}

pub(crate) fn retained_on_bus(events: u64) -> f64 {
    let (bus, mut race) = (start(blocking_lane().topic(EVENTS.retain_last())), Race::new(events));
    add_sink(&bus, &EVENTS, race.sink(), |event| event[0]);
    let rate = race_bus(race, &bus, &EVENTS, (0..events).map(event));

    let (sender, replayed) = crossbeam_channel::unbounded();
    bus.consumer(&EVENTS, "latecomer").forward_to(sender).unwrap();
    assert_eq!(replayed.recv_timeout(LIMIT), Ok(event(events - 1)), "the last was not retained");
    stop(bus);
    nanos(rate)
}

pub(crate) fn retained_by_hand(events: u64) -> f64 {
    let last = Mutex::new(None);
    let cost = plain_crossbeam(events, CAPACITY, |number| *last.lock().insert(event(number)));
    assert_eq!(last.into_inner(), Some(event(events - 1)), "the last was not retained");
    cost
}

pub(crate) fn channel(events: u64) -> f64 {
    let (sender, receiver) = lanebus::channel::bounded::<Event>(CAPACITY);
    let mut race = Race::new(events);
    let mut sink = race.sink();
    let consumer = thread::spawn(move || {
        while let Some(event) = receiver.recv_blocking() {
            sink.see(event[0], &event);
        }
    });
    let rate = race
        .run(move || (0..events).for_each(|number| sender.send_blocking(event(number)).unwrap()));
    consumer.join().unwrap();
    nanos(rate)
}

pub(crate) fn crossbeam(events: u64) -> f64 {
    plain_crossbeam(events, CAPACITY, event)
}

fn plain_crossbeam(events: u64, capacity: usize, make: impl Fn(u64) -> Event) -> f64 {
    let mut race = Race::new(events);
    let mut sink = race.sink();
    let handler = move |event: &Event| sink.see(event[0], event);
    nanos(race_crossbeam(race, capacity, (0..events).map(make), handler))
}

fn race_bus<T: lanebus::Event>(
    race: Race,
    bus: &Bus,
    topic: &Topic<T>,
    events: impl Iterator<Item = T>,
) -> f64 {
    let publisher = bus.publisher(topic).unwrap();
    race.run(|| events.for_each(|event| publisher.publish_blocking(event).unwrap()))
}

fn race_crossbeam<T: Send + 'static>(
    race: Race,
    capacity: usize,
    events: impl Iterator<Item = T>,
    mut handler: impl FnMut(&T) + Send + 'static,
) -> f64 {
    let (sender, receiver) = crossbeam_channel::bounded(capacity);
    let consumer = thread::spawn(move || receiver.iter().for_each(|event| handler(&event)));
    let rate = race.run(move || events.for_each(|event| sender.send(event).unwrap()));
    consumer.join().unwrap();
    rate
}
