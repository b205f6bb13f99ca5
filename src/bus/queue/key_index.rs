//! Where in a queue the event with each coalescing key waits.

use std::mem;

use smallvec::SmallVec;

use super::envelopes::Position;
use crate::bus::key::{ByHash, Key};
use crate::channel::Wakeups;

/// An index this small is not swept.
const KEPT_KEYS: usize = 1024;

/// Those of the keys that have one hash.
type Entries = SmallVec<[(Key, Position); 1]>;

/// Workers leave it alone while they have events, so it also lists events that have left. Such an
/// entry is dropped when its key comes again, when they may make up half of the index, or when the
/// worker goes to sleep.
#[derive(Default)]
pub(crate) struct KeyIndex {
    entries: ByHash<Entries>,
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

    /// Takes `key`, and leaves in its place any that it has no more use for. `outdated` is what
    /// [`Self::find`] gave for the key.
    pub(crate) fn insert(
        &mut self,
        key: &mut Option<Key>,
        position: Position,
        outdated: Option<Position>,
    ) {
        let Some(new) = key.take() else { return };
        let entries = self.entries.entry(new.hash()).or_default();
        match entries.iter_mut().find(|entry| entry.1 < self.oldest || Some(entry.1) == outdated) {
            Some(spare) => *key = Some(mem::replace(spare, (new, position)).0),
            None => entries.push((new, position)),
        }
    }

    #[inline]
    pub(crate) fn note_oldest(&mut self, oldest: Position) {
        self.oldest = oldest;
    }

    pub(crate) fn is_due_for_sweep(&self) -> bool {
        self.entries.len() > KEPT_KEYS + 2 * self.swept_len
    }

    /// Removes the entries of events that have left, and gives their keys, to be dropped after the
    /// unlock.
    pub(crate) fn sweep(&mut self, is_waiting: impl Fn(Position) -> bool) -> Vec<Key> {
        let mut swept = Vec::new();
        self.entries.retain(|_, entries| {
            for (key, position) in mem::take(entries) {
                if is_waiting(position) { entries.push((key, position)) } else { swept.push(key) }
            }
            !entries.is_empty()
        });
        self.swept_len = self.entries.len();
        self.entries.shrink_to(2 * self.swept_len);
        swept
    }

    /// For a queue that is empty. A busy one keeps a small index, since the same keys tend to come again.
    pub(crate) fn trim(&mut self, is_idle: bool, wakeups: &mut Wakeups) {
        if self.entries.len() > if is_idle { 0 } else { KEPT_KEYS } {
            self.swept_len = 0;
            wakeups.discard_value(mem::take(&mut self.entries));
        }
    }
}
