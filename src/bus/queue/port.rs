//! One topic's part of an inlet.

use std::any::Any;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::envelope::SeatNumber;
use crate::bus::caller::{Caller, Handling};
use crate::bus::id::{ConsumerId, PublisherId};
use crate::bus::parts::TopicInfo;
use crate::bus::topic::Event;

// Written for each event, so it must not share a cache line with a worker's data.
#[repr(align(128))]
pub(super) struct Port {
    pub(super) topic: Arc<TopicInfo>,
    pub(super) accepted: u64,
    pub(super) unconsumed: u64,
    pub(super) next_seat: SeatNumber,
    pub(super) consumer_names: HashSet<String>,
    /// The consumers whose handlers have published here.
    pub(super) publishing_consumers: BTreeSet<ConsumerId>,
    pub(super) waiting: WaitMeter,
    pub(super) retained: Option<Retained>,
}

/// A topic's last event.
pub(super) struct Retained {
    event: Box<dyn Any + Send>,
    publisher: PublisherId,
}

impl Retained {
    pub(super) fn new<T: Event>(event: T, publisher: PublisherId) -> Self {
        let event = Box::new(event);
        Self { event, publisher }
    }

    pub(super) fn copy<T: Event>(&self) -> (T, PublisherId) {
        let event: &T = self.event.downcast_ref().expect("the topic's type was checked");
        (event.clone(), self.publisher)
    }
}

impl Port {
    pub(super) fn new(topic: Arc<TopicInfo>) -> Self {
        Self {
            topic,
            accepted: 0,
            unconsumed: 0,
            next_seat: 0,
            consumer_names: HashSet::new(),
            publishing_consumers: BTreeSet::new(),
            waiting: WaitMeter::default(),
            retained: None,
        }
    }

    #[inline]
    pub(super) fn has_consumers(&self) -> bool {
        !self.consumer_names.is_empty()
    }

    #[inline]
    pub(super) fn count_accepted(&mut self, caller: Caller, events: usize) {
        self.accepted += events as u64;
        if let Caller::Handler(Handling { consumer: Some(consumer), .. }) = caller {
            self.publishing_consumers.insert(consumer);
        }
    }
}

/// Adds up the time that publishers have waited, unfinished waits included.
#[derive(Clone, Copy, Default)]
pub(super) struct WaitMeter {
    pub(super) publishers: usize,
    earlier_nanos: u128,
    changed_nanos: u64,
}

impl WaitMeter {
    pub(super) fn start(&mut self, now_nanos: u64) {
        self.advance(now_nanos);
        self.publishers += 1;
    }

    pub(super) fn stop(&mut self, now_nanos: u64) {
        self.advance(now_nanos);
        self.publishers -= 1;
    }

    pub(super) fn total(mut self, now_nanos: u64) -> Duration {
        self.advance(now_nanos);
        Duration::from_nanos_u128(self.earlier_nanos)
    }

    fn advance(&mut self, now_nanos: u64) {
        let passed = now_nanos.saturating_sub(self.changed_nanos);
        self.earlier_nanos += u128::from(passed) * self.publishers as u128;
        self.changed_nanos += passed;
    }
}
