//! How much a queue holds, and what it does when it is full.

use crate::channel::overflow::Overflow;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    capacity: usize,
    /// `usize::MAX` is no bound.
    max_weight: usize,
    overflow: Overflow,
}

/// Those that a user has given, in place of the defaults or of a lane's.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct GivenLimits {
    pub(crate) capacity: Option<usize>,
    pub(crate) max_weight: Option<usize>,
    pub(crate) overflow: Option<Overflow>,
}

impl Limits {
    pub(crate) const DEFAULT: Self =
        Self { capacity: 1024, max_weight: usize::MAX, overflow: Overflow::Wait };

    pub(crate) fn with(self, given: GivenLimits) -> Self {
        Self {
            capacity: given.capacity.unwrap_or(self.capacity),
            max_weight: given.max_weight.unwrap_or(self.max_weight),
            overflow: given.overflow.unwrap_or(self.overflow),
        }
    }

    /// For a queue that takes the topics of two lanes. It drops events only if both would, and it is
    /// bounded by weight if either is.
    pub(crate) fn combine(self, other: Self) -> Self {
        let bounds = [self.max_weight, other.max_weight].into_iter().filter(|&it| it != usize::MAX);
        Self {
            capacity: self.capacity.max(other.capacity),
            max_weight: bounds.max().unwrap_or(usize::MAX),
            overflow: if self.overflow == other.overflow { self.overflow } else { Overflow::Wait },
        }
    }

    pub(crate) fn capacity(self) -> usize {
        self.capacity
    }

    pub(crate) fn max_weight(self) -> usize {
        self.max_weight
    }

    pub(crate) fn overflow(self) -> Overflow {
        self.overflow
    }
}
