//! Events of one type, side by side, behind a type that is the same for all.

use std::any::Any;
use std::collections::VecDeque;
use std::ops::Range;

use super::slot::Slot;
use crate::bus::event::{AnyEvent, CHECKED, Event};
use crate::channel::{push, trim};
use crate::unwind;

/// Is shown an event, unless no copy of that was made.
pub(crate) type Visit<'a> = &'a dyn Fn(Option<&AnyEvent>);

/// A queue keeps its events in a column for each type, so that none has to be boxed.
pub(crate) struct Column(Box<dyn AnyColumn>);

impl Column {
    pub(crate) fn of<T: Event>() -> Self {
        Self(Box::new(Typed::<T> { events: VecDeque::new(), popped: 0 }))
    }

    /// Another for the same type.
    pub(crate) fn new_column(&self) -> Self {
        self.0.new_column()
    }

    pub(crate) fn new_slot(&self) -> Slot {
        self.0.new_slot()
    }

    /// The indexes of its events. An event keeps its index as those before it are popped.
    pub(crate) fn indexes(&self) -> Range<u64> {
        self.0.indexes()
    }

    pub(crate) fn get(&self, index: u64) -> &AnyEvent {
        self.0.get(index)
    }

    /// `None` if the clone panics.
    pub(crate) fn clone_at(&self, index: u64) -> Option<Box<AnyEvent>> {
        unwind::catch(|| self.0.clone_at(index)).ok()
    }

    #[inline(always)]
    pub(crate) fn push<T: Event>(&mut self, event: T) {
        push(&mut self.typed().events, event);
    }

    #[inline]
    pub(crate) fn pop<T: Event>(&mut self) -> T {
        self.typed().pop()
    }

    pub(crate) fn push_boxed(&mut self, event: Box<AnyEvent>) {
        self.0.push_boxed(event);
    }

    pub(crate) fn pop_boxed(&mut self) -> Box<AnyEvent> {
        self.0.pop_boxed()
    }

    /// Shows each of its first events to `visit`, and then drops it. It contains a panic in that drop.
    pub(crate) fn discard_first(&mut self, events: usize, visit: Visit<'_>) {
        self.0.discard_first(events, visit);
    }

    pub(crate) fn swap_at(&mut self, index: u64, event: &mut AnyEvent) {
        self.0.swap_at(index, event);
    }

    #[inline(always)]
    fn typed<T: Event>(&mut self) -> &mut Typed<T> {
        let column: &mut dyn Any = &mut *self.0;
        column.downcast_mut().expect(CHECKED)
    }
}

trait AnyColumn: Any + Send + Sync {
    fn new_column(&self) -> Column;
    fn new_slot(&self) -> Slot;
    fn indexes(&self) -> Range<u64>;
    fn get(&self, index: u64) -> &AnyEvent;
    fn clone_at(&self, index: u64) -> Box<AnyEvent>;
    fn push_boxed(&mut self, event: Box<AnyEvent>);
    fn pop_boxed(&mut self) -> Box<AnyEvent>;
    fn discard_first(&mut self, events: usize, visit: Visit<'_>);
    fn swap_at(&mut self, index: u64, event: &mut AnyEvent);
}

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
struct Typed<T> {
    events: VecDeque<T>,
    popped: u64,
}

impl<T> Typed<T> {
    #[inline]
    fn pop(&mut self) -> T {
        trim(&mut self.events);
        self.popped += 1;
        self.events.pop_front().expect("each header has its event")
    }
}

impl<T: Event> AnyColumn for Typed<T> {
    fn new_column(&self) -> Column {
        Column::of::<T>()
    }

    fn new_slot(&self) -> Slot {
        Slot::of::<T>()
    }

    fn indexes(&self) -> Range<u64> {
        self.popped..self.popped + self.events.len() as u64
    }

    fn get(&self, index: u64) -> &AnyEvent {
        &self.events[(index - self.popped) as usize]
    }

    fn clone_at(&self, index: u64) -> Box<AnyEvent> {
        Box::new(self.events[(index - self.popped) as usize].clone())
    }

    fn push_boxed(&mut self, event: Box<AnyEvent>) {
        self.events.push_back(*event.downcast().expect(CHECKED));
    }

    fn pop_boxed(&mut self) -> Box<AnyEvent> {
        Box::new(self.pop())
    }

    fn discard_first(&mut self, events: usize, visit: Visit<'_>) {
        for _ in 0..events {
            let event = self.pop();
            visit(Some(&event));
            unwind::discard(event);
        }
    }

    fn swap_at(&mut self, index: u64, event: &mut AnyEvent) {
        let waiting = &mut self.events[(index - self.popped) as usize];
        std::mem::swap(waiting, event.downcast_mut().expect(CHECKED));
    }
}
