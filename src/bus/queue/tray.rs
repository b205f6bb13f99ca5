//! Where publishers put a topic's events until the queue absorbs them.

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
    /// A [`Pile`] of the topic's type.
    events: Box<dyn Any + Send>,
    /// Events that came in on a pass have none until it is booked.
    pub(super) labels: RunList<Label>,
}

impl Tray {
    pub(super) fn new<T: Event>() -> Self {
        Self { events: Box::new(Pile::<T>(Vec::new())), labels: RunList::default() }
    }

    #[inline(always)]
    pub(super) fn events<T: Event>(&mut self) -> &mut Pile<T> {
        self.events.downcast_mut().expect("the topic's type was checked")
    }
}

// Written for each event, so it must not share a cache line with a worker's data.
#[repr(align(128))]
pub(super) struct Pile<T>(Vec<T>);

impl<T> Pile<T> {
    /// How many slots are claimed from the worker's cache at a time.
    const AHEAD: usize = 32;

    #[inline(always)]
    pub(super) fn push(&mut self, event: T) {
        self.0.push(event);
        if size_of::<T>() <= SMALL_EVENT && self.0.len() % Self::AHEAD == 2 {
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

    pub(super) fn get(&self, index: usize) -> &T {
        &self.0[index]
    }

    #[inline(always)]
    pub(super) fn remove_first(&mut self) -> T {
        // Spares a call to `memmove`, whose code is likely to be out of the cache.
        if self.0.len() <= 2 { self.0.swap_remove(0) } else { self.0.remove(0) }
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    pub(super) fn extend(&mut self, events: impl Iterator<Item = T>) {
        self.0.extend(events);
    }

    /// If `line` is empty, the two just exchange buffers.
    #[inline]
    pub(super) fn empty_into(&mut self, line: &mut VecDeque<T>) {
        let mut staged = VecDeque::from(mem::take(&mut self.0));
        if line.is_empty() {
            mem::swap(line, &mut staged);
        } else {
            line.append(&mut staged);
        }
        staged.clear();
        buffer::trim(&mut staged);
        self.0 = staged.into();
    }
}
