//! Room for one event, behind a type that is the same for all.

use std::any::Any;

use crate::bus::event::{AnyEvent, CHECKED, Event};
use crate::unwind;

/// Where a queue keeps its copy of a worker's event.
pub(crate) struct Slot(Box<dyn AnySlot>);

impl Slot {
    pub(crate) fn of<T: Event>() -> Self {
        Self(Box::new(Typed::<T>(None)))
    }

    #[inline(always)]
    pub(crate) fn typed<T: Event>(&mut self) -> &mut Option<T> {
        let slot: &mut dyn Any = &mut *self.0;
        &mut slot.downcast_mut::<Typed<T>>().expect(CHECKED).0
    }

    pub(crate) fn take(&mut self) -> Option<Box<AnyEvent>> {
        self.0.take()
    }

    /// `None` if the clone panics.
    pub(crate) fn cloned(&self) -> Option<Box<AnyEvent>> {
        unwind::catch(|| self.0.cloned()).ok()?
    }
}

trait AnySlot: Any + Send + Sync {
    fn take(&mut self) -> Option<Box<AnyEvent>>;
    fn cloned(&self) -> Option<Box<AnyEvent>>;
}

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
struct Typed<T>(Option<T>);

impl<T: Event> AnySlot for Typed<T> {
    fn take(&mut self) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.0.take()?))
    }

    fn cloned(&self) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.0.clone()?))
    }
}
