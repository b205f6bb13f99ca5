//! Consumers coming and going, and the readers of streams and forwarding channels.

use std::future::poll_fn;
use std::pin::Pin;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use futures_core::Stream;
use lanebus::{
    Backoff, BatchBuilder, Bus, ConsumerBuilder, Error, ErrorKind, EventStream, Subscription,
};

use super::behaviours::{self, Behaviour, stall};
use super::components;
use super::ledger::{NEVER, Seen, Time};
use super::topology::{ConsumerId, Exit, Form, consumer_name, one_in};
use super::world::{
    Event, Waits, World, cancel_after, dead_letters_of, ordering_key, run_blocking, topic,
};

pub(super) fn join(world: &Arc<World>, bus: &Bus, consumer: ConsumerId) {
    let began = world.ledger.now();
    let result = register(world, bus, consumer);
    let joining = world.ledger.since(began);

    let mut notes = world.ledger.notes();
    for part in world.topology.parts_of(consumer) {
        notes.tenures[part].joining = joining;
        notes.tenures[part].was_refused = result.is_err();
    }
    if let Err(error) = result
        && error.kind() != ErrorKind::Closed
    {
        notes.complaints.push(error.to_string());
    }
}

/// Does nothing if the consumer has no subscription at this moment.
pub(super) async fn cancel(world: &World, consumer: ConsumerId, waits: Waits) {
    let Some(subscription) = world.seats[consumer].subscription.lock().take() else {
        return;
    };
    let began = world.ledger.now();
    match waits {
        Waits::Blocking => subscription.cancel_blocking(),
        Waits::Awaiting => subscription.cancel().await,
    }
    let leaving = world.ledger.since(began);
    world
        .topology
        .parts_of(consumer)
        .for_each(|part| world.ledger.notes().tenures[part].leaving = leaving);
}

/// Pauses the consumer for good, and is false if it has no subscription or someone else is pausing it.
pub(super) fn pause(world: &World, consumer: ConsumerId) -> bool {
    let seat = &world.seats[consumer];
    let subscription = seat.subscription.lock();
    let Some(subscription) = subscription.as_ref().filter(|_| !seat.has_pauser.swap(true, Relaxed))
    else {
        return false;
    };
    note_paused_until(world, consumer, NEVER);
    subscription.pause();
    true
}

pub(super) async fn pause_for_a_moment(world: Arc<World>, consumer: ConsumerId) {
    if !pause(&world, consumer) {
        return;
    }
    let began = world.ledger.now();
    stall(Waits::Awaiting, &mut world.dice(began)).await;
    let (seat, paused) = (&world.seats[consumer], world.ledger.since(began));
    world.ledger.notes().pauses.push((consumer, paused));
    if let Some(subscription) = &*seat.subscription.lock() {
        subscription.resume();
        note_paused_until(&world, consumer, world.ledger.now());
        seat.has_pauser.store(false, Relaxed);
    }
}

fn note_paused_until(world: &World, consumer: ConsumerId, time: Time) {
    world
        .topology
        .parts_of(consumer)
        .for_each(|part| world.ledger.notes().tenures[part].paused_until = time);
}

/// Notes the consumer's dead letters until the bus stops.
pub(super) fn read_dead_letters(world: &Arc<World>, bus: &Bus, consumer: ConsumerId) {
    let mut letters = bus.consumer(&dead_letters_of(consumer), "reader").stream().unwrap();
    let ledger = Arc::clone(&world.ledger);
    world.spawn(async move {
        while let Some(letter) = letters.recv().await {
            ledger.notes().dead_letters.push((consumer, letter.id));
        }
    });
}

fn configure(world: &Arc<World>, bus: &Bus, consumer: ConsumerId) -> ConsumerBuilder<Event> {
    let plan = &world.topology.consumers[consumer];
    let mut builder =
        bus.consumer(&topic(plan.topic), consumer_name(consumer)).concurrency(plan.concurrency);
    if let Some(queue) = plan.own_queue {
        builder = builder.capacity(queue.capacity).overflow(queue.overflow);
        if world.topology.topics[plan.topic].is_weighed {
            builder = builder.max_weight(queue.max_weight);
        }
    }
    if plan.has_dead_letters {
        builder = builder.dead_letters(&dead_letters_of(consumer));
    }
    if plan.ordered {
        builder = builder.ordered_by(|event| ordering_key(event.id));
    }
    if plan.attempts > 1 {
        builder = builder.retry(plan.attempts, Backoff::exponential(Duration::from_micros(50)));
    }
    if let Some(limit) = plan.timeout {
        builder = builder.timeout(limit);
    }
    if let Some(voice) = plan.ignores {
        builder = builder.ignore_from(world.publisher(plan.topic, voice));
    }
    if plan.filters {
        let world = Arc::clone(world);
        builder = builder.filter(move |event| behaviours::filter(&world, consumer, event));
    }
    builder
}

