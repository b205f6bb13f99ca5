//! Consumers joining and leaving.

use std::sync::Arc;

use super::envelope::{Envelope, Extras, Label, Member};
use super::feed::Feed;
use super::inlet::{Gate, Inlet};
use super::outlet::{Queue, Serves};
use super::port::Retained;
use super::{Address, Deferred, Remains, Runner};
use crate::bus::id::ConsumerId;
use crate::bus::parts::ConsumerInfo;
use crate::bus::snapshot::BusState;
use crate::bus::topic::Event;
use crate::error::{Error, ErrorKind};

/// Where a consumer sits, or will.
#[derive(Clone)]
pub(in crate::bus) struct Registration {
    pub(in crate::bus) consumer: Arc<ConsumerInfo>,
    pub(in crate::bus) inlet: Arc<Inlet>,
    pub(in crate::bus) queue: Arc<Queue>,
    pub(in crate::bus) topic: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::bus) enum Leaving {
    /// Its running calls may finish.
    Cancelled,
    /// Its running calls never will.
    RuntimeGone,
}

impl Registration {
    /// Takes a seat. From here on the consumer is owed every event that the topic accepts.
    pub(in crate::bus) fn join<T: Event>(
        &self,
        runners: Vec<Box<dyn Runner<T>>>,
    ) -> Result<(), Error> {
        let commons = &self.inlet.commons;
        let mut deferred = Deferred::default();
        let gate = &mut *self.inlet.lock();
        self.check_welcome(gate)?;

        let port = &mut gate.ports[self.topic];
        let retained = port.retained.as_ref().map(Retained::copy::<T>);
        let (Address { shelf: shelf_index, table }, seat) = (port.address, port.next_seat);
        port.next_seat += 1;
        port.tells_publishers_apart |= self.consumer.ignores_publishers;
        port.consumer_names.insert(self.consumer.name.clone());
        let at = gate.find_feed(self.queue.id).unwrap_or_else(|at| {
            gate.feeds.insert(at, Feed::new(Arc::clone(&self.queue)));
            at
        });
        let standing = commons.epochs.current();
        let is_open_elsewhere = gate.feeds.len() == 1 || gate.pass.is_for(standing);
        gate.reconsider(&mut deferred.wakeups);

        let mut outlet = self.queue.lock();
        let (shelf, books) = outlet.shelf::<T>(shelf_index);
        let consumer = Arc::clone(&self.consumer);
        shelf.tables[table].add_seat(Member { seat, consumer }, runners);
        if let Some((event, publisher)) = retained {
            // At the front, where no later event can overtake it by coalescing.
            let epoch = commons.epoch_for(commons.caller());
            let extras = Some(Arc::new(Extras { replay: true, ..Extras::default() }));
            let label =
                Label { table, epoch, publisher: Some(publisher), audience: seat + 1, extras };
            shelf.backlog.line.push_front(Envelope { event, label });
            books.order.push_front(shelf_index);
            books.ledger.open(epoch);
            books.ledger.add(epoch, 1);
            gate.feeds[at].sleepers.wake(usize::MAX, &mut deferred.wakeups);
        }
        // Spares the next event the long way in.
        if is_open_elsewhere {
            books.ledger.open(standing);
            gate.feeds[at].take_note(&mut outlet);
            gate.issue_pass(standing);
        }
        Ok(())
    }

    fn check_welcome(&self, gate: &Gate) -> Result<(), Error> {
        let port = &gate.ports[self.topic];
        let (name, topic) = (&self.consumer.name, &port.topic.name);
        if gate.state != BusState::Running {
            let message = format!(
                "consumer {name:?} cannot join topic {topic:?}: the bus has been shut down; \
                 register consumers before shutdown"
            );
            return Err(Error::new(ErrorKind::Closed, message));
        }
        if port.consumer_names.contains(name) {
            let message = format!(
                "topic {topic:?} already has a consumer named {name:?}; \
                 choose another name, or cancel that consumer first"
            );
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        Ok(())
    }

    /// Gives up the seat, and reports what was waiting for it. Leaving twice does no harm.
    pub(in crate::bus) fn leave(&self, how: Leaving) {
        let mut deferred = Deferred::default();
        let gate = &mut *self.inlet.lock();
        let feed = gate.find_feed(self.queue.id).ok();
        let outlet = &mut *self.queue.lock();
        if let Some(feed) = feed {
            gate.feeds[feed].absorb(outlet);
        }

        let address = gate.ports[self.topic].address;
        let shelf = &mut outlet.shelves[address.shelf];
        shelf.abandon_waiting(address, self.consumer.id, &mut outlet.books, &mut deferred);
        if gate.state == BusState::Stopped {
            // The seat stays, so that a last scrape has every series. The handler cannot be left to
            // the lane's thread, which may be stuck.
            shelf.drop_runners_at(address.table, &mut deferred);
            return;
        }
        if shelf.unseat(address.table, self.consumer.id, &mut deferred) {
            gate.ports[self.topic].consumer_names.remove(&self.consumer.name);
        }
        self.consumer.retired.set_with(&mut deferred.wakeups);
        if how == Leaving::RuntimeGone {
            self.consumer.aborted.set_with(&mut deferred.wakeups);
        }

        if self.queue.serves != Serves::Lane {
            outlet.books.closed = true;
            if how == Leaving::RuntimeGone {
                outlet.abandon(&mut Remains::default(), &mut deferred);
            }
            if let Some(feed) = feed {
                gate.feeds.remove(feed).sleepers.wake(usize::MAX, &mut deferred.wakeups);
                gate.departed.retain(|queue| queue.strong_count() > 0);
                gate.departed.push(Arc::downgrade(&self.queue));
            }
        }
        outlet.books.ledger.close_finished(None, &mut deferred);
        gate.reconsider(&mut deferred.wakeups);
    }
}

impl Inlet {
    /// Forgets that a consumer, now gone, ever published here.
    pub(in crate::bus) fn forget(&self, consumer: ConsumerId) {
        for port in &mut self.lock().ports {
            port.publishing_consumers.remove(&consumer);
        }
    }
}
