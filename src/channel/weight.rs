//! A queue's bound on what its items weigh together.

/// A sum of weights, which cannot overflow.
pub(crate) type TotalWeight = u128;

#[derive(Clone, Copy)]
pub(crate) struct WeightBound {
    /// `usize::MAX` is no bound.
    max: usize,
    /// That of items which senders have reserved room for.
    reserved: TotalWeight,
    /// That of items which have gone in out of turn while the first sender in line has waited.
    overtaking: TotalWeight,
}

impl WeightBound {
    pub(super) fn new(max: usize) -> Self {
        Self { max, reserved: 0, overtaking: 0 }
    }

    pub(crate) fn max(&self) -> usize {
        self.max
    }

    #[inline]
    pub(super) fn is_set(&self) -> bool {
        self.max != usize::MAX
    }

    /// Whether an item may join others that weigh `waiting`. One that is heavier than the whole bound goes
    /// in when it would be alone.
    #[inline]
    pub(crate) fn admits(&self, waiting: TotalWeight, weight: usize) -> bool {
        let others = waiting + self.reserved;
        weight == 0
            || others == 0
            || !self.is_set()
            || others + weight as TotalWeight <= self.max as TotalWeight
    }

    /// As [`Self::admits`], for the first sender in line. While the queue is within its bound, that waits only
    /// for the items that were ahead of it, or a few light ones that keep coming back could shut it out for ever.
    pub(super) fn admits_in_turn(&self, waiting: TotalWeight, weight: usize) -> bool {
        let is_within = waiting <= self.max as TotalWeight;
        self.admits(
            if is_within { waiting.saturating_sub(self.overtaking) } else { waiting },
            weight,
        )
    }

    pub(super) fn note_overtaking(&mut self, weight: usize) {
        self.overtaking += weight as TotalWeight;
    }

    pub(super) fn has_been_overtaken(&self) -> bool {
        self.overtaking > 0
    }

    /// For when another sender is first in line.
    pub(super) fn forget_overtaking(&mut self) {
        self.overtaking = 0;
    }

    pub(super) fn reserve(&mut self, weight: usize) {
        self.reserved += weight as TotalWeight;
    }

    pub(super) fn release(&mut self, weight: usize) {
        self.reserved -= weight as TotalWeight;
    }
}
