//! Components: each of whose topics behaves as a consumer of its own, and whose jobs publish.

use std::slice;
use std::sync::Arc;
use std::time::Duration;

use lanebus::{Backoff, Bus, Error, HandlerError, Subscription};

use super::behaviours::Behaviour;
use super::ledger::{Job, Time};
use super::publishing::Offer;
use super::topology::{ConsumerId, Form, Voice, consumer_name};
use super::world::{Event, Waits, World, topic};

struct Parts(Vec<Behaviour>);

pub(super) fn start(
    world: &Arc<World>,
    bus: &Bus,
    first: ConsumerId,
) -> Result<Subscription, Error> {
    let (topology, plan) = (&world.topology, &world.topology.consumers[first]);
    let parts =
        topology.parts_of(first).map(|consumer| Behaviour { world: Arc::clone(world), consumer });
    let queue = topology.queue_of(first);
    let mut builder = (bus.component(consumer_name(first), Parts(parts.collect())))
        .capacity(queue.capacity)
        .overflow(queue.overflow)
        .retry(plan.attempts, Backoff::exponential(Duration::from_micros(50)))
        .every(Duration::from_millis(1), Parts::job::<false>)
        .on_finish(Parts::job::<true>);
    if topology.parts_of(first).any(|id| topology.topics[topology.consumers[id].topic].is_weighed) {
        builder = builder.max_weight(queue.max_weight);
    }
    if let Some(limit) = plan.timeout {
        builder = builder.timeout(limit);
    }
    for (part, plan) in topology.parts_of(first).map(|id| &topology.consumers[id]).enumerate() {
        let topic = &topic(plan.topic);
        builder = match (part, matches!(plan.form, Form::Part { is_urgent: true, .. })) {
            (0, false) => builder.on(topic, Parts::call::<0>),
            (1, false) => builder.on(topic, Parts::call::<1>),
            (_, false) => builder.on(topic, Parts::call::<2>),
            (0, true) => builder.on_urgent(topic, Parts::call::<0>),
            (1, true) => builder.on_urgent(topic, Parts::call::<1>),
            (_, true) => builder.on_urgent(topic, Parts::call::<2>),
        };
    }
    builder.start()
}

impl Parts {
    async fn call<const PART: usize>(&mut self, event: &Event) -> Result<(), HandlerError> {
        self.0[PART].call(slice::from_ref(event), Waits::Awaiting).await
    }

    async fn job<const IS_FINISH: bool>(&mut self) -> Result<(), HandlerError> {
        let Behaviour { world, consumer } = &self.0[0];
        let job = RunningJob {
            world,
            component: *consumer,
            is_finish: IS_FINISH,
            began: world.ledger.now(),
        };
        for part in world.topology.parts_of(*consumer).filter(|_| IS_FINISH) {
            world.ledger.notes().tenures[part].finished.get_or_insert(job.began);
        }
        if let Some(topic) = world.topology.consumers[*consumer].publishes_to {
            let offer =
                Offer { topic, voice: Voice::Handlers, cause: None, is_hooks: false, hops: 1 };
            offer.make(world, Waits::Awaiting, &mut world.dice(job.began)).await;
        }
        Ok(())
    }
}

/// Writes itself in the ledger however the job ends.
struct RunningJob<'a> {
    world: &'a World,
    component: ConsumerId,
    is_finish: bool,
    began: Time,
}

impl Drop for RunningJob<'_> {
    fn drop(&mut self) {
        let Self { world, component, is_finish, began } = *self;
        let span = world.ledger.since(began);
        world.ledger.notes().jobs.push(Job { component, is_finish, span });
    }
}
