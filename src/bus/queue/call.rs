//! What a consumer's code is given for one call.

use super::header::{Extras, Header};
use super::outcome::Outcome;
use super::slot::{AnyEvent, Slot};
use crate::bus::id::PublisherId;
use crate::bus::leader::Leadership;
use crate::bus::receipt::Promise;

/// A consumer's handler, with its filters and retries, as a thread runs it. It never unwinds.
pub(crate) trait ThreadHandler: Send {
    fn run(&mut self, call: &mut Call) -> Outcome;
}

/// A worker has one, which serves call after call.
pub(crate) struct Call {
    /// One for each of the queue's columns. The event is in the one at `column`.
    slots: Vec<Slot>,
    column: usize,
    publisher: Option<PublisherId>,
    publisher_span: Option<tracing::Id>,
    is_withdrawn: bool,
    is_last: bool,
    leadership: Leadership,
}

impl Call {
    pub(crate) fn new(slots: Vec<Slot>, leadership: Leadership) -> Self {
        let (column, publisher, publisher_span, is_withdrawn, is_last) = Default::default();
        Self { slots, column, publisher, publisher_span, is_withdrawn, is_last, leadership }
    }

    #[inline(always)]
    pub(crate) fn event<T: 'static>(&mut self) -> &T {
        self.slot().typed().as_ref().expect("given away only by the last attempt")
    }

    /// The event itself if nobody needs it afterwards, and otherwise a clone.
    #[inline(always)]
    pub(crate) fn own_event<T: Clone + 'static>(&mut self, is_last_attempt: bool) -> T {
        let is_spare = self.is_last && is_last_attempt;
        let event = self.slot().typed::<T>();
        if is_spare { event.take() } else { event.clone() }.expect("given away only once")
    }

    /// `None` if the handler took it.
    pub(crate) fn any_event(&self) -> Option<&AnyEvent> {
        self.slots[self.column].get()
    }

    #[inline]
    pub(crate) fn publisher(&self) -> Option<PublisherId> {
        self.publisher
    }

    pub(crate) fn publisher_span(&self) -> Option<tracing::Id> {
        self.publisher_span.clone()
    }

    /// Whether its publisher no longer wants it handled.
    #[inline]
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.is_withdrawn
    }

    /// Whether no other consumer needs the event after this one.
    #[inline]
    pub(crate) fn is_last(&self) -> bool {
        self.is_last
    }

    #[inline]
    pub(crate) fn set_last(&mut self, is_last: bool) {
        self.is_last = is_last;
    }

    #[inline]
    pub(crate) fn leadership(&mut self) -> &mut Leadership {
        &mut self.leadership
    }

    #[inline(always)]
    pub(crate) fn slot(&mut self) -> &mut Slot {
        &mut self.slots[self.column]
    }

    /// Gives the slot in which to put the event.
    #[inline(always)]
    pub(crate) fn begin_event(&mut self, header: &Header) -> &mut Slot {
        (self.column, self.publisher) = (header.address().column(), Some(header.publisher()));
        if let Some(extras) = header.extras() {
            self.read(extras);
        }
        self.slot()
    }

    /// Takes the queue's copy, if there is one, in place of an event that it no longer has.
    pub(crate) fn take_copy(&mut self, copies: &mut [Slot]) {
        if let (None, Some(copy)) = (self.any_event(), copies.get_mut(self.column)) {
            std::mem::swap(self.slot(), copy);
        }
    }

    /// Drops the event, and what was read from its extras.
    pub(crate) fn forget_event(&mut self) {
        self.slot().clear();
        (self.publisher_span, self.is_withdrawn) = (None, false);
    }

    fn read(&mut self, extras: &Extras) {
        self.publisher_span = extras.span().and_then(tracing::Span::id);
        self.is_withdrawn = extras.promise().is_some_and(Promise::is_withdrawn);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.slots.iter_mut().for_each(Slot::clear);
    }
}
