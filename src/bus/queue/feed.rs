//! The publishers' side of a queue.

use std::sync::Arc;

use super::Deferred;
use super::early_call::EarlyCalls;
use super::envelope::Label;
use super::outlet::{Outlet, Queue, Serves};
use super::run_list::RunList;
use super::sleepers::Sleepers;
use super::tray::Tray;
use crate::bus::epoch::Epoch;
use crate::bus::id::QueueId;

// Read for each event, so it must not share a cache line with a worker's data. What a wake-up
// touches comes first.
#[repr(C, align(128))]
pub(super) struct Feed {
    /// By shelf.
    pub(super) trays: Vec<Tray>,
    /// The outlet's depth when both locks were last held. It can only have fallen since.
    known_backlog: usize,
    pub(super) queue_id: QueueId,
    pub(super) sleepers: Sleepers,
    /// Until the pass is booked.
    pub(super) early_calls: Option<EarlyCalls>,
    /// The shelf and epoch of each staged event, oldest first.
    staged: RunList<(usize, Epoch)>,
    pub(super) queue: Arc<Queue>,
}

impl Feed {
    pub(super) fn new(queue: Arc<Queue>) -> Self {
        let trays = queue.lock().shelves.iter().map(|shelf| shelf.new_tray()).collect();
        let (staged, sleepers) = Default::default();
        Self {
            trays,
            staged,
            known_backlog: 0,
            queue_id: queue.id,
            queue,
            sleepers,
            early_calls: None,
        }
    }

    /// Stages the `events` newest in a tray, by giving them their label. Its epoch must be open in
    /// the queue's ledger by the time the inlet is unlocked.
    #[inline(always)]
    pub(super) fn label(&mut self, shelf: usize, label: Label, mut events: usize) {
        if let Some(calls) = self.early_calls.take() {
            events -= self.book_early_calls(calls, shelf, label.clone());
        }
        if events > 0 {
            self.staged.push_back((shelf, label.epoch), events);
            self.trays[shelf].labels.push_back(label, events);
        }
    }

    /// Moves the staged events to the outlet.
    #[inline]
    pub(super) fn absorb(&mut self, outlet: &mut Outlet) {
        while let Some(((shelf, epoch), events)) = self.staged.pop_run() {
            let tray = &mut self.trays[shelf];
            if tray.labels.len() > 0 {
                outlet.shelves[shelf].absorb(tray);
            }
            outlet.books.order.push_back(shelf, events);
            outlet.books.ledger.add(epoch, events);
        }
        self.take_note(outlet);
    }

    /// Absorbs, then closes the finished epochs but `spared`, and says whether there were any.
    #[inline]
    pub(super) fn settle(
        &mut self,
        outlet: &mut Outlet,
        spared: Option<Epoch>,
        deferred: &mut Deferred,
    ) -> bool {
        self.absorb(outlet);
        outlet.books.ledger.close_finished(spared, deferred)
    }

    pub(super) fn staged(&self) -> usize {
        self.staged.len()
    }

    /// Whether nothing waits, but for what the pass has let in since it was booked.
    #[inline]
    pub(super) fn is_known_empty(&self) -> bool {
        self.known_backlog + self.staged.len() == 0
    }

    /// The events whose call has not begun.
    pub(super) fn depth(&self, outlet: &Outlet) -> usize {
        self.staged.len() + outlet.books.order.len()
    }

    /// How many events may wait at this moment. At capacity 0 that is one for each ready taker.
    pub(super) fn limit(&self, outlet: &Outlet) -> usize {
        match (self.queue.capacity, self.queue.serves) {
            (0, Serves::Stream) => self.sleepers.waiting(),
            (0, _) => outlet.books.free_workers,
            (capacity, _) => capacity,
        }
    }

    /// Lets publishers count on the room that the outlet has made.
    #[inline]
    pub(super) fn take_note(&mut self, outlet: &mut Outlet) {
        self.known_backlog = outlet.books.order.len();
        outlet.books.announced_backlog = self.known_backlog;
    }

    /// The least room that there can be, going by the last note.
    pub(super) fn known_room(&self) -> usize {
        self.queue.capacity.saturating_sub(self.known_backlog + self.staged.len())
    }

    pub(super) fn room(&self, outlet: &Outlet) -> usize {
        self.limit(outlet).saturating_sub(self.depth(outlet))
    }
}
