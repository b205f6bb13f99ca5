//! The events that wait at the head of a queue.

use std::collections::VecDeque;
use std::ops::Range;

use super::call::CallContext;
use super::column::Column;
use super::envelope::Envelope;
use super::envelopes::{Envelopes, Position};
use super::header::{Address, ConsumerNumber, Header};
use super::incoming::Incoming;
use super::key_order::KeyOrder;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{AnyEvent, Event};
use crate::channel::TotalWeight;

/// Events that have been taken out of a queue, in the queue's order.
/// They stay in their buffers, so that a large backlog takes no more memory to report than it had.
pub(crate) struct Removed {
    /// Each with how many events it stands for. That is more than one only if it has none of them.
    singles: Vec<(Envelope, usize)>,
    buffers: Vec<Envelopes>,
}

impl Removed {
    pub(crate) fn into_parts(self) -> (Vec<(Envelope, usize)>, Vec<Envelopes>) {
        (self.singles, self.buffers)
    }

    /// Adds events that had left the queue before these.
    pub(crate) fn put_first(&mut self, older: impl Iterator<Item = Envelopes>) {
        self.buffers.splice(..0, older);
    }
}

/// Which events a worker may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Take {
    Nothing,
    /// Those that wait for the key that it holds.
    SameKey,
    Any,
}

/// Its three parts are in the order in which they are taken.
pub(crate) struct Backlog {
    /// Retained events, for new consumers. The last to join goes first.
    replays: VecDeque<Envelope>,
    /// Has the events that wait for their key.
    key_order: Option<KeyOrder>,
    /// What the last refill brought from the tail.
    buffer: Envelopes,
}

impl Backlog {
    pub(crate) fn new(columns: &[Column], key_order: Option<KeyOrder>) -> Self {
        Self { replays: VecDeque::new(), key_order, buffer: Envelopes::new(columns) }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.available() + self.key_order.as_ref().map_or(0, KeyOrder::len)
    }

    #[inline]
    pub(crate) fn weight(&self) -> TotalWeight {
        let replays = self.replays.iter().map(|replay| replay.header().weight());
        self.buffer.weight()
            + replays.sum::<TotalWeight>()
            + self.key_order.as_ref().map_or(0, KeyOrder::weight)
    }

    /// The events that are not known to wait for their key.
    #[inline]
    pub(crate) fn available(&self) -> usize {
        self.replays.len() + self.buffer.len()
    }

    #[inline]
    pub(crate) fn refill(&mut self, tail: &mut Incoming) {
        let (newer, keys) = tail.parts();
        if self.buffer.len() == 0 && newer.len() > 0 {
            self.buffer.swap_with_newer(newer);
        }
        let set_aside = self.set_aside().next().map(|(position, _)| position);
        keys.note_oldest(set_aside.unwrap_or(self.buffer.start()));
    }

    #[inline(always)]
    pub(crate) fn buffer(&mut self) -> &mut Envelopes {
        &mut self.buffer
    }

    /// It goes first, where no later event can overtake it by coalescing.
    pub(crate) fn push_replay(&mut self, replay: Envelope) {
        self.replays.push_front(replay);
    }

    /// Whether [`Self::take_single`] has anything to do.
    #[inline(always)]
    pub(crate) fn may_have_single(&self) -> bool {
        self.key_order.is_some() || !self.replays.is_empty()
    }

    /// An event that waited for the worker's key, or a replay. If there is neither, the first of the
    /// buffer is one that the worker can run. An error is the column of a replay that `call` cannot take.
    #[inline(never)]
    pub(crate) fn take_single<T: Event>(
        &mut self,
        call: &mut CallContext<T>,
        take: Take,
    ) -> Result<Option<Envelope>, usize> {
        if let Some(key_order) = &mut self.key_order
            && let Some(position) = key_order.next_or_release(call.worker())
        {
            return Ok((take != Take::Nothing).then(|| key_order.remove(position)));
        }
        if take != Take::Any {
            return Ok(None);
        }
        let Some(replay) = self.replays.front() else {
            self.claim_first_free_key(call);
            return Ok(None);
        };
        if replay.header().address().column() != call.column() {
            return Err(replay.header().address().column());
        }
        // It is the consumer's first event, so its key is free.
        if let (Some(key_order), Some(event)) = (&mut self.key_order, replay.event())
            && let Err(panic) = key_order.claim(call.worker(), event)
        {
            call.fail_first_call(panic);
        }
        Ok(self.replays.pop_front())
    }

    #[inline]
    pub(crate) fn oldest(&self) -> Option<&Header> {
        self.singles().map(Envelope::header).next().or(self.buffer.first_header())
    }

    /// The topic and the recipients of the event that is to be taken next.
    pub(crate) fn next_recipients(&self) -> Option<(Address, Range<ConsumerNumber>)> {
        let single = self.singles().next().map(|it| (it.header().address(), it.recipients()));
        single.or_else(|| self.buffer.first_header().map(|it| (it.address(), 0..it.audience())))
    }

