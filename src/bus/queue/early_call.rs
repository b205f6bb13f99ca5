//! The short way out of a sleep, which is what the latency of a quiet bus depends on.
//!
//! A consumer's only task, woken for one event, takes it straight from the tray and calls the
//! handler. The outlet learns of that call when the pass is booked, which comes before anything
//! else is done at the inlet. So the call cannot be told from one that began the long way.

use std::sync::Arc;

use super::envelope::Label;
use super::feed::Feed;
use super::hand::Hand;
use super::inlet::Gate;
use super::outlet::{Books, Serves};
use super::shelf::{Shelf, Taken};
use super::tray::Tray;
use super::worker::Worker;
use crate::bus::topic::Event;
use crate::metrics::Moment;
use crate::unwind;

impl Worker {
    /// For a task that has been woken. Says whether a call has begun, with its event in `hand`.
    #[inline(always)]
    pub(super) fn begin_early_call<T: Event>(&mut self, hand: &mut Hand<T>) -> bool {
        // The hand knows its consumer from the first call on.
        if !self.is_waiting || hand.handling.consumer.is_none() {
            return false;
        }
        let Some(mut gate) = self.inlet.gate.try_lock() else {
            return false;
        };
        let Gate { pass, feeds, .. } = &mut *gate;
        let Some((publisher, epoch)) = pass.only_unbooked() else {
            return false;
        };
        let own = feeds.iter_mut().find(|feed| Arc::ptr_eq(&feed.queue, &self.queue));
        let is_alone = self.queue.serves == Serves::Handler { workers: 1 };
        let Some(feed) = own.filter(|feed| is_alone && feed.is_known_empty()) else {
            return false;
        };
        let pile = feed.trays[0].events::<T>();
        // If the clone panics, so will the long way's, which reports it.
        let event = match hand.keeps_copies {
            true => unwind::catch(|| pile.first().cloned()).ok().flatten(),
            false => pile.pop(),
        };
        if event.is_none() {
            return false;
        }
        hand.job.begin_plain(event, publisher);
        hand.handling.epoch = epoch;
        self.stopwatch.restart();
        feed.early_call = Some(self.stopwatch.started());
        feed.sleepers.get_up(self.index);
        drop(gate);
        self.is_waiting = false;
        self.note_waking();
        true
    }

    /// Must come between an early call and the worker's next look at its outlet.
    pub(super) fn book_early_call(&mut self) {
        drop(self.inlet.lock());
        self.stopwatch.restart();
    }
}

impl Feed {
    /// Tells the outlet of the early call, if there is one, and says so. Its event bears `label`.
    #[inline]
    pub(super) fn book_early_call(&mut self, label: &Label) -> bool {
        let Some(since) = self.early_call.take() else {
            return false;
        };
        let outlet = &mut *self.queue.lock();
        outlet.shelves[0].adopt_call(&mut self.trays[0], label.clone(), since, &mut outlet.books);
        true
    }
}

impl<T: Event> Shelf<T> {
    pub(super) fn adopt_early_call(
        &mut self,
        tray: &mut Tray,
        label: Label,
        since: Moment,
        books: &mut Books,
    ) {
        books.ledger.add(label.epoch, 1);
        books.free_workers -= 1;
        let copy_for_hook = self.topic.commons.has_hook().then(|| tray.events().remove_first());
        let mut parcel = label.into_parcel(copy_for_hook);
        parcel.owed.start = self.seats[0].member.seat;
        self.taken[0] = Some(Taken { parcel, calling_since: Some(since), unseated: None });
    }
}
