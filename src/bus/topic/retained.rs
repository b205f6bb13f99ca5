//! A topic's last event, kept for new consumers.

use std::any::Any;
use std::mem;

use crate::bus::event::{CHECKED, Event};
use crate::bus::queue::header::Metadata;

/// An event, with its metadata and its weight.
type Last<T> = (T, Metadata, usize);

/// Holds a `Last<T>`, from the first publish on.
#[derive(Default)]
pub(crate) struct Retained(Option<Box<dyn Any + Send>>);

impl Retained {
    pub(crate) fn get<T: Event>(&self) -> Option<&Last<T>> {
        Some(self.0.as_ref()?.downcast_ref().expect(CHECKED))
    }

    /// Keeps `newer`, if there is one, and leaves the older in its place, to be dropped after the
    /// unlock.
    #[inline]
    pub(crate) fn swap<T: Event>(&mut self, newer: &mut Option<Last<T>>) {
        match (newer.as_mut(), &mut self.0) {
            (None, _) => {}
            (Some(newer), Some(older)) => mem::swap(newer, older.downcast_mut().expect(CHECKED)),
            (Some(_), None) => self.0 = newer.take().map(|first| Box::new(first) as _),
        }
    }
}
