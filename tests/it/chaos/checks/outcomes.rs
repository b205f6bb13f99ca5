//! The ways in which a delivery may have ended, as far as the ledger can tell.
//!
//! Mostly there is one. There are more where nobody is told: of coalescing, of an ignored
//! publisher's events, and of failures that do not go to a hook.

use std::fmt;

use lanebus::FailureKind;
use lanebus::snapshot::Operation;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Outcomes(u8);

impl Outcomes {
    pub(super) const NONE: Self = Self(0);

    const HARMLESS: Self =
        Self::only(Operation::Success).or(Operation::Coalesced, true).or(Operation::Filtered, true);

    pub(super) const fn only(operation: Operation) -> Self {
        Self(1 << operation as u8)
    }

    pub(super) const fn or(self, operation: Operation, is_possible: bool) -> Self {
        Self(self.0 | (is_possible as u8) << operation as u8)
    }

    pub(super) fn contains(self, operation: Operation) -> bool {
        self.0 & Self::only(operation).0 != 0
    }

    pub(super) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub(super) fn harmless(self) -> Self {
        Self(self.0 & Self::HARMLESS.0)
    }

    /// Those that would be reported as `kind`.
    pub(super) fn reported_as(self, kind: FailureKind) -> Self {
        let operation = match kind {
            FailureKind::Error => Operation::Error,
            FailureKind::Panic => Operation::Panic,
            FailureKind::TimedOut => Operation::Timeout,
            FailureKind::Dropped => Operation::Dropped,
            FailureKind::Abandoned => Operation::Abandoned,
            _ => return Self::NONE,
        };
        Self(self.0 & Self::only(operation).0)
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Operation> {
        Operation::ALL.iter().copied().filter(move |&operation| self.contains(operation))
    }
}

impl fmt::Debug for Outcomes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// What the ledger allows a count to be.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Bounds {
    pub(super) least: usize,
    pub(super) most: usize,
}

impl Bounds {
    pub(super) fn exactly(count: usize) -> Self {
        Self { least: count, most: count }
    }

    pub(super) fn add_one(&mut self, is_certain: bool) {
        self.least += usize::from(is_certain);
        self.most += 1;
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self { least: self.least + other.least, most: self.most + other.most }
    }

    pub(super) fn allow(self, count: usize) -> bool {
        (self.least..=self.most).contains(&count)
    }
}
