//! Where publishers put a shelf's events until the queue absorbs them.

use std::any::Any;
use std::collections::VecDeque;
use std::mem::{self, MaybeUninit};

use super::envelope::Label;
use super::run_list::RunList;
use crate::bus::topic::Event;
use crate::channel::buffer;

/// Larger events span enough cache lines for the processor to fetch ahead by itself.
pub(super) const SMALL_EVENT: usize = 128;

pub(in crate::bus) struct Tray {
    /// A [`Pile`] of the shelf's type.
    events: Box<dyn Any + Send>,
    /// Events that came in on a pass have none until it is booked.
    pub(super) labels: RunList<Label>,
}

impl Tray {
    pub(super) fn new<T: Event>() -> Self {
        Self { events: Box::new(Pile::<T>::new()), labels: RunList::default() }
    }

    #[inline(always)]
    pub(super) fn events<T: Event>(&mut self) -> &mut Pile<T> {
        self.events.downcast_mut().expect("the topic's type was checked")
    }
}

// Written for each event, so it must not share a cache line with a worker's data.
#[repr(align(128))]
pub(super) struct Pile<T> {
    events: Vec<T>,
    /// The length at which to [claim](Self::claim_ahead) more slots.
    claim_at: usize,
}

impl<T> Pile<T> {
    /// How many slots are claimed from the worker's cache at a time.
    const AHEAD: usize = 32;

    /// Enough that a small burst on a quiet bus need not wait for the allocator.
    const FIRST_BYTES: usize = 1024;

    fn new() -> Self {
        let events = Vec::with_capacity(Self::FIRST_BYTES / size_of::<T>().max(1));
        Self { events, claim_at: Self::AHEAD }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, event: T) {
        self.events.push(event);
        if size_of::<T>() <= SMALL_EVENT && self.events.len() >= self.claim_at {
            self.claim_ahead();
        }
    }

    /// The next slots were last read on the worker's core, and an unlock waits for each write to
    /// fetch its slot from there. Writing to several at once lets those fetches overlap.
    #[inline(never)]
    fn claim_ahead(&mut self) {
        for slot in self.events.spare_capacity_mut().iter_mut().take(Self::AHEAD) {
            *slot = MaybeUninit::zeroed();
        }
        self.claim_at = self.events.len() + Self::AHEAD;
    }

    pub(super) fn get(&self, index: usize) -> &T {
        &self.events[index]
    }

    #[inline(always)]
    pub(super) fn remove_first(&mut self) -> T {
        // Spares a call to `memmove`, whose code is likely to be out of the cache.
        if self.events.len() <= 2 { self.events.swap_remove(0) } else { self.events.remove(0) }
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<T> {
        self.events.pop()
    }

    pub(super) fn extend(&mut self, events: impl Iterator<Item = T>) {
        self.events.extend(events);
    }

    /// If `line` is empty, the two just exchange buffers.
    #[inline]
    pub(super) fn empty_into(&mut self, line: &mut VecDeque<T>) {
        // On a quiet queue, claiming would only add to the latency.
        self.claim_at = if self.events.len() < Self::AHEAD { Self::AHEAD } else { 0 };
        let mut staged = VecDeque::from(mem::take(&mut self.events));
        if line.is_empty() {
            mem::swap(line, &mut staged);
        } else {
            line.append(&mut staged);
        }
        buffer::trim(&mut staged);
        self.events = staged.into();
    }
}
