//! A consumer's place on the bus.

use std::sync::Arc;

use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::event::Event;
use crate::bus::queue::call::LaneHandler;
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::topic::active::{ActiveTopic, Leaving};
use crate::error::Error;

#[derive(Clone)]
pub(super) struct Registration {
    consumer: Arc<ConsumerInfo>,
    topic: Arc<ActiveTopic>,
    queue: Arc<EventQueue>,
}

impl Registration {
    /// It has not joined yet.
    pub(super) fn new(
        consumer: ConsumerInfo,
        topic: Arc<ActiveTopic>,
        queue: Arc<EventQueue>,
    ) -> Self {
        Self { consumer: Arc::new(consumer), topic, queue }
    }

    pub(super) fn consumer(&self) -> &Arc<ConsumerInfo> {
        &self.consumer
    }

    pub(super) fn queue(&self) -> &Arc<EventQueue> {
        &self.queue
    }

    pub(super) fn join<T: Event>(&self, handler: Option<LaneHandler>) -> Result<(), Error> {
        self.topic.join::<T>(&self.consumer, &self.queue, handler)?;
        let (topic, consumer) = (self.topic.info(), self.consumer.name());
        tracing::debug!(lane = topic.lane(), topic = topic.name(), consumer, "consumer registered");
        Ok(())
    }

    pub(super) fn leave(&self, why: Leaving) {
        self.topic.leave(&self.consumer, &self.queue, why);
    }
}
