//! Where an event comes from.

/// One word, so that it costs a header no padding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Lineage(u64);

impl Lineage {
    pub(crate) const ORDINARY: Self = Self(0);
    pub(crate) const HOOK: Self = Self(1);

    pub(crate) fn is_from_hook(self) -> bool {
        self == Self::HOOK
    }
}
