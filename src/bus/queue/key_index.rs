//! Where in a queue the event with each coalescing key waits.

use std::mem;
use std::sync::Arc;

use smallvec::SmallVec;

use super::envelopes::Position;
use crate::bus::key::{ByHash, Key};
use crate::channel::Wakeups;

/// An index this small is kept, since the same keys tend to come again.
const KEPT_KEYS: usize = 1024;

/// Workers leave it alone while they have events, so it also lists events that have left. Such an
/// entry is dropped when its key comes again, or when they may make up half of the index.
#[derive(Default)]
pub(crate) struct KeyIndex {
    entries: ByHash<SmallVec<[(Key, Position); 1]>>,
    /// No event before this is still waiting.
    oldest: Position,
    /// The size that the last sweep left.
    swept_len: usize,
}

impl KeyIndex {
    /// Where an event with this key was put, unless it is known to have left.
    pub(crate) fn find(&self, key: &Key) -> Option<Position> {
        let mut entries = self.entries.get(&key.hash())?.iter();
        let found = entries.find(|(other, position)| *position >= self.oldest && other.equals(key));
        found.map(|&(_, position)| position)
    }

    /// `outdated` is what [`Self::find`] gave for the key.
    pub(crate) fn insert(
        &mut self,
        key: Key,
        position: Position,
        outdated: Option<Position>,
        wakeups: &mut Wakeups,
    ) {
        let entries = self.entries.entry(key.hash()).or_default();
        match entries.iter_mut().find(|entry| entry.1 < self.oldest || Some(entry.1) == outdated) {
            Some(spare) => mem::replace(spare, (key, position)).0.discard(wakeups),
            None => entries.push((key, position)),
        }
    }

    pub(crate) fn note_oldest(&mut self, oldest: Position) {
        self.oldest = oldest;
    }

    pub(crate) fn is_due_for_sweep(&self) -> bool {
        self.entries.len() > KEPT_KEYS + 2 * self.swept_len
    }

    /// Removes the entries of events that have left, and gives them to be dropped after the unlock.
    pub(crate) fn sweep(&mut self, is_waiting: impl Fn(Position) -> bool) -> Arc<dyn Send + Sync> {
        let has_left = |_: &_, entries: &mut SmallVec<[(Key, Position); 1]>| {
            !entries.iter().any(|&(_, position)| is_waiting(position))
        };
        let swept: Vec<_> = self.entries.extract_if(has_left).collect();
        self.swept_len = self.entries.len();
        self.entries.shrink_to(2 * self.swept_len);
        Arc::new(swept)
    }

    /// For a queue that is empty. It gives memory back after a burst, and all of it in the end.
    pub(crate) fn trim(&mut self, is_closed: bool, wakeups: &mut Wakeups) {
        if self.entries.len() > if is_closed { 0 } else { KEPT_KEYS } {
            wakeups.discard_shared(self.sweep(|_| false));
        }
    }
}
