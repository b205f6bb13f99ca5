//! Bursts with sleeps between them, where spinning shows. The cost is the process's CPU time.

use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;

use crate::harness::{EVENTS, add_sink, blocking_lane, start, stop};
use crate::support::{CAPACITY, Event, Race, event};

const BURST: u64 = 200;
const INTERVAL: Duration = Duration::from_millis(1);

pub(crate) fn on_bus(events: u64) -> f64 {
    let (bus, mut race) = (start(blocking_lane().topic(&EVENTS)), Race::new(events));
    add_sink(&bus, &EVENTS, race.sink(), |event| event[0]);
    let publisher = bus.publisher(&EVENTS).unwrap();
    let cost = cpu_time_each(race, events, |event| publisher.publish_blocking(event).unwrap());
    stop(bus);
    cost
}

pub(crate) fn by_hand(events: u64) -> f64 {
    let (sender, receiver) = crossbeam_channel::bounded::<Event>(CAPACITY);
    let mut race = Race::new(events);
    let mut sink = race.sink();
    let consumer =
        thread::spawn(move || receiver.iter().for_each(|event| sink.see(event[0], &event)));
    let cost = cpu_time_each(race, events, move |event| sender.send(event).unwrap());
    consumer.join().unwrap();
    cost
}

fn cpu_time_each(race: Race, events: u64, publish: impl Fn(Event)) -> f64 {
    let (cpu, mut due) = (ProcessTime::now(), Instant::now());
    race.run(|| {
        for first in (0..events).step_by(BURST as usize) {
            due += INTERVAL;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            (first..events.min(first + BURST)).map(event).for_each(&publish);
        }
    });
    cpu.elapsed().as_nanos() as f64 / events as f64
}
