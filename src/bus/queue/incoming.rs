//! The tail of a queue of events.

use super::column::Column;
use super::envelopes::Envelopes;
use super::key_index::KeyIndex;
use crate::channel::{Buffer, TotalWeight};

/// The newest events, and an index of the whole queue by coalescing key.
pub(crate) struct Incoming {
    envelopes: Envelopes,
    keys: KeyIndex,
}

impl Incoming {
    pub(crate) fn new(columns: &[Column]) -> Self {
        Self { envelopes: Envelopes::new(columns), keys: KeyIndex::default() }
    }

    pub(crate) fn envelopes(&self) -> &Envelopes {
        &self.envelopes
    }

    pub(crate) fn keys(&self) -> &KeyIndex {
        &self.keys
    }

    #[inline(always)]
    pub(crate) fn envelopes_mut(&mut self) -> &mut Envelopes {
        &mut self.envelopes
    }

    pub(crate) fn keys_mut(&mut self) -> &mut KeyIndex {
        &mut self.keys
    }

    pub(crate) fn parts(&mut self) -> (&mut Envelopes, &mut KeyIndex) {
        (&mut self.envelopes, &mut self.keys)
    }
}

impl Buffer for Incoming {
    #[inline]
    fn len(&self) -> usize {
        self.envelopes.len()
    }

    #[inline]
    fn weight(&self) -> TotalWeight {
        self.envelopes.weight()
    }
}
