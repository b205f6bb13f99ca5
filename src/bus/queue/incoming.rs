//! The tail of a queue of events.

use std::sync::Arc;

use smallvec::SmallVec;

use super::column::Column;
use super::envelopes::{Envelopes, Position};
use super::header::{Address, Extras, Header, Metadata};
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::key::{ByHash, Key};
use crate::channel::Buffer;

/// The newest events, and an index of the whole queue by coalescing key.
///
/// Workers never touch the index, so it also lists events that have left. Those entries are dropped
/// when their key comes again, or when they make up most of it.
pub(crate) struct Incoming {
    envelopes: Envelopes,
    by_key: ByHash<SmallVec<[Position; 1]>>,
    /// No event before this is still waiting.
    oldest: Position,
}

impl Incoming {
    /// An index this small is kept, since the same keys tend to come again.
    const KEPT_KEYS: usize = 1024;

    pub(crate) fn new(columns: &[Column]) -> Self {
        Self {
            envelopes: Envelopes::new(columns),
            by_key: ByHash::default(),
            oldest: Position::FIRST,
        }
    }

    pub(crate) fn envelopes(&self) -> &Envelopes {
        &self.envelopes
    }

    pub(crate) fn envelopes_mut(&mut self) -> &mut Envelopes {
        &mut self.envelopes
    }

    #[inline(always)]
    pub(crate) fn push<T: 'static>(
        &mut self,
        metadata: Metadata,
        extras: Option<Arc<Extras>>,
        event: T,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) {
        if let Some(key) = extras.as_deref().and_then(Extras::key) {
            self.index_next(metadata.address(), key);
        }
        self.envelopes.push(metadata, extras, event, guard);
    }

    /// Lists the event that is about to be pushed.
    pub(crate) fn index_next(&mut self, topic: Address, key: &Key) {
        let listed = self.by_key.entry(key.hash()).or_default();
        listed.retain(|other| *other >= self.oldest);
        listed.push(self.envelopes.end(topic));
    }

    /// The positions at which an event with this key may be waiting.
    pub(crate) fn candidates(&self, key: &Key) -> impl Iterator<Item = Position> {
        let listed = self.by_key.get(&key.hash()).into_iter().flatten();
        listed.copied().filter(|&position| position >= self.oldest)
    }

    /// Drops a candidate whose event has left.
    pub(crate) fn unlist(&mut self, key: &Key, position: Position) {
        if let Some(listed) = self.by_key.get_mut(&key.hash()) {
            listed.retain(|other| *other != position);
        }
    }

    pub(crate) fn note_oldest(&mut self, oldest: Position) {
        self.oldest = oldest;
    }

    pub(crate) fn is_index_stale(&self, at_head: usize) -> bool {
        self.by_key.len() > Self::KEPT_KEYS + 2 * (at_head + self.envelopes.len())
    }

    /// Makes the index anew, from the events at the head and its own.
    pub(crate) fn reindex<'a>(&mut self, at_head: impl Iterator<Item = (Position, &'a Header)>) {
        if self.by_key.is_empty() {
            return;
        }
        self.by_key = ByHash::default();
        let mut list = |(position, header): (Position, &Header)| {
            header.key().inspect(|key| self.by_key.entry(key.hash()).or_default().push(position));
        };
        at_head.for_each(&mut list);
        self.envelopes.positions().for_each(list);
    }
}

impl Buffer for Incoming {
    #[inline]
    fn len(&self) -> usize {
        self.envelopes.len()
    }
}
