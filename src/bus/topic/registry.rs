//! The consumers that a topic knows of: those that read it, and those that publish to it.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, Weak};

use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::id::ConsumerId;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::queue::header::{Address, ConsumerNumber};
use crate::bus::snapshot::BusState;
use crate::error::{Error, ErrorKind};

#[derive(Default)]
pub(crate) struct Registry {
    next_number: ConsumerNumber,
    names: HashSet<String>,
    /// The queues of cancelled consumers, whose last calls may still be running.
    departed: Vec<(Weak<EventQueue>, Address)>,
    /// The consumers whose handlers have published here.
    publishers: BTreeSet<ConsumerId>,
    /// Spares a lookup there.
    last_publisher: Option<ConsumerId>,
    /// The components that have said that they will.
    declared_publishers: BTreeSet<ConsumerId>,
    /// The consumers whose dead letters come here.
    dead_letter_senders: BTreeSet<ConsumerId>,
}

impl Registry {
    /// Every consumer so far has a lower one.
    #[inline]
    pub(crate) fn next_number(&self) -> ConsumerNumber {
        self.next_number
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub(crate) fn check_may_join(
        &self,
        consumer: &ConsumerInfo,
        stage: BusState,
    ) -> Result<(), Error> {
        let (name, topic) = (consumer.name(), consumer.topic().name());
        if stage != BusState::Running {
            let message = format!(
                "consumer {name:?} cannot join topic {topic:?}: the bus has been shut down; \
                 register consumers before shutdown"
            );
            return Err(Error::new(ErrorKind::Closed, message));
        }
        if self.names.contains(name) {
            let message = format!(
                "topic {topic:?} already has a consumer named {name:?}; \
                 choose another name, or cancel that consumer first"
            );
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        Ok(())
    }

    /// Gives it the next number.
    pub(crate) fn add(&mut self, consumer: &ConsumerInfo) {
        self.next_number += 1;
        self.names.insert(consumer.name().to_owned());
    }

    pub(crate) fn remove(&mut self, consumer: &ConsumerInfo, destination: &Destination) {
        let queue = destination.queue();
        self.names.remove(consumer.name());
        if !queue.is_shared_by_lane() {
            self.departed.retain(|(queue, _)| queue.strong_count() > 0);
            self.departed.push((Arc::downgrade(queue), destination.address()));
        }
    }

    pub(crate) fn departed(&self) -> impl Iterator<Item = Destination> {
        self.departed.iter().filter_map(|(queue, at)| Some(Destination::new(queue.upgrade()?, *at)))
    }

    #[inline]
    pub(crate) fn note_publisher(&mut self, consumer: ConsumerId) {
        if self.last_publisher.replace(consumer) != Some(consumer) {
            self.publishers.insert(consumer);
        }
    }

    pub(crate) fn declare_publisher(&mut self, consumer: ConsumerId) {
        self.declared_publishers.insert(consumer);
    }

    pub(crate) fn forget_publisher(&mut self, consumer: ConsumerId) {
        self.publishers.remove(&consumer);
        self.declared_publishers.remove(&consumer);
        self.dead_letter_senders.remove(&consumer);
    }

    pub(crate) fn add_dead_letter_sender(&mut self, consumer: ConsumerId) {
        self.dead_letter_senders.insert(consumer);
    }

    pub(crate) fn dead_letter_senders(&self) -> Vec<ConsumerId> {
        self.dead_letter_senders.iter().copied().collect()
    }

    pub(crate) fn seen_or_declared_publishers(&self) -> Vec<ConsumerId> {
        self.publishers.union(&self.declared_publishers).copied().collect()
    }

    pub(crate) fn publishers(&self) -> Vec<ConsumerId> {
        self.publishers.iter().copied().collect()
    }
}
