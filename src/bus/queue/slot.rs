//! Room for one event, behind a type that is the same for all.

use std::any::Any;

use crate::unwind;

pub(crate) type AnyEvent = dyn Any + Send + Sync;

/// Where a worker keeps the event of its call, and a queue its copy of that.
pub(crate) struct Slot {
    event: Box<dyn AnySlot>,
    needs_drop: bool,
}

impl Slot {
    pub(crate) fn of<T: Clone + Send + Sync + 'static>() -> Self {
        Self { event: Box::new(Typed::<T>(None)), needs_drop: std::mem::needs_drop::<T>() }
    }

    /// Whether dropping an event may run a user's code. If not, one may be left here and overwritten.
    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.needs_drop
    }

    #[inline(always)]
    pub(crate) fn typed<T: 'static>(&mut self) -> &mut Option<T> {
        let event: &mut dyn Any = &mut *self.event;
        &mut event.downcast_mut::<Typed<T>>().expect(CHECKED).0
    }

    pub(crate) fn get(&self) -> Option<&AnyEvent> {
        self.event.get()
    }

    pub(crate) fn put(&mut self, event: Box<AnyEvent>) {
        self.event.put(event);
    }

    pub(crate) fn take(&mut self) -> Option<Box<AnyEvent>> {
        self.event.take()
    }

    /// A panic in `clone` is the caller's.
    pub(crate) fn cloned(&self) -> Option<Box<AnyEvent>> {
        self.event.cloned()
    }

    /// Drops the event, and contains any panic.
    pub(crate) fn clear(&mut self) {
        self.event.clear();
    }
}

pub(crate) const CHECKED: &str = "the topic's type was checked";

trait AnySlot: Any + Send + Sync {
    fn get(&self) -> Option<&AnyEvent>;
    fn put(&mut self, event: Box<AnyEvent>);
    fn take(&mut self) -> Option<Box<AnyEvent>>;
    fn cloned(&self) -> Option<Box<AnyEvent>>;
    fn clear(&mut self);
}

// Written for each event, so it must not share a cache line with what another core is using.
#[repr(align(128))]
struct Typed<T>(Option<T>);

impl<T: Clone + Send + Sync + 'static> AnySlot for Typed<T> {
    fn get(&self) -> Option<&AnyEvent> {
        self.0.as_ref().map(|event| event as _)
    }

    fn put(&mut self, event: Box<AnyEvent>) {
        self.0 = Some(*event.downcast().expect(CHECKED));
    }

    fn take(&mut self) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.0.take()?))
    }

    fn cloned(&self) -> Option<Box<AnyEvent>> {
        Some(Box::new(self.0.clone()?))
    }

    fn clear(&mut self) {
        unwind::discard(self.0.take());
    }
}