    #[inline]
    pub(crate) fn pop_oldest(&mut self) -> Option<Envelope> {
        self.pop_single().or_else(|| self.buffer.pop_envelope())
    }

    /// The header of the event at `position`, if it is still waiting.
    pub(crate) fn header_at<'a>(
        &'a self,
        tail: &'a Envelopes,
        position: Position,
    ) -> Option<&'a Header> {
        let set_aside = || Some(self.key_order.as_ref()?.get(position)?.header());
        self.buffer.header_at(position).or_else(|| tail.header_at(position)).or_else(set_aside)
    }

    /// Puts a newer event in the place of the one at `position`, and gives that one. If the newer has
    /// to go to the back instead, it also gives its position.
    ///
    /// The newer takes the earlier of their epochs, so that a flush which covered the old event waits
    /// for the new one.
    pub(crate) fn replace(
        &mut self,
        tail: &mut Envelopes,
        position: Position,
        (header, event): (Header, Box<AnyEvent>),
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) -> (Envelope, Option<Position>) {
        let older = self.header_at(tail, position).expect("it is waiting");
        let header = header.no_later_than(older.epoch());
        for envelopes in [&mut self.buffer, tail] {
            if envelopes.header_at(position).is_some() {
                return (envelopes.replace(position, header, event, guard), None);
            }
        }
        let key_order = self.key_order.as_mut().expect("it is set aside");
        let guard = guard(header.epoch());
        let (replaced, misfit) =
            key_order.replace(position, Envelope::new(header, Some(event), guard));
        let Some(newer) = misfit else { return (replaced, None) };
        let end = tail.end(newer.header().address());
        tail.push_envelope(newer);
        (replaced, Some(end))
    }

    /// The topic and the recipients of the events in the queue, with how many in a row have them.
    pub(crate) fn recipients<'a>(
        &'a self,
        tail: &'a Envelopes,
    ) -> impl Iterator<Item = (Address, Range<ConsumerNumber>, usize)> {
        let singles = self.singles().map(|it| (it.header().address(), it.recipients(), 1));
        let runs = self.buffer.runs().chain(tail.runs());
        singles.chain(runs.map(|(header, events)| (header.address(), 0..header.audience(), events)))
    }

    pub(crate) fn take_all(&mut self, tail: &mut Envelopes) -> Removed {
        let singles = std::iter::from_fn(|| self.pop_single()).map(|it| (it, 1)).collect();
        Removed { singles, buffers: vec![self.buffer.take_all(), tail.take_all()] }
    }

    /// The events for a consumer that is leaving. They are taken if it is their topic's last, and
    /// otherwise copied, with clones of the events or with none.
    pub(crate) fn take_for(
        &mut self,
        tail: &mut Envelopes,
        (topic, consumer): (Address, ConsumerNumber),
        is_last: bool,
        with_events: bool,
    ) -> Removed {
        let is_own = |replay: &Envelope| {
            replay.header().address() == topic && replay.recipients().contains(&consumer)
        };
        let replay = self.replays.iter().position(is_own).and_then(|at| self.replays.remove(at));
        // Only a consumer's own queue sets events aside.
        let set_aside = std::iter::from_fn(|| self.key_order.as_mut()?.pop_oldest());
        let mut singles: Vec<_> = replay.into_iter().chain(set_aside).map(|it| (it, 1)).collect();
        let buffers = [&mut self.buffer, tail].map(|envelopes| match is_last {
            true => envelopes.take_topic(topic),
            false => {
                envelopes.copy_topic(topic, with_events, |it, events| singles.push((it, events)))
            }
        });
        Removed { singles, buffers: buffers.into() }
    }

    /// Sets events aside until the first of the buffer, if any is left, has a key that the worker now holds.
    fn claim_first_free_key<T: Event>(&mut self, call: &mut CallContext<T>) {
        while let Some(key_order) = &mut self.key_order
            && let Some((position, event)) = self.buffer.first_event()
        {
            match key_order.claim(call.worker(), event) {
                Ok(Some(holder)) => {
                    let envelope = self.buffer.pop_envelope().expect("it has a front");
                    key_order.set_aside(position, holder, envelope);
                }
                Ok(None) => return,
                Err(panic) => return call.fail_first_call(panic),
            }
        }
    }

    fn set_aside(&self) -> impl Iterator<Item = (Position, &Envelope)> {
        self.key_order.iter().flat_map(KeyOrder::iter)
    }

    /// The events that are older than the buffer.
    fn singles(&self) -> impl Iterator<Item = &Envelope> {
        self.replays.iter().chain(self.set_aside().map(|(_, envelope)| envelope))
    }

    fn pop_single(&mut self) -> Option<Envelope> {
        self.replays.pop_front().or_else(|| self.key_order.as_mut()?.pop_oldest())
    }
}
