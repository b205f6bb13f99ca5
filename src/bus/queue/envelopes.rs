//! Events in order, with their headers: the buffer at either end of a queue.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{iter, mem};

use super::column::Column;
use super::envelope::Envelope;
use super::guards::Guards;
use super::header::{Address, Extras, Header, Metadata};
use super::job::Job;
use super::slot::{AnyEvent, Slot};
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::channel::trim;

/// Where an event is in its queue. It stays the same as the queue moves.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    /// Counts through all of the queue's runs.
    run: u64,
    /// Its index in its column.
    index: u64,
}

impl Position {
    pub(crate) const FIRST: Self = Self { run: 0, index: 0 };
}

pub(crate) struct Envelopes {
    /// The headers, run-length encoded.
    runs: VecDeque<Run>,
    /// The number of the first.
    first_run: u64,
    /// The events, by type.
    columns: Vec<Column>,
    len: usize,
    /// Each run uses one.
    guards: Guards,
}

/// Events in a row that have one header. One with extras is alone.
struct Run {
    header: Header,
    len: usize,
}

impl Envelopes {
    pub(crate) fn new(columns: &[Column]) -> Self {
        let columns = columns.iter().map(Column::new_column).collect();
        Self { runs: VecDeque::new(), first_run: 0, columns, len: 0, guards: Guards::default() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Each header, with how many events in a row have it.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (&Header, usize)> {
        self.runs.iter().map(|run| (&run.header, run.len))
    }

    /// Each event's position and header.
    pub(crate) fn positions(&self) -> impl Iterator<Item = (Position, &Header)> {
        let mut indexes: Vec<_> = self.columns.iter().map(|it| it.indexes().start).collect();
        (self.first_run..).zip(self.runs()).flat_map(move |(run, (header, len))| {
            let next = &mut indexes[header.address().column()];
            let own = mem::replace(next, *next + len as u64)..*next;
            own.map(move |index| (Position { run, index }, header))
        })
    }

    /// No event here, or pushed later, comes before this.
    pub(crate) fn start(&self) -> Position {
        Position { run: self.first_run, index: 0 }
    }

    /// The position that the next event of this topic will have, if it has extras.
    pub(crate) fn end(&self, topic: Address) -> Position {
        Position { run: self.next_run(), index: self.columns[topic.column()].indexes().end }
    }

    /// For an event that has extras.
    pub(crate) fn header_at(&self, position: Position) -> Option<&Header> {
        Some(&self.runs.get(position.run.checked_sub(self.first_run)? as usize)?.header)
    }

    pub(crate) fn front(&self) -> Option<(Position, &AnyEvent)> {
        let column = &self.columns[self.runs.front()?.header.address().column()];
        Some((Position { run: self.first_run, index: column.indexes().start }, column.front()?))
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
        self.columns[metadata.address().column()].push(event);
        self.push_header(metadata, extras, guard);
    }

    pub(crate) fn push_envelope(&mut self, envelope: Envelope) {
        let (header, event, guard) = envelope.open();
        self.columns[header.address().column()].push_boxed(event);
        self.push_header(header.metadata(), header.into_extras(), |_| guard);
    }

    /// Gives the first event to a worker, and a clone to its slot in `copies`. Its header is
    /// written where it will stay, since moving one through return values is slow.
    #[inline(always)]
    pub(crate) fn pop_into(
        &mut self,
        job: &mut Job,
        copies: &mut [Slot],
        header: &mut Option<Header>,
    ) -> Option<()> {
        let metadata = self.runs.front()?.header.metadata();
        let (extras, guard) = self.pop_header(!job.has_guard_for(metadata.epoch()));
        let column = metadata.address().column();
        let slot = job.begin_event(header.insert(Header::new(metadata, extras)), guard);
        if let Err(panic) = self.columns[column].pop_into(slot, copies.get_mut(column)) {
            job.fail_first_call(panic);
        }
        Some(())
    }

    pub(crate) fn pop_front(&mut self) -> Option<Envelope> {
        let metadata = self.runs.front()?.header.metadata();
        let (extras, guard) = self.pop_header(true);
        let event = self.columns[metadata.address().column()].pop_boxed();
        Some(Envelope::new(Header::new(metadata, extras), event, guard))
    }

    /// Puts another event of the same topic in the place of one that has extras, and gives that.
    pub(crate) fn replace(
        &mut self,
        position: Position,
        header: Header,
        mut event: Box<AnyEvent>,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) -> Envelope {
        self.guards.add_user(header.epoch(), guard);
        self.columns[header.address().column()].swap_at(position.index, &mut *event);
        let run = &mut self.runs[(position.run - self.first_run) as usize];
        let old = mem::replace(&mut run.header, header);
        let guard = self.guards.remove_user(old.epoch());
        Envelope::new(old, Some(event), guard)
    }

    /// Changes places with `newer`, which goes on numbering from its own last run.
    pub(crate) fn swap_with_newer(&mut self, newer: &mut Self) {
        mem::swap(self, newer);
        newer.first_run = self.next_run();
    }

    /// Takes all the events, which moves none of them.
    pub(crate) fn take_all(&mut self) -> Self {
        let empty = Self { first_run: self.first_run, ..Self::new(&self.columns) };
        mem::replace(self, empty)
    }

    /// Takes one topic's events. If there are any, those that are left have new positions.
    pub(crate) fn take_topic(&mut self, topic: Address) -> Self {
        let of_topic = self.runs().filter(|(header, _)| header.address() == topic).count();
        if of_topic == 0 {
            return Self::new(&self.columns);
        }
        let mut taken = self.take_all();
        if of_topic < taken.runs.len() {
            for envelope in taken.take_all().into_envelopes() {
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
            Envelope::new(header.clone(), event.flatten(), self.guards.share(header.epoch()))
        };
        self.positions().filter(|(_, header)| header.address() == topic).map(copy).collect()
    }

    pub(crate) fn into_envelopes(mut self) -> impl Iterator<Item = Envelope> {
        iter::from_fn(move || self.pop_front())
    }

    fn next_run(&self) -> u64 {
        self.first_run + self.runs.len() as u64
    }

    #[inline(always)]
    fn push_header(
        &mut self,
        metadata: Metadata,
        extras: Option<Arc<Extras>>,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) {
        self.len += 1;
        match (self.runs.back_mut(), extras) {
            (Some(Run { header, len }), None)
                if header.metadata() == metadata && header.extras().is_none() =>
            {
                *len += 1;
            }
            (_, extras) => {
                self.guards.add_user(metadata.epoch(), guard);
                self.runs.push_back(Run { header: Header::new(metadata, extras), len: 1 });
            }
        }
    }

    /// Gives its extras, and a guard for its epoch if the caller needs one or this no longer does.
    #[inline(always)]
    fn pop_header(&mut self, needs_guard: bool) -> (Option<Arc<Extras>>, Option<EpochGuard>) {
        let run = self.runs.front_mut().expect("it is not empty");
        let (epoch, mut extras, mut guard) = (run.header.epoch(), None, None);
        self.len -= 1;
        run.len -= 1;
        if run.len == 0 {
            trim(&mut self.runs);
            extras = self.runs.pop_front().and_then(|run| run.header.into_extras());
            guard = self.guards.remove_user(epoch);
            self.first_run += 1;
        }
        if needs_guard && guard.is_none() {
            guard = self.guards.share(epoch);
        }
        (extras, guard)
    }
}
