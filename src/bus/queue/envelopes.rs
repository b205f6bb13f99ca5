//! Events in order, with their headers: the buffer at either end of a queue.

use std::collections::VecDeque;
use std::hint::cold_path;

use std::mem;
use std::sync::Arc;

use super::column::{Column, Visit};

use super::envelope::Envelope;
use super::guards::Guards;
use super::header::{Address, Extras, Header, Metadata};
use super::slot::Slot;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{AnyEvent, Event};
use crate::channel::{TotalWeight, push, trim};
use crate::unwind;

/// Shows each event of a run to a function, and is then done with it.
pub(crate) type Discard<'a> = &'a mut dyn FnMut(Visit<'_>);

/// Where an event is in its queue. It stays the same as the queue moves.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    /// Counts through all of the queue's runs.
    run: u64,
    /// Its index in its column.
    index: u64,
}

pub(crate) struct Envelopes {
    /// The headers, run-length encoded.
    runs: VecDeque<Run>,
    /// The number of the first.
    first_run: u64,
    /// The events, by type.
    columns: Vec<Column>,
    len: usize,
    weight: TotalWeight,
    /// Each run uses one.
    guards: Guards,
}

/// Events in a row that have one header. One that has extras or may be replaced is alone.
///
/// A run whose events were taken out stays, empty, so that the others keep their numbers. The first
/// and the last are never empty.
struct Run {
    header: Header,
    len: usize,
}

impl Envelopes {
    pub(crate) fn new(columns: &[Column]) -> Self {
        let columns = columns.iter().map(Column::new_column).collect();
        let (runs, guards) = Default::default();
        Self { runs, first_run: 0, columns, len: 0, weight: 0, guards }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn weight(&self) -> TotalWeight {
        self.weight
    }

    /// A slot for each of its columns.
    pub(crate) fn new_slots(&self) -> Vec<Slot> {
        self.columns.iter().map(Column::new_slot).collect()
    }

    /// Each header, with how many events in a row have it.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (&Header, usize)> {
        self.runs.iter().filter(|run| run.len > 0).map(|run| (&run.header, run.len))
    }

    /// No event here, or pushed later, comes before this.
    #[inline]
    pub(crate) fn start(&self) -> Position {
        Position { run: self.first_run, index: 0 }
    }

    /// The position that the next event of this topic will have, if it begins a run.
    pub(crate) fn end(&self, topic: Address) -> Position {
        Position { run: self.next_run(), index: self.columns[topic.column()].indexes().end }
    }

    /// For an event that is alone in its run. `None` if it is not here.
    pub(crate) fn header_at(&self, position: Position) -> Option<&Header> {
        let run = self.runs.get(position.run.checked_sub(self.first_run)? as usize)?;
        (run.len > 0).then_some(&run.header)
    }

    /// It must not be empty.
    #[inline]
    pub(crate) fn first_column(&self) -> usize {
        self.runs[0].header.address().column()
    }

    pub(crate) fn first_header(&self) -> Option<&Header> {
        self.runs.front().map(|run| &run.header)
    }

    pub(crate) fn first_event(&self) -> Option<(Position, &AnyEvent)> {
        let column = &self.columns[self.first_header()?.address().column()];
        let index = column.indexes().start;
        Some((Position { run: self.first_run, index }, column.get(index)))
    }

    /// `guard` is asked for one only if this is the first event of its epoch here.
    #[inline(always)]
    pub(crate) fn push<T: Event>(
        &mut self,
        metadata: Metadata,
        (event, extras): (T, Option<Arc<Extras>>),
        is_replaceable: bool,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) {
        self.columns[metadata.address().column()].push(event);
        self.len += 1;
        if let (None, false, Some(last)) = (&extras, is_replaceable, self.runs.back_mut())
            && last.header.metadata() == metadata
            && last.header.extras().is_none()
        {
            last.len += 1;
        } else {
            self.push_run(Header::new(metadata, extras), 1, guard);
        }
    }

    pub(crate) fn push_envelope(&mut self, envelope: Envelope) {
        let (header, event, guard) = envelope.open();
        self.columns[header.address().column()].push_boxed(event);
        self.len += 1;
        self.push_run(header, 1, |_| guard);
    }

    /// The number of the first run, if there is one.
    #[inline(always)]
    pub(crate) fn first_run(&self) -> Option<u64> {
        (self.len > 0).then_some(self.first_run)
    }

    /// Another guard for an epoch that it has events of.
    #[inline]
    pub(crate) fn guard(&self, epoch: Epoch) -> Option<EpochGuard> {
        self.guards.share(epoch)
    }

    /// For one who goes on to pop the first event, since it takes that one's extras, and with them its weight.
    #[inline]
    pub(crate) fn take_first_header(&mut self) -> Header {
        let first = &mut self.runs[0].header;
        let header = Header::new(first.metadata(), first.take_extras());
        if header.extras().is_some() {
            self.weight -= header.weight();
        }
        header
    }

    /// The caller must have a [guard](Self::guard) for it, since the one here may be dropped.
    #[inline(always)]
    pub(crate) fn pop<T: Event>(&mut self, column: usize) -> T {
        self.shorten_first_run();
        self.columns[column].pop()
    }

