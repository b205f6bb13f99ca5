//! What an event descends from, as far as it takes to keep loops finite.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Lineage {
    source: Source,
    /// Whether it or an ancestor is a dead letter, and so is not to become one again.
    is_dead_letter: bool,
    /// How many publishes, its own and its ancestors', have gone far over a queue's capacity since one
    /// of them found room at once.
    chain: u16,
}

/// Who published the event or an ancestor. Each failure leads to a later one, so hooks cannot loop.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]

enum Source {
    #[default]
    Program,
    /// The failure hook of another bus. This bus's own has not heard of it yet.
    OtherHook,
    /// This bus's hook, or the second of two others.
    Hook,
}

impl Lineage {
    pub(crate) const ORDINARY: Self =
        Self { source: Source::Program, is_dead_letter: false, chain: 0 };

    /// For what a hook publishes when an event of this lineage has failed.
    pub(crate) fn through_hook(self, to_own_bus: bool) -> Self {
        let is_first = self.source == Source::Program && !to_own_bus;
        Self { source: if is_first { Source::OtherHook } else { Source::Hook }, chain: 0, ..self }
    }

    pub(crate) fn into_dead_letter(self) -> Self {
        Self { is_dead_letter: true, chain: 0, ..self }
    }

    /// For what descends from two events.
    pub(crate) fn merge(self, other: Self) -> Self {
        Self {
            source: self.source.max(other.source),
            is_dead_letter: self.is_dead_letter || other.is_dead_letter,
            chain: self.chain.max(other.chain),
        }
    }

    pub(crate) fn is_dead_letter(self) -> bool {
        self.is_dead_letter
    }

    /// For what a handler publishes while it has an event of this lineage.
    #[inline(always)]
    pub(crate) fn next(self, found_full: bool) -> Self {
        Self { chain: if found_full { self.chain } else { 0 }, ..self }
    }

    pub(crate) fn with_longer_chain(self) -> Self {
        Self { chain: self.chain.saturating_add(1), ..self }
    }

    pub(crate) fn chain(self) -> u16 {
        self.chain
    }

    pub(crate) fn is_reported_to_hook(self) -> bool {
        self.source != Source::Hook
    }

    /// If a hook's event could push out the program's, the hook would be called for that one too, and
    /// so on through the queue. The same goes for dead letters.
    pub(crate) fn may_evict(self, older: Self) -> bool {
        self.source <= older.source && self.is_dead_letter <= older.is_dead_letter
    }
}
