//! Where publishers put a topic's events until the queue absorbs them.

use std::collections::VecDeque;
use std::mem::{self, MaybeUninit};

use super::envelope::Envelope;
use crate::channel::buffer;

// Written for each event, so it must not share a cache line with a worker's data.
#[repr(align(128))]
pub(super) struct Tray<T>(Vec<Envelope<T>>);

impl<T> Tray<T> {
    /// How many slots are claimed from the worker's cache at a time.
    const AHEAD: usize = 16;

    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, envelope: Envelope<T>) {
        self.0.push(envelope);
        if size_of::<Envelope<T>>() <= 128 && self.0.len().is_multiple_of(Self::AHEAD) {
            self.claim_ahead();
        }
    }

    /// The next slots were last read on the worker's core, and an unlock waits for each write to
    /// fetch its slot from there. Writing to several at once lets those fetches overlap.
    #[inline(never)]
    fn claim_ahead(&mut self) {
        for slot in self.0.spare_capacity_mut().iter_mut().take(Self::AHEAD) {
            *slot = MaybeUninit::zeroed();
        }
    }

    pub(super) fn pop(&mut self) -> Option<Envelope<T>> {
        self.0.pop()
    }

    pub(super) fn extend(&mut self, envelopes: impl Iterator<Item = Envelope<T>>) {
        self.0.extend(envelopes);
    }

    /// If `line` is empty, the two just exchange buffers.
    pub(super) fn empty_into(&mut self, line: &mut VecDeque<Envelope<T>>) {
        if self.0.is_empty() {
            return;
        }
        let mut staged = VecDeque::from(mem::take(&mut self.0));
        if line.is_empty() {
            mem::swap(line, &mut staged);
        } else {
            line.append(&mut staged);
        }
        buffer::trim(&mut staged);
        self.0 = staged.into();
    }
}
