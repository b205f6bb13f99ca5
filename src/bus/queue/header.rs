//! What travels with an event.

use std::sync::Arc;

use crate::bus::epoch::Epoch;
use crate::bus::id::PublisherId;

use crate::bus::lineage::Lineage;
use crate::bus::promise::Promise;
use crate::channel::TotalWeight;

/// Where a queue keeps one topic's events and consumers. A consumer's own queue has only the
/// default, unless that is a component.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Address {
    topic: u32,
    column: u32,
}

impl Address {
    pub(crate) fn new(topic: usize, column: usize) -> Self {
        let narrow = |index| u32::try_from(index).expect("so many topics would not fit in memory");
        Self { topic: narrow(topic), column: narrow(column) }
    }

    #[inline]
    pub(crate) fn topic_index(self) -> usize {
        self.topic as usize
    }

    #[inline]
    pub(crate) fn column(self) -> usize {
        self.column as usize
    }
}

/// A topic numbers its consumers as they register, and never uses a number twice. So "the consumers
/// that it had then" are those below some number.
pub(crate) type ConsumerNumber = u64;

/// What every event has. It is whole words and `Copy`, so it can stay in registers on its way.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Metadata {
    address: Address,
    /// It is for the consumers below this number.
    audience: ConsumerNumber,
    epoch: Epoch,
    publisher: Option<PublisherId>,
    lineage: Lineage,
}

#[derive(Clone, Default)]
pub(crate) struct Header {
    metadata: Metadata,
    extras: Option<Arc<Extras>>,
}

/// What only some events have, out of line so that the others do not pay for it. An event's queues
/// share it.
pub(crate) struct Extras {
    promise: Option<Promise>,
    span: Option<tracing::Span>,
    weight: usize,
}

impl Extras {
    /// `None` if there are none.
    #[inline]
    pub(crate) fn new(
        promise: Option<Promise>,
        span: Option<tracing::Span>,
        weight: usize,
    ) -> Option<Arc<Self>> {
        (promise.is_some() || span.is_some() || weight > 0)
            .then(|| Arc::new(Self { promise, span, weight }))
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    pub(crate) fn promise(&self) -> Option<&Promise> {
        self.promise.as_ref()
    }

    /// The span in which the event was published, on a traced lane.
    pub(crate) fn span(&self) -> Option<&tracing::Span> {
        self.span.as_ref()
    }
}

impl Metadata {
    /// For an event that has not been accepted yet.
    #[inline]
    pub(crate) fn new(publisher: PublisherId, lineage: Lineage) -> Self {
        Self { publisher: Some(publisher), lineage, ..Self::default() }
    }

    #[inline]
    pub(crate) fn accepted(self, audience: ConsumerNumber, epoch: Epoch) -> Self {
        Self { audience, epoch, ..self }
    }

    /// For one queue.
    #[inline]
    pub(crate) fn at(self, address: Address) -> Self {
        Self { address, ..self }
    }

    #[inline]
    pub(crate) fn address(self) -> Address {
        self.address
    }

    #[inline]
    pub(crate) fn epoch(self) -> Epoch {
        self.epoch
    }

    #[inline]
    pub(crate) fn lineage(self) -> Lineage {
        self.lineage
    }

    #[inline]
    pub(crate) fn with_longer_chain(self) -> Self {
        Self { lineage: self.lineage.with_longer_chain(), ..self }
    }
}

impl Header {
    #[inline]
    pub(crate) fn new(metadata: Metadata, extras: Option<Arc<Extras>>) -> Self {
        Self { metadata, extras }
    }

    #[inline]
    pub(crate) fn metadata(&self) -> Metadata {
        self.metadata
    }

    /// Moves it to `epoch` if that is earlier.
    pub(crate) fn no_later_than(mut self, epoch: Epoch) -> Self {
        self.metadata.epoch = self.metadata.epoch.min(epoch);
        self
    }

    #[inline]
    pub(crate) fn address(&self) -> Address {
        self.metadata.address
    }

    #[inline]
    pub(crate) fn audience(&self) -> ConsumerNumber {
        self.metadata.audience
    }

    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.metadata.epoch
    }

    #[inline]
    pub(crate) fn publisher(&self) -> Option<PublisherId> {
        self.metadata.publisher
    }

    #[inline]
    pub(crate) fn lineage(&self) -> Lineage {
        self.metadata.lineage
    }

    #[inline]
    pub(crate) fn weight(&self) -> TotalWeight {
        self.extras().map_or(0, |extras| extras.weight as TotalWeight)
    }

    #[inline]
    pub(crate) fn extras(&self) -> Option<&Extras> {
        self.extras.as_deref()
    }

    #[inline]
    pub(crate) fn take_extras(&mut self) -> Option<Arc<Extras>> {
        self.extras.take()
    }
}
