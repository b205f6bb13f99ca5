//! Where one topic's events go for some of its consumers.

use std::sync::Arc;

use super::event_queue::EventQueue;
use super::header::Address;

/// A queue, and the topic's address in it.
#[derive(Clone)]
pub(crate) struct Destination {
    queue: Arc<EventQueue>,
    address: Address,
}

impl Destination {
    pub(crate) fn new(queue: Arc<EventQueue>, address: Address) -> Self {
        Self { queue, address }
    }

    #[inline]
    pub(crate) fn queue(&self) -> &Arc<EventQueue> {
        &self.queue
    }

    #[inline]
    pub(crate) fn address(&self) -> Address {
        self.address
    }
}
