//! The queue's side of a batch: what it keeps of the events that one worker has gathered.

use super::column::Column;
use super::envelopes::Envelopes;
use super::header::Header;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::Event;
use crate::bus::lineage::Lineage;
use crate::metrics::Moment;

#[derive(Default)]
pub(crate) struct Batch {
    /// Their headers, with a copy of each event if the queue keeps copies, and with `()` if not.
    events: Option<Envelopes>,
    call_began: Option<Moment>,
}

impl Batch {
    #[inline]
    pub(crate) fn push<T: Event>(
        &mut self,
        header: Header,
        copy: Option<T>,
        guard: Option<&EpochGuard>,
    ) {
        match copy {
            Some(copy) => self.push_as(header, copy, guard),
            None => self.push_as(header, (), guard),
        }
    }

    /// What a batch publishes has its earliest epoch and all its marks. If that came back and joined newer
    /// events, it would pass those on for ever: a flush would never end, and the hook would hear nothing.
    #[inline]
    pub(crate) fn may_add(&self, next: &Header) -> bool {
        let kind = |it: &Header| (it.epoch(), it.lineage().is_mixed());
        self.events
            .as_ref()
            .and_then(Envelopes::first_header)
            .is_none_or(|it| kind(it) == kind(next))
    }

    pub(crate) fn call_began(&self) -> Option<Moment> {
        self.call_began
    }

    /// Gives the epoch and the lineage of what its handler publishes: the earliest of the events' epochs,
    /// so that every flush which covers one of them covers that too.
    pub(crate) fn begin_call(&mut self, now: Moment) -> Option<(Epoch, Lineage)> {
        let headers = self.events.as_ref()?.runs().map(|(it, _)| (it.epoch(), it.lineage()));
        self.call_began = Some(now);
        headers.reduce(|one, other| (one.0.min(other.0), one.1.merge(other.1)))
    }

    /// Never drop the events under a lock.
    pub(crate) fn take(&mut self) -> Option<Envelopes> {
        self.call_began = None;
        self.events.take()
    }

    #[inline]
    fn push_as<T: Event>(&mut self, mut header: Header, event: T, guard: Option<&EpochGuard>) {
        let events = self.events.get_or_insert_with(|| Envelopes::new(&[Column::of::<T>()]));
        events.push(header.metadata(), (event, header.take_extras()), false, |_| guard.cloned());
    }
}
