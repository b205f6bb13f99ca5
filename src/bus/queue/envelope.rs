//! One event on its own, outside a queue's buffers.

use std::ops::Range;

use super::header::{ConsumerNumber, Header};
use crate::bus::epoch::EpochGuard;
use crate::bus::event::AnyEvent;
use crate::unwind;

/// An event in a box, with its header: one that is replayed, waits for its key, or has been removed.
pub(crate) struct Envelope {
    /// Missing only from a copy that no hook will see, or whose clone panicked.
    event: Option<Box<AnyEvent>>,
    header: Header,
    /// It is not for the consumers below this number.
    first_recipient: ConsumerNumber,
    guard: Option<EpochGuard>,
}

impl Envelope {
    pub(crate) fn new(
        header: Header,
        event: Option<Box<AnyEvent>>,
        guard: Option<EpochGuard>,
    ) -> Self {
        Self { event, header, first_recipient: 0, guard }
    }

    /// Makes it an event for the newest of its audience alone.
    pub(crate) fn into_replay(self) -> Self {
        Self { first_recipient: self.header.audience() - 1, ..self }
    }

    pub(crate) fn header(&self) -> &Header {
        &self.header
    }

    pub(crate) fn event(&self) -> Option<&AnyEvent> {
        self.event.as_deref()
    }

    pub(crate) fn recipients(&self) -> Range<ConsumerNumber> {
        self.first_recipient..self.header.audience()
    }

    /// For an event that is still to be delivered.
    pub(crate) fn open(self) -> (Header, Box<AnyEvent>, Option<EpochGuard>) {
        (self.header, self.event.expect("it is no copy"), self.guard)
    }

    /// Drops all that it has, and contains any panic. The guard goes last, so that a flush covers this.
    #[inline]
    pub(crate) fn clear(&mut self) {
        unwind::discard(self.event.take());
        unwind::discard(self.header.take_extras());
        self.release_guard();
    }

    #[inline]
    pub(crate) fn release_guard(&mut self) {
        self.guard = None;
    }
}
