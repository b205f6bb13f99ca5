//! One topic's part of an inlet.

use std::any::Any;
use std::collections::{BTreeSet, HashSet};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::Address;
use super::envelope::SeatNumber;
use crate::bus::caller::{Caller, Handling};
use crate::bus::id::{ConsumerId, PublisherId};
use crate::bus::parts::TopicInfo;
use crate::bus::topic::Event;

pub(super) struct Port {
    pub(super) topic: Arc<TopicInfo>,
    pub(super) address: Address,
    pub(super) accepted: u64,
    pub(super) unconsumed: u64,
    pub(super) next_seat: SeatNumber,
    /// Some consumer, now or once, ignores a publisher.
    pub(super) tells_publishers_apart: bool,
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
    pub(super) fn copy<T: Event>(&self) -> (T, PublisherId) {
        let event: &T = self.event.downcast_ref().expect("the topic's type was checked");
        (event.clone(), self.publisher)
    }
}

impl Port {
    pub(super) fn new(topic: Arc<TopicInfo>, address: Address) -> Self {
        Self {
            topic,
            address,
            accepted: 0,
            unconsumed: 0,
            next_seat: 0,
            tells_publishers_apart: false,
            consumer_names: HashSet::new(),
            publishing_consumers: BTreeSet::new(),
            waiting: WaitMeter::default(),
            retained: None,
        }
    }

    /// Gives the event that was retained until now.
    pub(super) fn retain<T: Event>(&mut self, event: T, publisher: PublisherId) -> Option<T> {
        let Some(retained) = &mut self.retained else {
            self.retained = Some(Retained { event: Box::new(event), publisher });
            return None;
        };
        retained.publisher = publisher;
        let kept = retained.event.downcast_mut().expect("the topic's type was checked");
        Some(mem::replace(kept, event))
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

    /// For a wait that is over, and was too short to be worth a start and a stop.
    pub(super) fn add(&mut self, time: Duration) {
        self.earlier_nanos += time.as_nanos();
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
