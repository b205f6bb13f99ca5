//! An event that is being published.

use std::sync::Arc;

use crate::bus::id::PublisherId;
use crate::bus::key::Key;
use crate::bus::queue::header::Extras;

/// It stays with its publisher through each try, until acceptance empties it.
pub(crate) struct Draft<T> {
    event: Option<T>,
    publisher: PublisherId,
    extras: Option<Arc<Extras>>,
}

impl<T> Draft<T> {
    #[inline]
    pub(crate) fn new(event: T, publisher: PublisherId) -> Self {
        Self { event: Some(event), publisher, extras: None }
    }

    #[inline]
    pub(crate) fn set_extras(&mut self, extras: Option<Arc<Extras>>) {
        self.extras = extras;
    }

    #[inline]
    pub(crate) fn event(&self) -> &T {
        self.event.as_ref().expect("not yet accepted")
    }

    #[inline]
    pub(crate) fn publisher(&self) -> PublisherId {
        self.publisher
    }

    #[inline]
    pub(crate) fn extras(&self) -> &Option<Arc<Extras>> {
        &self.extras
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&Key> {
        self.extras.as_ref()?.key()
    }

    #[inline]
    pub(crate) fn take_extras(&mut self) -> Option<Arc<Extras>> {
        self.extras.take()
    }

    /// `None` once it has been accepted.
    #[inline]
    pub(crate) fn take_event(&mut self) -> Option<T> {
        self.event.take()
    }
}