fn register(world: &Arc<World>, bus: &Bus, consumer: ConsumerId) -> Result<(), Error> {
    let plan = &world.topology.consumers[consumer];
    let behaviour = || Behaviour { world: Arc::clone(world), consumer };
    let reader = || Reader {
        world: Arc::clone(world),
        consumer,
        rng: world.dice(consumer as u32),
        taken: 0,
    };
    let blocking = |behaviour: Behaviour| {
        move |event: &Event| run_blocking(behaviour.call(slice::from_ref(event), Waits::Blocking))
    };
    let builder = configure(world, bus, consumer);
    let subscription = match plan.form {
        Form::Part { .. } => components::start(world, bus, consumer)?,
        form if let Some((events, wait)) = plan.batch => {
            register_batches(builder.batch(events, wait), form, behaviour())?
        }
        Form::Handle => builder.handle(blocking(behaviour()))?,
        Form::HandleParallel => builder.handle_parallel(blocking(behaviour()))?,
        Form::HandleWith => builder.handle_with(behaviour())?,
        Form::HandleAsync => {
            let behaviour = Arc::new(behaviour());
            builder.handle_async(move |event| {
                let behaviour = Arc::clone(&behaviour);
                async move { behaviour.call(&[event], Waits::Awaiting).await }
            })?
        }
        Form::ForwardTo => {
            // A receiver that quits must have no buffer, or it would lose events on its own.
            let quits = matches!(plan.exit, Exit::QuitsAfter(_));
            let buffer = if quits { 0 } else { consumer % 3 * 64 };
            let (sender, receiver) = crossbeam_channel::bounded(buffer);
            let reader = reader();
            world.spawn_thread(move || reader.read_channel(receiver));
            builder.forward_to(sender)?
        }
        Form::Stream => {
            let (stream, reader) = (builder.stream()?, reader());
            if consumer.is_multiple_of(2) {
                world.spawn(reader.read_stream(stream, Waits::Awaiting));
            } else {
                world.spawn_thread(|| run_blocking(reader.read_stream(stream, Waits::Blocking)));
            }
            return Ok(());
        }
    };
    *world.seats[consumer].subscription.lock() = Some(subscription);
    Ok(())
}

fn register_batches(
    builder: BatchBuilder<Event>,
    form: Form,
    behaviour: Behaviour,
) -> Result<Subscription, Error> {
    match form {
        Form::Handle => {
            builder.handle(move |events| run_blocking(behaviour.call(events, Waits::Blocking)))
        }
        Form::HandleWith => builder.handle_with(behaviour),
        _ => {
            let behaviour = Arc::new(behaviour);
            builder.handle_async(move |events| {
                let behaviour = Arc::clone(&behaviour);
                async move { behaviour.call(&events, Waits::Awaiting).await }
            })
        }
    }
}

struct Reader {
    world: Arc<World>,
    consumer: ConsumerId,
    rng: Rng,
    taken: usize,
}

impl Reader {
    fn read_channel(mut self, receiver: crossbeam_channel::Receiver<Event>) {
        for event in &receiver {
            if run_blocking(self.has_had_enough_after(event, Waits::Blocking)) {
                break;
            }
        }
    }

    async fn read_stream(mut self, mut stream: EventStream<Event>, waits: Waits) {
        while let Some(event) = self.next(&mut stream, waits).await {
            if self.has_had_enough_after(event, waits).await {
                drop(stream);
                let ledger = &self.world.ledger;
                ledger.notes().tenures[self.consumer].leaving.ended = ledger.now();
                return;
            }
        }
    }

    /// Often begins with a read that may give up, which must take nothing.
    async fn next(&mut self, stream: &mut EventStream<Event>, waits: Waits) -> Option<Event> {
        let early = match (self.rng.u8(..6), waits) {
            (0, _) => stream.try_recv().ok(),
            (1, Waits::Blocking) => stream.recv_blocking_timeout(Duration::from_micros(20)).ok(),
            (1, Waits::Awaiting) => cancel_after(2, stream.recv()).await.flatten(),
            (2, Waits::Awaiting) => {
                let next = poll_fn(|cx| Pin::new(&mut *stream).poll_next(cx));
                cancel_after(2, next).await.flatten()
            }
            _ => None,
        };
        match (early, waits) {
            (Some(event), _) => Some(event),
            (None, Waits::Blocking) => stream.recv_blocking(),
            (None, Waits::Awaiting) => stream.recv().await,
        }
    }

    async fn has_had_enough_after(&mut self, event: Event, waits: Waits) -> bool {
        let World { ledger, topology, .. } = &*self.world;
        let plan = &topology.consumers[self.consumer];
        ledger.saw(self.consumer, event.id, Seen::Read);
        if one_in(&mut self.rng, plan.mishap_odds * 8) {
            stall(waits, &mut self.rng).await;
        }
        self.taken += 1;
        let quits = plan.exit == Exit::QuitsAfter(self.taken);
        if quits {
            ledger.notes().tenures[self.consumer].leaving.began = ledger.now();
        }
        quits
    }
}
