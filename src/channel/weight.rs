//! A queue's bound on what its items weigh together.

/// A sum of weights, which cannot overflow.
pub(crate) type TotalWeight = u128;

#[derive(Clone, Copy)]
pub(crate) struct WeightBound {
    /// `usize::MAX` is no bound.
    max: usize,
    /// That of items which senders have reserved room for.
    reserved: TotalWeight,
}

impl WeightBound {
    pub(super) fn new(max: usize) -> Self {
        Self { max, reserved: 0 }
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

    pub(super) fn reserve(&mut self, weight: usize) {
        self.reserved += weight as TotalWeight;
    }

    pub(super) fn release(&mut self, weight: usize) {
        self.reserved -= weight as TotalWeight;
    }
}
