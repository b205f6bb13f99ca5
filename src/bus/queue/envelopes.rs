//! Events in order, with their headers: the buffer at either end of a queue.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use smallvec::SmallVec;

use super::column::{AnyEvent, Column};
use super::envelope::Envelope;
use super::header::{Address, Extras, Header, Metadata};
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::channel::trim;

/// Where an event is in its queue. It stays the same as the queue moves.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    /// Counts through all of the queue's events.
    number: u64,
    /// Its index in its column.
    index: u64,
}

impl Position {
    pub(crate) const FIRST: Self = Self { number: 0, index: 0 };
}

pub(crate) struct Envelopes {
    headers: VecDeque<Header>,
    /// The events, by type.
    columns: Vec<Column>,
    /// The number of the first.
    start: u64,
    /// One guard serves all events of an epoch. Sorted by epoch.
    guards: SmallVec<[SharedGuard; 2]>,
}

struct SharedGuard {
    epoch: Epoch,
    events: usize,
    guard: Option<EpochGuard>,
}

impl Envelopes {
    pub(crate) fn new(columns: &[Column]) -> Self {
        let columns = Column::empty_like(columns);
        Self { headers: VecDeque::new(), columns, start: 0, guards: SmallVec::new() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.headers.len()
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = &Header> {
        self.headers.iter()
    }

    /// Each header with its event's position.
    pub(crate) fn positions(&self) -> impl Iterator<Item = (Position, &Header)> {
        let mut indexes: Vec<_> = self.columns.iter().map(Column::start).collect();
        (self.start..).zip(&self.headers).map(move |(number, header)| {
            let next = &mut indexes[header.address().column()];
            (Position { number, index: mem::replace(next, *next + 1) }, header)
        })
    }

    /// No event here, or pushed later, comes before this.
    pub(crate) fn start(&self) -> Position {
        Position { number: self.start, index: 0 }
    }

    /// The position that the next event with this address will have.
    pub(crate) fn end(&self, address: Address) -> Position {
        let index = self.columns[address.column()].end();
        Position { number: self.start + self.len() as u64, index }
    }

    pub(crate) fn header_at(&self, position: Position) -> Option<&Header> {
        self.headers.get(position.number.checked_sub(self.start)? as usize)
    }

    pub(crate) fn front(&self) -> Option<(Position, &AnyEvent)> {
        let column = &self.columns[self.headers.front()?.address().column()];
        Some((Position { number: self.start, index: column.start() }, column.front()?))
    }

    /// `guard` is asked for one only if this is the first event of its epoch here.
    #[inline(always)]
    pub(crate) fn push<T: 'static>(
        &mut self,
        metadata: Metadata,
        extras: Option<Arc<Extras>>,
        event: T,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) {
        self.add_to_epoch(metadata.epoch(), guard);
        self.columns[metadata.address().column()].typed().push_back(event);
        self.headers.push_back(Header::new(metadata, extras));
    }

    pub(crate) fn push_envelope(&mut self, envelope: Envelope) {
        let (header, event, guard) = envelope.open();
        self.add_to_epoch(header.epoch(), |_| guard);
        self.columns[header.address().column()].push_back(event);
        self.headers.push_back(header);
    }

    /// Moves the first event to its column of `into`. The taker needs a guard for it, and is given
    /// one unless it has one for the epoch `guarded` and this has more of that.
    #[inline(always)]
    pub(crate) fn pop_into(
        &mut self,
        into: &mut [Column],
        guarded: Option<Epoch>,
    ) -> Option<(Header, Option<EpochGuard>)> {
        let header = self.pop_header()?;
        let column = header.address().column();
        self.columns[column].pop_into(&mut into[column]);
        let guard = self.take_from_epoch(header.epoch(), guarded != Some(header.epoch()));
        Some((header, guard))
    }

    pub(crate) fn pop_front(&mut self) -> Option<Envelope> {
        let header = self.pop_header()?;
        let event = self.columns[header.address().column()].pop_front();
        let guard = self.take_from_epoch(header.epoch(), true);
        Some(Envelope::new(header, event, guard))
    }

    /// Puts another event of the same topic in the place of the one at `position`, and gives that.
    pub(crate) fn replace(
        &mut self,
        position: Position,
        header: Header,
        mut event: Box<AnyEvent>,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) -> Envelope {
        self.add_to_epoch(header.epoch(), guard);
        self.columns[header.address().column()].swap_at(position.index, &mut *event);
        let old = mem::replace(&mut self.headers[(position.number - self.start) as usize], header);
        let guard = self.take_from_epoch(old.epoch(), false);
        Envelope::new(old, Some(event), guard)
    }

    /// Changes places with `newer`, which goes on numbering from its own last event.
    pub(crate) fn swap_with_newer(&mut self, newer: &mut Self) {
        mem::swap(self, newer);
        newer.start = self.start + self.len() as u64;
    }

    /// Takes all the events, which moves none of them.
    pub(crate) fn take_all(&mut self) -> Self {
        let empty = Self { start: self.start, ..Self::new(&self.columns) };
        mem::replace(self, empty)
    }

    /// Takes one topic's events. Those that are left have new positions.
    pub(crate) fn take_topic(&mut self, topic: Address) -> Self {
        let of_topic = self.headers().filter(|header| header.address() == topic).count();
        if of_topic == 0 {
            return Self::new(&self.columns);
        }
        let mut taken = self.take_all();
        if of_topic < taken.len() {
            for envelope in taken.take_all() {
                let is_taken = envelope.header().address() == topic;
                if is_taken { &mut taken } else { &mut *self }.push_envelope(envelope);
            }
        }
        taken
    }

    /// Copies of one topic's envelopes, with clones of the events or with none.
    pub(crate) fn copy_topic(&self, topic: Address, with_events: bool) -> Vec<Envelope> {
        let copy = |(position, header): (Position, &Header)| {
            let event = with_events.then(|| self.columns[topic.column()].clone_at(position.index));
            let guard = self.find_epoch(header.epoch()).ok().map(|at| &self.guards[at].guard);
            Envelope::new(header.clone(), event.flatten(), guard.cloned().flatten())
        };
        self.positions().filter(|(_, header)| header.address() == topic).map(copy).collect()
    }

    #[inline(always)]
    fn pop_header(&mut self) -> Option<Header> {
        let header = self.headers.pop_front()?;
        self.start += 1;
        trim(&mut self.headers);
        Some(header)
    }

    #[inline(always)]
    fn find_epoch(&self, epoch: Epoch) -> Result<usize, usize> {
        match &*self.guards {
            [only] if only.epoch == epoch => Ok(0),
            guards => guards.binary_search_by_key(&epoch, |shared| shared.epoch),
        }
    }

    #[inline(always)]
    fn add_to_epoch(&mut self, epoch: Epoch, guard: impl FnOnce(Epoch) -> Option<EpochGuard>) {
        match self.find_epoch(epoch) {
            Ok(at) => self.guards[at].events += 1,
            Err(at) => {
                self.guards.insert(at, SharedGuard { epoch, events: 1, guard: guard(epoch) })
            }
        }
    }

    /// Gives the guard itself with the epoch's last event, since it must not be dropped under a lock.
    #[inline(always)]
    fn take_from_epoch(&mut self, epoch: Epoch, needs_guard: bool) -> Option<EpochGuard> {
        let at = self.find_epoch(epoch).expect("each event is counted");
        let shared = &mut self.guards[at];
        shared.events -= 1;
        match shared.events {
            0 => self.guards.remove(at).guard,
            _ if needs_guard => shared.guard.clone(),
            _ => None,
        }
    }
}

impl IntoIterator for Envelopes {
    type Item = Envelope;
    type IntoIter = Box<dyn Iterator<Item = Envelope>>;

    fn into_iter(mut self) -> Self::IntoIter {
        Box::new(std::iter::from_fn(move || self.pop_front()))
    }
}
