//! Waiting events in order. They lie side by side, and each run of them shares one label.

use std::collections::VecDeque;
use std::hint;

use super::envelope::{Envelope, Label};
use super::run_list::RunList;
use super::tray::{SMALL_EVENT, Tray};
use crate::bus::topic::Event;
use crate::channel::buffer;

/// A position in line that stays put as the line moves.
pub(super) type Place = i64;

pub(super) struct Line<T> {
    events: VecDeque<T>,
    labels: RunList<Label>,
    front: Place,
    /// The events before this place have been [fetched](Self::fetch).
    fetched: Place,
}

impl<T: Event> Line<T> {
    pub(super) fn new() -> Self {
        Self { events: VecDeque::new(), labels: RunList::default(), front: 0, fetched: 0 }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.events.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub(super) fn front_place(&self) -> Place {
        self.front
    }

    pub(super) fn back(&self) -> Option<(Place, &Label)> {
        Some((self.front + self.events.len() as Place - 1, self.labels.back()?))
    }

    /// Only for a coalescing topic, whose events each have a label of their own.
    pub(super) fn get_mut(&mut self, place: Place) -> Option<(&mut T, &mut Label)> {
        let index = usize::try_from(place - self.front).ok()?;
        self.events.get_mut(index).zip(self.labels.get_mut(index))
    }

    pub(super) fn for_table(&self, table: usize) -> impl Iterator<Item = (&T, &Label)> {
        let runs = self.labels.runs().scan(0, |end, (label, length)| {
            *end += length;
            Some((label, *end - length..*end))
        });
        runs.filter(move |(label, _)| label.table == table)
            .flat_map(|(label, run)| self.events.range(run).map(move |event| (event, label)))
    }

    /// Moves up to `most` events from the front to the back, unless they are for `table`, and gives
    /// their number. That changes their places, which matter only on a shelf with one table.
    pub(super) fn pass_over_others(&mut self, table: usize, most: usize) -> usize {
        let Some((label, length)) = self.first_run().filter(|run| run.0.table != table) else {
            return 0;
        };
        let (label, events) = (label.clone(), length.min(most));
        self.labels.skip(events);
        self.labels.push_back(label, events);
        self.events.rotate_left(events);
        self.front += events as Place;
        events
    }

    /// The first label, and how many events in a row bear it.
    #[inline(always)]
    pub(super) fn first_run(&self) -> Option<(&Label, usize)> {
        self.labels.first_run()
    }

    /// How many events at the front bear `label`.
    pub(super) fn leading(&self, label: &Label) -> usize {
        self.labels.leading(label)
    }

    #[inline]
    pub(super) fn absorb(&mut self, tray: &mut Tray) {
        self.labels.append(&mut tray.labels);
        tray.events().empty_into(&mut self.events);
    }

    pub(super) fn push_front(&mut self, Envelope { event, label }: Envelope<T>) {
        self.front -= 1;
        self.events.push_front(event);
        self.labels.push_front(label);
    }

    pub(super) fn push_back(&mut self, Envelope { event, label }: Envelope<T>) {
        self.events.push_back(event);
        self.labels.push_back(label, 1);
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<Envelope<T>> {
        if self.events.len() % 64 == 1 {
            self.trim();
        }
        let label = self.labels.pop_front()?;
        self.front += 1;
        self.events.pop_front().map(|event| Envelope { event, label })
    }

    pub(super) fn pop_back(&mut self) -> Option<Envelope<T>> {
        Some(Envelope { label: self.labels.pop_back()?, event: self.events.pop_back()? })
    }

    /// Brings the first `events` from the publisher's cache into this core's.
    ///
    /// The lock between calls would have them come one at a time. Safe code cannot prefetch, or
    /// read a value of an unknown type, but it can move them all and move them back.
    pub(super) fn fetch(&mut self, events: usize) {
        let (side_by_side, _) = self.events.as_mut_slices();
        let end = events.min(side_by_side.len());
        let start = usize::try_from(self.fetched - self.front).unwrap_or(0);
        if size_of::<T>() <= SMALL_EVENT && start < end {
            side_by_side[start..end].reverse();
            hint::black_box(side_by_side)[start..end].reverse();
            // Labels are worth fetching only where each event has its own.
            self.labels.fetch(start..end);
            self.fetched = self.front + end as Place;
        }
    }

    pub(super) fn first_event(&self) -> Option<&T> {
        self.events.front()
    }

    /// Takes an event of the [first run](Self::first_run), and leaves its label. Nothing else may be
    /// done until [`Self::drop_spent_labels`].
    #[inline(always)]
    pub(super) fn pop_event(&mut self) -> Option<T> {
        self.events.pop_front()
    }

    #[inline(always)]
    pub(super) fn drop_spent_labels(&mut self) {
        let spent = self.labels.len() - self.events.len();
        self.labels.skip(spent);
        self.front += spent as Place;
    }

    pub(super) fn trim(&mut self) {
        buffer::trim(&mut self.events);
    }
}
