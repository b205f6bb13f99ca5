//! An event that is being published.

use std::sync::Arc;

use super::header::{Extras, Header, Metadata};
use crate::bus::event::{AnyEvent, Event};
use crate::bus::id::PublisherId;
use crate::bus::key::{Key, KeyFn};
use crate::bus::promise::Promise;

pub(crate) type WeightFn<T> = Box<dyn Fn(&T) -> usize + Send + Sync>;

/// It stays with its publisher through each try, until acceptance empties it.
#[derive(Clone)]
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
    pub(crate) fn add_extras(
        &mut self,
        promise: Option<Promise>,
        is_traced: bool,
        weigh: Option<&WeightFn<T>>,
    ) {
        let span = is_traced.then(tracing::Span::current).filter(|span| !span.is_none());
        self.extras = Extras::new(promise, span, weigh.map_or(0, |weigh| weigh(self.event())));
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
    pub(crate) fn weight(&self) -> usize {
        self.extras.as_deref().map_or(0, Extras::weight)
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    /// A queue that takes it may leave another, to be dropped after the unlock.
    #[inline]
    pub(crate) fn key_mut(&mut self) -> &mut Option<Key> {
        &mut self.key
    }

    /// For an event that is accepted.
    #[inline(always)]
    pub(crate) fn take(&mut self) -> (T, Option<Arc<Extras>>) {
        (self.event.take().expect("not yet accepted"), self.extras.take())
    }

    /// `None` once it has been accepted.
    #[inline]
    pub(crate) fn take_event(&mut self) -> Option<T> {
        self.event.take()
    }

    /// For an event that is accepted, but not pushed.
    pub(crate) fn take_boxed(&mut self, metadata: Metadata) -> (Header, Box<AnyEvent>)
    where
        T: Event,
    {
        let (event, extras) = self.take();
        (Header::new(metadata, extras), Box::new(event))
    }
}
