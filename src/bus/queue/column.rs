//! Events of one type, side by side, behind a type that is the same for all.

use std::any::Any;
use std::collections::VecDeque;

use crate::channel::trim;
use crate::error::HandlerError;
use crate::unwind;

pub(crate) type AnyEvent = dyn Any + Send + Sync;

/// A queue keeps its events in a column for each type, so that none has to be boxed. A worker keeps
/// the event of its call in a column too.
pub(crate) struct Column {
    events: Box<dyn Events>,
    needs_drop: bool,
}

impl Column {
    pub(crate) fn of<T: Clone + Send + Sync + 'static>() -> Self {
        let events = Typed::<T> { events: VecDeque::new(), popped: 0 };
        Self { events: Box::new(events), needs_drop: std::mem::needs_drop::<T>() }
    }

    /// Empty columns of the same types.
    pub(crate) fn empty_like(columns: &[Self]) -> Vec<Self> {
        columns.iter().map(|column| column.events.empty()).collect()
    }

    /// Whether dropping an event may run a user's code.
    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.needs_drop
    }

    #[inline(always)]
    pub(crate) fn typed<T: 'static>(&mut self) -> &mut VecDeque<T> {
        &mut downcast(&mut *self.events).events
    }

    /// The index of the first event. An event keeps its index as those before it are popped.
    pub(crate) fn start(&self) -> u64 {
        self.events.indexes().start
    }

    /// The index that the next event will have.
    pub(crate) fn end(&self) -> u64 {
        self.events.indexes().end
    }

    pub(crate) fn front(&self) -> Option<&AnyEvent> {
        self.events.front()
    }

    /// Makes the first event the only one in `other`.
    #[inline]
    pub(crate) fn pop_into(&mut self, other: &mut Self) {
        self.events.pop_into(&mut *other.events);
    }

    /// Makes a clone of the first event the only one in `other`, or gives the clone's panic.
    #[inline]
    pub(crate) fn clone_into(&self, other: &mut Self) -> Result<(), HandlerError> {
        self.events.clone_into(&mut *other.events)
    }

    /// `None` if the clone panics.
    pub(crate) fn clone_at(&self, index: u64) -> Option<Box<AnyEvent>> {
        unwind::catch(|| self.events.clone_at(index)).ok().flatten()
    }

    pub(crate) fn swap_at(&mut self, index: u64, event: &mut AnyEvent) {
        self.events.swap_at(index, event);
    }

    pub(crate) fn push_back(&mut self, event: Box<AnyEvent>) {
        self.events.push_back(event);
    }

    pub(crate) fn pop_front(&mut self) -> Option<Box<AnyEvent>> {
        self.events.pop_front()
    }

    /// Drops the events, and contains any panic.
    pub(crate) fn clear(&mut self) {
        self.events.clear();
    }
}

trait Events: Any + Send + Sync {
    fn empty(&self) -> Column;
    fn indexes(&self) -> std::ops::Range<u64>;
    fn front(&self) -> Option<&AnyEvent>;
    fn pop_into(&mut self, other: &mut dyn Events);
    fn clone_into(&self, other: &mut dyn Events) -> Result<(), HandlerError>;
    fn clone_at(&self, index: u64) -> Option<Box<AnyEvent>>;
    fn swap_at(&mut self, index: u64, event: &mut AnyEvent);
    fn push_back(&mut self, event: Box<AnyEvent>);
    fn pop_front(&mut self) -> Option<Box<AnyEvent>>;
    fn clear(&mut self);
}

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
struct Typed<T> {
    events: VecDeque<T>,
    popped: u64,
}

const CHECKED: &str = "the topic's type was checked";

#[inline(always)]
fn downcast<T: 'static>(events: &mut dyn Any) -> &mut Typed<T> {
    events.downcast_mut().expect(CHECKED)
}

impl<T> Typed<T> {
    #[inline(always)]
    fn pop(&mut self) -> Option<T> {
        let event = self.events.pop_front()?;
        self.popped += 1;
        trim(&mut self.events);
        Some(event)
    }

    /// What it holds has no `Drop`: any other event is [cleared](Column::clear) outside the locks.
    #[inline(always)]
    fn set(&mut self, event: T) {
        self.events.clear();
        self.events.push_back(event);
    }
}

impl<T: Clone + Send + Sync + 'static> Events for Typed<T> {
    fn empty(&self) -> Column {
        Column::of::<T>()
    }

    fn indexes(&self) -> std::ops::Range<u64> {
        self.popped..self.popped + self.events.len() as u64
    }

    fn front(&self) -> Option<&AnyEvent> {
        self.events.front().map(|event| event as _)
    }

    fn pop_into(&mut self, other: &mut dyn Events) {
        let other = downcast(other);
        other.set(self.pop().expect("each header has its event"));
    }

    fn clone_into(&self, other: &mut dyn Events) -> Result<(), HandlerError> {
        let other = downcast(other);
        unwind::catch(|| other.set(self.events[0].clone())).inspect_err(|_| other.events.clear())
    }

    fn clone_at(&self, index: u64) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.events.get((index - self.popped) as usize)?.clone()))
    }

    fn swap_at(&mut self, index: u64, event: &mut AnyEvent) {
        let waiting = &mut self.events[(index - self.popped) as usize];
        std::mem::swap(waiting, event.downcast_mut().expect(CHECKED));
    }

    fn push_back(&mut self, event: Box<AnyEvent>) {
        self.events.push_back(*event.downcast().expect(CHECKED));
    }

    fn pop_front(&mut self) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.pop()?))
    }

    fn clear(&mut self) {
        std::iter::from_fn(|| self.events.pop_front()).for_each(unwind::discard);
    }
}
