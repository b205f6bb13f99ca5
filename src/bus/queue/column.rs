//! Events of one type, side by side, behind a type that is the same for all.

use std::any::Any;
use std::collections::VecDeque;
use std::ops::Range;

use super::slot::{AnyEvent, CHECKED, Slot};
use crate::channel::trim;
use crate::error::HandlerError;
use crate::unwind;

/// A queue keeps its events in a column for each type, so that none has to be boxed.
pub(crate) struct Column(Box<dyn AnyColumn>);

impl Column {
    pub(crate) fn of<T: Clone + Send + Sync + 'static>() -> Self {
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

    pub(crate) fn front(&self) -> Option<&AnyEvent> {
        self.0.front()
    }

    #[inline(always)]
    pub(crate) fn push<T: 'static>(&mut self, event: T) {
        let column: &mut dyn Any = &mut *self.0;
        column.downcast_mut::<Typed<T>>().expect(CHECKED).events.push_back(event);
    }

    pub(crate) fn push_boxed(&mut self, event: Box<AnyEvent>) {
        self.0.push_boxed(event);
    }

    /// Moves the first event into `slot`, and a clone into `copy`. An error is the clone's panic.
    #[inline(always)]
    pub(crate) fn pop_into(
        &mut self,
        slot: &mut Slot,
        copy: Option<&mut Slot>,
    ) -> Result<(), HandlerError> {
        self.0.pop_into(slot, copy)
    }

    pub(crate) fn pop_boxed(&mut self) -> Option<Box<AnyEvent>> {
        self.0.pop_boxed()
    }

    /// `None` if the clone panics.
    pub(crate) fn clone_at(&self, index: u64) -> Option<Box<AnyEvent>> {
        unwind::catch(|| self.0.clone_at(index)).ok()
    }

    pub(crate) fn swap_at(&mut self, index: u64, event: &mut AnyEvent) {
        self.0.swap_at(index, event);
    }
}

trait AnyColumn: Any + Send + Sync {
    fn new_column(&self) -> Column;
    fn new_slot(&self) -> Slot;
    fn indexes(&self) -> Range<u64>;
    fn front(&self) -> Option<&AnyEvent>;
    fn push_boxed(&mut self, event: Box<AnyEvent>);
    fn pop_into(&mut self, slot: &mut Slot, copy: Option<&mut Slot>) -> Result<(), HandlerError>;
    fn pop_boxed(&mut self) -> Option<Box<AnyEvent>>;
    fn clone_at(&self, index: u64) -> Box<AnyEvent>;
    fn swap_at(&mut self, index: u64, event: &mut AnyEvent);
}

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
struct Typed<T> {
    events: VecDeque<T>,
    popped: u64,
}

impl<T> Typed<T> {
    #[inline(always)]
    fn pop(&mut self) -> Option<T> {
        trim(&mut self.events);
        self.popped += 1;
        self.events.pop_front()
    }
}

impl<T: Clone + Send + Sync + 'static> AnyColumn for Typed<T> {
    fn new_column(&self) -> Column {
        Column::of::<T>()
    }

    fn new_slot(&self) -> Slot {
        Slot::of::<T>()
    }

    fn indexes(&self) -> Range<u64> {
        self.popped..self.popped + self.events.len() as u64
    }

    fn front(&self) -> Option<&AnyEvent> {
        self.events.front().map(|event| event as _)
    }

    fn push_boxed(&mut self, event: Box<AnyEvent>) {
        self.events.push_back(*event.downcast().expect(CHECKED));
    }

    fn pop_into(&mut self, slot: &mut Slot, copy: Option<&mut Slot>) -> Result<(), HandlerError> {
        let (slot, copy) = (slot.typed(), copy.map(Slot::typed));
        let event = slot.insert(self.pop().expect("each header has its event"));
        match copy {
            Some(copy) => {
                unwind::catch(|| *copy = Some(event.clone())).inspect_err(|_| *copy = None)
            }
            None => Ok(()),
        }
    }

    fn pop_boxed(&mut self) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.pop()?))
    }

    fn clone_at(&self, index: u64) -> Box<AnyEvent> {
        Box::new(self.events[(index - self.popped) as usize].clone())
    }

    fn swap_at(&mut self, index: u64, event: &mut AnyEvent) {
        let waiting = &mut self.events[(index - self.popped) as usize];
        std::mem::swap(waiting, event.downcast_mut().expect(CHECKED));
    }
}