    #[inline]
    pub(crate) fn pop_envelope(&mut self) -> Option<Envelope> {
        let header = (self.len > 0).then(|| self.take_first_header())?;
        let guard = self.guard(header.epoch());
        self.shorten_first_run();
        let event = self.columns[header.address().column()].pop_boxed();
        Some(Envelope::new(header, Some(event), guard))
    }

    /// Puts another event of the same topic in the place of one that is alone in its run, and gives that.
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
        self.weight = self.weight - run.header.weight() + header.weight();
        let old = mem::replace(&mut run.header, header);
        let guard = self.guards.remove_user(old.epoch());
        Envelope::new(old, Some(event), guard)
    }

    /// Changes places with `newer`, which goes on numbering from its own last run.
    #[inline]
    pub(crate) fn swap_with_newer(&mut self, newer: &mut Self) {
        mem::swap(self, newer);
        newer.first_run = self.next_run();
    }

    /// Takes all the events, which moves none of them.
    pub(crate) fn take_all(&mut self) -> Self {
        let empty = Self { first_run: self.next_run(), ..Self::new(&self.columns) };
        mem::replace(self, empty)
    }

    /// Takes one topic's events. Those of other columns keep their positions, but the positions of
    /// those taken may be used again.
    pub(crate) fn take_topic(&mut self, topic: Address) -> Self {
        if self.runs().all(|(header, _)| header.address() == topic) {
            return self.take_all();
        }
        let (mut taken, column) = (Self::new(&self.columns), topic.column());
        let mut events =
            mem::replace(&mut self.columns[column], taken.columns[column].new_column());
        let in_column = |run: &&mut Run| run.len > 0 && run.header.address().column() == column;
        for Run { header, len } in self.runs.iter_mut().filter(in_column) {
            let is_taken = header.address() == topic;
            let into = if is_taken { &mut taken.columns } else { &mut self.columns };
            (0..*len).for_each(|_| into[column].push_boxed(events.pop_boxed()));
            if is_taken {
                taken.len += *len;
                let moved = Header::new(header.metadata(), header.take_extras());
                taken.push_run(moved, mem::take(len), |epoch| self.guards.share(epoch));
                self.guards.remove_user(header.epoch());
            }
        }
        (self.len, self.weight) = (self.len - taken.len, self.weight - taken.weight);
        self.skip_empty_runs();
        while self.runs.pop_back_if(|run| run.len == 0).is_some() {}
        trim(&mut self.runs);
        taken
    }

    /// Copies one topic's events, if it is to do so `with_events`. It gives `missing` the header of those
    /// that it does not, or whose clone panics, with how many in a row have it.
    pub(crate) fn copy_topic(
        &self,
        topic: Address,
        with_events: bool,
        mut missing: impl FnMut(Envelope, usize),
    ) -> Self {
        let (mut copy, column) = (Self::new(&self.columns), topic.column());
        let mut next = self.columns[column].indexes().start;
        for (header, len) in self.runs().filter(|run| run.0.address().column() == column) {
            let indexes = next..next + len as u64;
            next = indexes.end;
            if header.address() != topic {
                continue;
            }
            let clones = indexes.take_while(|_| with_events);
            let clones = clones.filter_map(|index| self.columns[column].clone_at(index));
            let copied = clones.map(|event| copy.columns[column].push_boxed(event)).count();
            if copied > 0 {
                copy.len += copied;
                copy.push_run(header.clone(), copied, |epoch| self.guard(epoch));
            }
            if copied < len {
                missing(
                    Envelope::new(header.clone(), None, self.guard(header.epoch())),
                    len - copied,
                );
            }
        }
        copy
    }

    /// Has `report` deal with each run in turn. It is given the header, the number of events, and a
    /// function that it must call to [discard](Column::discard_first) them.
    pub(crate) fn discard_runs(mut self, mut report: impl FnMut(&Header, usize, Discard<'_>)) {
        while let Some(Run { header, len }) = self.runs.front() {
            let (column, epoch) = (&mut self.columns[header.address().column()], header.epoch());
            report(header, *len, &mut |visit| column.discard_first(*len, visit));
            unwind::discard(self.runs[0].header.take_extras());
            self.end_first_run(epoch);
        }
    }

    #[inline]
    fn next_run(&self) -> u64 {
        self.first_run + self.runs.len() as u64
    }

    #[inline(always)]
    fn push_run(
        &mut self,
        header: Header,
        len: usize,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) {
        self.guards.add_user(header.epoch(), guard);
        if header.extras().is_some() {
            self.weight += header.weight();
        }
        push(&mut self.runs, Run { header, len });
    }

    #[inline(always)]
    fn shorten_first_run(&mut self) {
        let run = &mut self.runs[0];
        (self.len, run.len) = (self.len - 1, run.len - 1);

        if run.len == 0 {
            let epoch = run.header.epoch();
            self.end_first_run(epoch);
        }
    }

    #[inline]
    fn end_first_run(&mut self, epoch: Epoch) {
        self.runs.pop_front();
        self.first_run += 1;
        self.guards.remove_user(epoch);
        self.skip_empty_runs();
        trim(&mut self.runs);
    }

    #[inline(always)]
    fn skip_empty_runs(&mut self) {
        while self.runs.front().is_some_and(|run| run.len == 0) {
            cold_path();
            self.runs.pop_front();
            self.first_run += 1;
        }
    }
}
