//! The consumers' side of a queue.

use std::any::Any;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::Deferred;
use super::ledger::Ledger;
use super::run_list::RunList;
use super::shelf::{AnyShelf, Remains, Shelf};
use crate::bus::id::QueueId;
use crate::bus::lane::Overflow;
use crate::bus::parts::Commons;
use crate::bus::topic::Event;
use crate::sync::{Mutex, MutexGuard};

/// Who takes a queue's events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::bus) enum Serves {
    /// The thread of a blocking lane, for all its consumers.
    Lane,
    /// The threads or tasks of one consumer.
    Handler { workers: usize },
    /// A user's own code, whenever it likes.
    Stream,
}

pub(in crate::bus) struct Queue {
    pub(in crate::bus) id: QueueId,
    pub(super) serves: Serves,
    pub(super) capacity: usize,
    pub(super) overflow: Overflow,
    pub(super) outlet: CachePadded<Mutex<Outlet>>,
}

impl Queue {
    pub(in crate::bus) fn new(
        commons: &Commons,
        serves: Serves,
        capacity: usize,
        overflow: Overflow,
        shelves: Vec<Box<dyn AnyShelf>>,
    ) -> Arc<Self> {
        let books = Books {
            order: RunList::default(),
            ledger: Ledger::new((serves != Serves::Stream).then(|| Arc::clone(&commons.epochs))),
            free_workers: match serves {
                Serves::Handler { workers } => workers,
                Serves::Lane | Serves::Stream => 1,
            },
            announced_backlog: 0,
            sprinting: None,
            watched: false,
            closed: false,
        };
        Arc::new(Self {
            id: QueueId::fresh(),
            serves,
            capacity,
            overflow,
            outlet: CachePadded::new(Mutex::new(Outlet { books, shelves })),
        })
    }

    /// How much room a worker makes before it tells the inlet. Publishers that need to know sooner
    /// come and look.
    #[inline]
    pub(super) fn stride(&self) -> usize {
        (self.capacity / 4).max(64)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Outlet> {
        let mut outlet = self.outlet.lock();
        outlet.recall_sprint();
        outlet
    }
}

pub(super) struct Outlet {
    pub(super) books: Books,
    pub(super) shelves: Vec<Box<dyn AnyShelf>>,
}

/// The part of an outlet that does not depend on any event's type.
pub(in crate::bus) struct Books {
    /// The shelf of each waiting event, oldest first.
    pub(super) order: RunList<usize>,
    /// How many of them the inlet believes there are.
    pub(super) announced_backlog: usize,
    pub(super) ledger: Ledger,
    pub(super) free_workers: usize,
    /// The shelf whose line and tables are out on a sprint.
    pub(super) sprinting: Option<usize>,
    /// A publisher waits for room here, so whoever makes some must tell the inlet.
    pub(super) watched: bool,
    /// Nothing more will come.
    pub(super) closed: bool,
}

impl Books {
    #[inline]
    pub(super) fn unannounced_room(&self) -> usize {
        self.announced_backlog.saturating_sub(self.order.len())
    }
}

impl Outlet {
    /// Must come before any other use.
    #[inline]
    pub(super) fn recall_sprint(&mut self) {
        if let Some(shelf) = self.books.sprinting.take() {
            self.shelves[shelf].recall(&mut self.books);
        }
    }

    #[inline(always)]
    pub(super) fn shelf<T: Event>(&mut self, index: usize) -> (&mut Shelf<T>, &mut Books) {
        let shelf: &mut dyn Any = &mut *self.shelves[index];
        let shelf = shelf.downcast_mut().expect("the topic's type was checked");
        (shelf, &mut self.books)
    }

    /// The shelf on which a free worker should look.
    pub(super) fn next_shelf(&self) -> Option<usize> {
        self.books.order.front().copied().filter(|&shelf| self.shelves[shelf].has_line())
    }

    pub(super) fn is_oldest_from_hook(&self) -> bool {
        self.books.order.front().is_some_and(|&shelf| self.shelves[shelf].is_oldest_from_hook())
    }

    /// Drops one waiting event, if that is what `policy` says.
    pub(super) fn shed(&mut self, policy: Overflow, deferred: &mut Deferred) {
        let shelf = match policy {
            Overflow::Wait => None,
            Overflow::DropNewest => self.books.order.pop_back(),
            Overflow::DropOldest => self.books.order.pop_front(),
        };
        if let Some(shelf) = shelf {
            self.shelves[shelf].shed(policy, &mut self.books, deferred);
        }
    }

    /// Gives up on every delivery, waiting or running.
    pub(super) fn abandon(&mut self, remains: &mut Remains, deferred: &mut Deferred) {
        self.books.order = RunList::default();
        for shelf in &mut self.shelves {
            shelf.abandon(&mut self.books, remains, deferred);
        }
        self.books.ledger.close_finished(None, deferred);
    }
}
