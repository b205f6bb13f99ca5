//! What an event descends from, as far as it takes to keep loops finite.

/// One integer, since every publish compares it with the last event's.
///
/// Its low bits are marks, which descendants inherit. Each failure that leads to an event adds one, so hooks
/// and dead letters cannot loop. The rest is the length of its *chain*: how many publishes, its own and its
/// ancestors', have gone far over a queue's capacity since one of them found room at once.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Lineage(u64);

/// A failure hook of any bus has published it or an ancestor.
const FROM_A_HOOK: u64 = 0b001;
/// That was this bus's hook, or the second of two others, so no hook is to hear of it again.
const UNREPORTED: u64 = 0b010;
const DEAD_LETTER: u64 = 0b100;
/// It descends from a batch whose events had different marks, and so may have marks that it did not earn.
const MIXED: u64 = 0b1000;
const MARKS: u64 = 0b1111;
const LINK: u64 = MARKS + 1;

impl Lineage {
    pub(crate) const ORDINARY: Self = Self(0);

    /// For what a hook publishes when an event of this lineage has failed.
    #[inline]
    pub(crate) fn through_hook(self, to_own_bus: bool) -> Self {
        let is_last = to_own_bus || self.0 & FROM_A_HOOK != 0;
        Self(self.marks() | FROM_A_HOOK | if is_last { UNREPORTED } else { 0 })
    }

    pub(crate) fn into_dead_letter(self) -> Self {
        Self(self.marks() | DEAD_LETTER)
    }

    /// For what a handler publishes while it has an event of this lineage.
    #[inline(always)]
    pub(crate) fn next(self, found_full: bool) -> Self {
        if found_full { self } else { Self(self.marks()) }
    }

    #[inline]
    pub(crate) fn with_longer_chain(self) -> Self {
        Self(self.0 + LINK)
    }

    /// For what descends from two events.
    pub(crate) fn merge(self, other: Self) -> Self {
        let mixed = if self.marks() == other.marks() { 0 } else { MIXED };
        Self(self.0.max(other.0) | self.marks() | other.marks() | mixed)
    }

    #[inline]
    pub(crate) fn is_mixed(self) -> bool {
        self.0 & MIXED != 0
    }

    pub(crate) fn chain(self) -> u64 {
        self.0 / LINK
    }

    #[inline]
    pub(crate) fn is_dead_letter(self) -> bool {
        self.0 & DEAD_LETTER != 0
    }

    #[inline]
    pub(crate) fn is_reported_to_hook(self) -> bool {
        self.0 & UNREPORTED == 0
    }

    /// If a hook's event could push out the program's, the hook would be called for that one too, and so on
    /// through the queue. The same goes for dead letters.
    #[inline]
    pub(crate) fn may_evict(self, older: Self) -> bool {
        self.marks() & !older.marks() & !MIXED == 0
    }

    #[inline(always)]
    fn marks(self) -> u64 {
        self.0 & MARKS
    }
}
