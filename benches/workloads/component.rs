//! One state that takes three types of event, which one task publishes in random order.

use lanebus::{HandlerError, Topic};
use tokio::sync::mpsc;

use crate::harness::{Typed, concurrent_lane, nanos, shuffled, start_on, stop};
use crate::support::{CAPACITY, Race, Sink, runtime};

const KINDS: u8 = 3;

/// A sink for each type.
struct State([Sink; KINDS as usize]);

impl State {
    fn new(race: &mut Race) -> Self {
        Self(std::array::from_fn(|_| race.sink()))
    }

    async fn on<const KIND: u8>(&mut self, event: &Typed<KIND>) -> Result<(), HandlerError> {
        self.0[usize::from(KIND)].see(event.0[0], event);
        Ok(())
    }
}

pub(crate) fn on_bus(events: u64) -> f64 {
    const A: Topic<Typed<0>> = Topic::new("a");
    const B: Topic<Typed<1>> = Topic::new("b");
    const C: Topic<Typed<2>> = Topic::new("c");

    let each = events / u64::from(KINDS);
    let (runtime, mixed, mut race) = (runtime(), shuffled(KINDS, each), Race::new(each));
    let bus = start_on(&runtime, concurrent_lane().topic(&A).topic(&B).topic(&C));
    bus.component("sink", State::new(&mut race))
        .on(&A, State::on)
        .on(&B, State::on)
        .on(&C, State::on)
        .start()
        .unwrap();
    let (a, b) = (bus.publisher(&A).unwrap(), bus.publisher(&B).unwrap());
    let c = bus.publisher(&C).unwrap();
    let publish = async move {
        for (kind, event) in mixed {
            match kind {
                0 => a.publish(Typed(event)).await.unwrap(),
                1 => b.publish(Typed(event)).await.unwrap(),
                _ => c.publish(Typed(event)).await.unwrap(),
            }
        }
    };
    let rate = race.run(|| drop(runtime.spawn(publish)));
    stop(bus);
    nanos(rate * f64::from(KINDS))
}

/// It has three queues' room to the component's one, and keeps no order across the types.
pub(crate) fn by_hand(events: u64) -> f64 {
    let each = events / u64::from(KINDS);
    let (runtime, mixed, mut race) = (runtime(), shuffled(KINDS, each), Race::new(each));
    let (a, mut from_a) = mpsc::channel::<Typed<0>>(CAPACITY);
    let (b, mut from_b) = mpsc::channel::<Typed<1>>(CAPACITY);
    let (c, mut from_c) = mpsc::channel::<Typed<2>>(CAPACITY);
    let mut state = State::new(&mut race);
    runtime.spawn(async move {
        loop {
            tokio::select! {
                // Saves a random number. No channel starves, since a full one stops the publisher.
                biased;
                Some(event) = from_a.recv() => state.on(&event).await.unwrap(),
                Some(event) = from_b.recv() => state.on(&event).await.unwrap(),
                Some(event) = from_c.recv() => state.on(&event).await.unwrap(),
                else => break,
            }
        }
    });
    let send = async move {
        for (kind, event) in mixed {
            match kind {
                0 => a.send(Typed(event)).await.unwrap(),
                1 => b.send(Typed(event)).await.unwrap(),
                _ => c.send(Typed(event)).await.unwrap(),
            }
        }
    };
    nanos(race.run(|| drop(runtime.spawn(send))) * f64::from(KINDS))
}
