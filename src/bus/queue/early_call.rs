//! The short way out of a sleep, which is what the latency of a quiet bus depends on.
//!
//! A queue's only worker, woken for a few events, takes the first straight from the tray and calls
//! the handler. A task goes on with the others. The outlet learns of any such call when the pass is
//! booked, which comes before anything else is done at the inlet. So it cannot be told from a call
//! that began the long way.

use super::envelope::Label;
use super::express::Unbooked;
use super::feed::Feed;
use super::hand::Hand;
use super::inlet::Inlet;
use super::outlet::Books;
use super::shelf::{Shelf, Taken};
use super::table::Table;
use super::tray::Tray;
use super::worker::Worker;
use crate::bus::topic::Event;
use crate::channel::Runs;
use crate::metrics::Moment;
use crate::unwind;

/// More are worth the long way, which keeps the worker off the publishers' lock.
const MOST_EVENTS: usize = 32;

/// The last is running. Each one before it was a success, and brief enough for the first bucket.
#[derive(Clone, Copy)]
pub(in crate::bus) struct EarlyCalls {
    begun: usize,
    first_since: Moment,
    last_since: Moment,
}

#[derive(PartialEq)]
enum Call {
    First(Runs),
    Next,
}

impl Worker {
    /// For a worker that has been woken. Says whether a call has begun, with its event in `hand`.
    #[inline(always)]
    pub(super) fn begin_early_call<T: Event>(&mut self, hand: &mut Hand<T>, runs: Runs) -> bool {
        if !self.is_alone || !self.is_waiting {
            return false;
        }
        self.stopwatch.restart();
        let begun =
            self.inlet.take_early(hand, self.stopwatch.started(), Call::First(runs)).is_some();
        if begun {
            self.is_waiting = false;
            self.note_waking();
        }
        begun
    }

    /// Ends a task's brief success and begins the next call, if the tray has an event for it.
    #[inline(always)]
    pub(super) fn step_early<T: Event>(&mut self, hand: &mut Hand<T>) -> bool {
        self.stopwatch
            .lap_if_brief(|lap| self.inlet.take_early(hand, lap.end, Call::Next).is_some())
    }

    /// Must come between early calls and the worker's next look at its outlet.
    pub(super) fn book_early_calls(&mut self) {
        drop(self.inlet.lock());
        self.stopwatch.restart();
    }
}

impl Inlet {
    /// Gives `hand` the oldest event that the pass has let in, if nothing else waits in its queue.
    #[inline(never)]
    fn take_early<T: Event>(&self, hand: &mut Hand<T>, now: Moment, call: Call) -> Option<()> {
        let mut gate = self.gate.try_lock()?;
        let Unbooked { events, address, publisher, epoch } = gate.pass.unbooked()?;
        let at = gate.find_feed(hand.handling.queue).ok()?;
        let feed = &mut gate.feeds[at];
        let is_first = call != Call::Next;
        let calls = feed.early_calls.or_else(|| {
            let none_yet = EarlyCalls { begun: 0, first_since: now, last_since: now };
            (is_first && feed.is_known_empty()).then_some(none_yet)
        })?;
        if address.shelf != hand.shelf || events > MOST_EVENTS || events == calls.begun {
            return None;
        }
        // A thread must borrow its handler from the seat. Having slept, it has no sprint to recall.
        let mut outlet = match call {
            Call::First(Runs::OnThread) => Some(feed.queue.outlet.try_lock()?),
            _ => None,
        };

        let pile = feed.trays[address.shelf].events::<T>();
        let (event, spent_copy) = if hand.keeps_copies {
            // The running call's event stays in front for the hook. If the clone panics, so will
            // the long way's, which reports it.
            let copy = unwind::catch(|| pile.get(usize::from(!is_first)).clone()).ok()?;
            (copy, (!is_first).then(|| pile.remove_first()))
        } else {
            (pile.remove_first(), None)
        };
        hand.job.begin_plain(event, publisher);
        hand.handling.epoch = epoch;
        if let Some(outlet) = &mut outlet {
            let seats = &mut outlet.shelf::<T>(address.shelf).0.tables[address.table].seats;
            (hand.seat_hint, hand.job.last) = (0, seats.len() == 1);
            hand.serve(&mut seats[0]);
        }
        drop(outlet);
        feed.early_calls = Some(EarlyCalls { begun: calls.begun + 1, last_since: now, ..calls });
        let _stale = is_first.then(|| feed.sleepers.get_up(0));
        drop(gate);
        unwind::discard(spent_copy);
        Some(())
    }
}

impl Feed {
    /// Tells the outlet of `calls`, whose events bear `label`, and gives their number.
    #[inline(never)]
    pub(super) fn book_early_calls(
        &mut self,
        calls: EarlyCalls,
        shelf: usize,
        label: Label,
    ) -> usize {
        let outlet = &mut *self.queue.lock();
        outlet.shelves[shelf].adopt(calls, label, &mut self.trays[shelf], &mut outlet.books);
        calls.begun
    }
}

impl<T: Event> Shelf<T> {
    pub(super) fn adopt_early_calls(
        &mut self,
        EarlyCalls { begun, first_since, last_since }: EarlyCalls,
        label: Label,
        tray: &mut Tray,
        books: &mut Books,
    ) {
        let table = label.table;
        let Table { topic, seats } = &mut self.tables[table];
        let seat = &mut seats[0];
        seat.brief_calls.add(begun - 1, last_since.since(first_since));

        books.ledger.add(label.epoch, 1);
        books.free_workers -= 1;
        let copy_for_hook = topic.commons.has_hook().then(|| tray.events().remove_first());
        let mut parcel = label.into_parcel(copy_for_hook);
        parcel.owed.start = seat.member.seat;
        let calling_since = Some(last_since);
        self.taken[0] = Some(Taken { table, parcel, calling_since, unseated: None });
    }
}
