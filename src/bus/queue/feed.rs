//! The publishers' side of a queue.

use std::any::Any;
use std::sync::Arc;

use super::Deferred;
use super::envelope::Envelope;
use super::outlet::{Outlet, Queue, Serves};
use super::runs::Runs;
use super::tray::Tray;
use crate::bus::epoch::Epoch;
use crate::bus::topic::Event;
use crate::channel::WaitList;

// Written for each event, so it must not share a cache line with a worker's data.
#[repr(align(128))]
pub(super) struct Feed {
    staged: Staged,
    /// A `Tray` for each shelf.
    trays: Vec<Box<dyn Any + Send>>,
    /// The outlet's depth when both locks were last held. It can only have fallen since.
    known_backlog: usize,
    pub(super) queue: Arc<Queue>,
    pub(super) idle_workers: WaitList,
}

impl Feed {
    pub(super) fn new(queue: Arc<Queue>) -> Self {
        let trays = queue.lock().shelves.iter().map(|shelf| shelf.new_tray()).collect();
        Self {
            staged: Staged::default(),
            trays,
            known_backlog: 0,
            queue,
            idle_workers: WaitList::default(),
        }
    }

    /// The envelope's epoch must be open in the queue's ledger by the time the inlet is unlocked.
    #[inline(always)]
    pub(super) fn stage<T: Event>(&mut self, shelf: usize, envelope: Envelope<T>) {
        self.staged.add(shelf, envelope.epoch, 1);
        self.tray(shelf).push(envelope);
    }

    /// Takes back the envelope that has just been staged.
    #[cold]
    pub(super) fn unstage<T: Event>(&mut self, shelf: usize) -> Option<Envelope<T>> {
        self.staged.newest_len -= 1;
        self.tray(shelf).pop()
    }

    pub(super) fn stage_all<T: Event>(
        &mut self,
        shelf: usize,
        epoch: Epoch,
        envelopes: impl ExactSizeIterator<Item = Envelope<T>>,
    ) {
        self.staged.add(shelf, epoch, envelopes.len());
        self.tray(shelf).extend(envelopes);
    }

    #[inline(always)]
    fn tray<T: Event>(&mut self, shelf: usize) -> &mut Tray<T> {
        self.trays[shelf].downcast_mut().expect("the topic's type was checked")
    }

    /// Moves the staged events to the outlet.
    pub(super) fn absorb(&mut self, outlet: &mut Outlet) {
        self.staged.close_run();
        while let Some(((shelf, epoch), events)) = self.staged.earlier.pop_run() {
            outlet.shelves[shelf].absorb(&mut *self.trays[shelf]);
            outlet.books.order.push_back(shelf, events);
            outlet.books.ledger.add(epoch, events);
        }
        self.take_note(outlet);
    }

    /// Absorbs, then closes the epochs that are finished, and says whether there were any.
    pub(super) fn settle(&mut self, outlet: &mut Outlet, deferred: &mut Deferred) -> bool {
        self.absorb(outlet);
        outlet.books.ledger.close_finished(deferred)
    }

    pub(super) fn staged(&self) -> usize {
        self.staged.len()
    }

    /// The events whose call has not begun.
    pub(super) fn depth(&self, outlet: &Outlet) -> usize {
        self.staged.len() + outlet.books.order.len()
    }

    /// How many events may wait at this moment. At capacity 0 that is one for each ready taker.
    pub(super) fn limit(&self, outlet: &Outlet) -> usize {
        match (self.queue.capacity, self.queue.serves) {
            (0, Serves::Stream) => self.idle_workers.len(),
            (0, _) => outlet.books.free_workers,
            (capacity, _) => capacity,
        }
    }

    /// Lets publishers count on the room that the outlet has made.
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

/// The shelf and epoch of each staged event, oldest first. The newest run is kept at hand.
#[derive(Default)]
struct Staged {
    earlier: Runs<(usize, Epoch)>,
    newest: (usize, Epoch),
    newest_len: usize,
}

impl Staged {
    fn len(&self) -> usize {
        self.earlier.len() + self.newest_len
    }

    #[inline(always)]
    fn add(&mut self, shelf: usize, epoch: Epoch, events: usize) {
        if self.newest != (shelf, epoch) {
            self.close_run();
            self.newest = (shelf, epoch);
        }
        self.newest_len += events;
    }

    #[inline(never)]
    fn close_run(&mut self) {
        if self.newest_len > 0 {
            self.earlier.push_back(self.newest, std::mem::take(&mut self.newest_len));
        }
    }
}
