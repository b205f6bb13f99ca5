//! A consumer's place on the bus.

use std::sync::Arc;

use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::event::Event;
use crate::bus::queue::call::LaneHandler;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::topic::active::{ActiveTopic, Leaving};
use crate::channel::Wakeups;
use crate::error::Error;

#[derive(Clone)]
pub(super) struct Registration {
    consumer: Arc<ConsumerInfo>,
    topic: Arc<ActiveTopic>,
    destination: Destination,
}

impl Registration {
    /// It has not joined yet.
    pub(super) fn new(
        consumer: ConsumerInfo,
        topic: Arc<ActiveTopic>,
        destination: Destination,
    ) -> Self {
        Self { consumer: Arc::new(consumer), topic, destination }
    }

    pub(super) fn consumer(&self) -> &Arc<ConsumerInfo> {
        &self.consumer
    }

    pub(super) fn queue(&self) -> &Arc<EventQueue> {
        self.destination.queue()
    }

    pub(super) fn topic(&self) -> &Arc<ActiveTopic> {
        &self.topic
    }

    pub(super) fn set_paused(&self, is_paused: bool, wakeups: &mut Wakeups) {
        self.queue().set_paused(
            (self.destination.address(), self.consumer.id()),
            is_paused,
            wakeups,
        );
    }

    pub(super) fn join<T: Event>(&self, handler: Option<LaneHandler>) -> Result<(), Error> {
        self.join_quietly::<T>(handler).inspect(|()| self.log_join())
    }

    /// For a caller that holds a lock, under which no log's subscriber may run.
    pub(super) fn join_quietly<T: Event>(&self, handler: Option<LaneHandler>) -> Result<(), Error> {
        self.topic.join::<T>(&self.consumer, &self.destination, handler)
    }

    pub(super) fn log_join(&self) {
        let (topic, consumer) = (self.topic.info(), self.consumer.name());
        tracing::debug!(lane = topic.lane(), topic = topic.name(), consumer, "consumer registered");
    }

    pub(super) fn leave(&self, why: Leaving) {
        self.topic.leave(&self.consumer, &self.destination, why);
    }
}
