//! An event that is being published.

use std::sync::Arc;

use crate::bus::id::PublisherId;
use crate::bus::key::{Key, KeyFn};
use crate::bus::queue::header::Extras;
use crate::bus::receipt::Promise;

/// It stays with its publisher through each try, until acceptance empties it.
pub(crate) struct Draft<T> {
    event: Option<T>,
    publisher: PublisherId,
    key: Option<Key>,
    extras: Option<Arc<Extras>>,
}

impl<T> Draft<T> {
    #[inline]
    pub(crate) fn new(event: T, publisher: PublisherId) -> Self {
        Self { event: Some(event), publisher, key: None, extras: None }
    }

    pub(crate) fn add_key(&mut self, key_of: &KeyFn<T>) {
        self.key = Some(key_of(self.event()));
    }

    #[inline(never)]
    pub(crate) fn add_extras(&mut self, promise: Option<Promise>, is_traced: bool) {
        let span = is_traced.then(tracing::Span::current).filter(|span| !span.is_none());
        self.extras = Extras::new(promise, span);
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
        self.key.as_ref()
    }

    #[inline]
    pub(crate) fn key_mut(&mut self) -> &mut Option<Key> {
        &mut self.key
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
