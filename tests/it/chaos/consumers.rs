//! Consumers coming and going, and the readers of streams and forwarding channels.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_core::Stream;
use lanebus::{Backoff, Bus, ConsumerBuilder, Error, ErrorKind, EventStream};

use super::behaviours::{self, Behaviour, stall};
use super::ledger::Seen;
use super::topology::{ConsumerId, Exit, Form, consumer_name, one_in};
use super::world::{Event, Waits, World, cancel_after, ordering_key, run_blocking, topic};

pub(super) fn join(world: &Arc<World>, bus: &Bus, consumer: ConsumerId) {
    let builder = configure(world, bus, consumer);
    let began = world.ledger.now();
    let result = register(world, builder, consumer);
    let joining = world.ledger.since(began);

    let mut notes = world.ledger.notes();
    notes.tenures[consumer].joining = joining;
    notes.tenures[consumer].was_refused = result.is_err();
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
    world.ledger.notes().tenures[consumer].leaving = world.ledger.since(began);
}

fn configure(world: &Arc<World>, bus: &Bus, consumer: ConsumerId) -> ConsumerBuilder<Event> {
    let plan = &world.topology.consumers[consumer];
    let mut builder =
        bus.consumer(&topic(plan.topic), consumer_name(consumer)).concurrency(plan.concurrency);
    if let Some(queue) = plan.own_queue {
        builder = builder.capacity(queue.capacity).overflow(queue.overflow);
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

fn register(
    world: &Arc<World>,
    builder: ConsumerBuilder<Event>,
    consumer: ConsumerId,
) -> Result<(), Error> {
    let plan = &world.topology.consumers[consumer];
    let behaviour = || Behaviour { world: Arc::clone(world), consumer };
    let reader = || Reader {
        world: Arc::clone(world),
        consumer,
        rng: world.dice(consumer as u32),
        taken: 0,
    };
    let blocking = |behaviour: Behaviour| {
        move |event: &Event| run_blocking(behaviour.call(event, Waits::Blocking))
    };
    let subscription = match plan.form {
        Form::Handle => builder.handle(blocking(behaviour()))?,
        Form::HandleParallel => builder.handle_parallel(blocking(behaviour()))?,
        Form::HandleWith => builder.handle_with(behaviour())?,
        Form::HandleAsync => {
            let behaviour = Arc::new(behaviour());
            builder.handle_async(move |event| {
                let behaviour = Arc::clone(&behaviour);
                async move { behaviour.call(&event, Waits::Awaiting).await }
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
