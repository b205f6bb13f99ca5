//! The part of a queue that has one event type: what waits, who it is for, and the calls in progress.

use std::any::Any;
use std::sync::Arc;

use super::Deferred;
use super::backlog::Backlog;
use super::early_call::EarlyCalls;
use super::envelope::{Label, Member, Parcel, SeatNumber, report_later};
use super::key_order::KeyOrder;
use super::outlet::Books;
use super::reading::{Culprit, SeatReading};
use super::sprint::SharedSprint;
use super::table::{Address, Table};
use super::tray::Tray;
use crate::bus::failure::FailureKind;
use crate::bus::id::ConsumerId;
use crate::bus::key::{KeyFn, KeyId};
use crate::bus::lane::Overflow;
use crate::bus::parts::{ConsumerKind, TopicInfo};
use crate::bus::topic::Event;
use crate::metrics::{Moment, Operation};
use crate::unwind;

// These two are written for each event, so they must not share a cache line with a publisher's data.

#[repr(align(128))]
pub(in crate::bus) struct Shelf<T> {
    pub(super) backlog: Backlog<T>,
    /// One for each topic.
    pub(super) tables: Vec<Table<T>>,
    /// By worker.
    pub(super) taken: Vec<Option<Taken<T>>>,
    pub(super) sprint: SharedSprint<T>,
}

/// What stays behind when a worker takes an event, so that it can be reported if the worker sticks.
#[repr(align(128))]
pub(super) struct Taken<T> {
    pub(super) table: usize,
    pub(super) parcel: Parcel<T>,
    /// When the running call began. It is for the first seat that the parcel is owed to.
    pub(super) calling_since: Option<Moment>,
    /// The running call's consumer, if it has been cancelled since.
    pub(super) unseated: Option<Member>,
}

impl<T> Taken<T> {
    pub(super) fn is_calling(&self, seat: SeatNumber) -> bool {
        self.calling_since.is_some() && self.parcel.owed.start == seat
    }
}

/// What was still there when a bus stopped.
#[derive(Debug, Clone, Default)]
pub(in crate::bus) struct Remains {
    pub(in crate::bus) abandoned: u64,
    pub(in crate::bus) unread: u64,
    pub(in crate::bus) stuck_consumers: Vec<String>,
    pub(in crate::bus) stuck_threads: usize,
}

impl<T: Event> Shelf<T> {
    pub(in crate::bus) fn new(workers: usize, ordered_by: Option<KeyFn<T>>) -> Self {
        Self {
            backlog: Backlog::new(ordered_by.map(|key_of| KeyOrder::new(key_of, workers))),
            tables: Vec::with_capacity(1),
            taken: (0..workers).map(|_| None).collect(),
            sprint: Arc::default(),
        }
    }

    pub(super) fn taken_for(&self, table: usize) -> impl Iterator<Item = &Taken<T>> + Clone {
        self.taken.iter().flatten().filter(move |taken| taken.table == table)
    }

    /// Says whether the newest event replaced an earlier one.
    pub(super) fn coalesce_newest(&mut self, books: &mut Books, deferred: &mut Deferred) -> bool {
        let Some(replaced) = self.backlog.coalesce_newest() else {
            return false;
        };
        books.order.pop_back();
        books.ledger.finish(replaced.label.epoch);
        let (table, replaced) = (&mut self.tables[replaced.label.table], replaced.into_parcel());
        table.count(Operation::Coalesced, std::slice::from_ref(&replaced));
        deferred.discard(replaced);
        true
    }

    /// Takes one topic's waiting events out of the queue. The line goes exactly once round, so the
    /// others keep their order.
    fn take_backlog(&mut self, address: Address, books: &mut Books) -> Vec<Parcel<T>> {
        let mut parcels = Vec::new();
        books.order.thin_out(|&shelf, events| {
            if shelf != address.shelf {
                return events;
            }
            let (mut left, mut passed_over) = (events, 0);
            while passed_over < left {
                match self.backlog.line.pass_over_others(address.table, left - passed_over) {
                    0 => {
                        let envelope = self.backlog.pop_oldest().expect("it is in the order");
                        books.ledger.finish(envelope.label.epoch);
                        parcels.push(envelope.into_parcel());
                        left -= 1;
                    }
                    others => passed_over += others,
                }
            }
            left
        });
        parcels
    }

    /// A copy of an event for the hook, where other consumers still need the original.
    fn copy_for_hook(&self, event: Option<&T>) -> Option<T> {
        let event = event.filter(|_| self.tables[0].topic.commons.has_hook())?;
        unwind::catch(|| event.clone()).ok()
    }

    fn abandon_call(&mut self, taken: Taken<T>, remains: &mut Remains, deferred: &mut Deferred) {
        let table = &mut self.tables[taken.table];
        let mut members = table.members();
        members.extend(taken.unseated.clone());
        if let Some(caller) = members.iter().find(|member| taken.is_calling(member.seat)) {
            let consumer = &caller.consumer;
            remains.stuck_threads += usize::from(consumer.kind == ConsumerKind::Sync);
            if !remains.stuck_consumers.contains(&consumer.name) {
                remains.stuck_consumers.push(consumer.name.clone());
            }
        }
        if let Some(unseated) = &taken.unseated {
            unseated.consumer.aborted.set_with(&mut deferred.wakeups);
            table.topic.cancelled.lock().add(Operation::Abandoned, 1);
            remains.abandoned += 1;
        }
        let parcels = vec![taken.parcel];
        remains.abandoned += table.count(Operation::Abandoned, &parcels);
        report_later(FailureKind::Abandoned, &table.topic, members, parcels, deferred);
    }
}

/// What can be done with a shelf without knowing its event type.
pub(in crate::bus) trait AnyShelf: Any + Send {
    /// Gives the new table's index.
    fn add_table(&mut self, topic: Arc<TopicInfo>) -> usize;

    fn new_tray(&self) -> Tray;

    fn absorb(&mut self, tray: &mut Tray);

    fn recall(&mut self, books: &mut Books);

    fn adopt(&mut self, calls: EarlyCalls, label: Label, tray: &mut Tray, books: &mut Books);

    fn has_line(&self) -> bool;

    fn has_key(&self, key: KeyId) -> bool;

    fn is_oldest_from_hook(&self) -> bool;

    /// Drops the newest or the oldest event. The caller has taken it out of the order.
    fn shed(&mut self, policy: Overflow, books: &mut Books, deferred: &mut Deferred);

    /// Gives up on the deliveries to `consumer` that have not begun.
    fn abandon_waiting(
        &mut self,
        address: Address,
        consumer: ConsumerId,
        books: &mut Books,
        deferred: &mut Deferred,
    );

    /// Removes the consumer's seat, and says whether it had one.
    fn unseat(&mut self, table: usize, consumer: ConsumerId, deferred: &mut Deferred) -> bool;

    /// Gives up on every delivery, and tells every consumer to stop.
    fn abandon(&mut self, books: &mut Books, remains: &mut Remains, deferred: &mut Deferred);

    fn drop_runners_at(&mut self, table: usize, deferred: &mut Deferred);

    fn drop_runners(&mut self, deferred: &mut Deferred);

    fn read(&self, table: usize) -> Vec<SeatReading>;

    /// When the oldest running call of a cancelled consumer began.
    fn cancelled_call(&self, table: usize) -> Option<Moment>;

    /// The consumer to name if this shelf holds up its queue.
    fn culprit(&self) -> Option<Culprit>;
}

impl<T: Event> AnyShelf for Shelf<T> {
    fn add_table(&mut self, topic: Arc<TopicInfo>) -> usize {
        self.tables.push(Table::new(topic));
        self.tables.len() - 1
    }

    fn new_tray(&self) -> Tray {
        Tray::new::<T>()
    }

    fn absorb(&mut self, tray: &mut Tray) {
        self.backlog.line.absorb(tray);
    }

    fn recall(&mut self, books: &mut Books) {
        self.recall_sprint(books);
    }

    fn adopt(&mut self, calls: EarlyCalls, label: Label, tray: &mut Tray, books: &mut Books) {
        self.adopt_early_calls(calls, label, tray, books);
    }

    fn has_line(&self) -> bool {
        !self.backlog.line.is_empty()
    }

    fn has_key(&self, key: KeyId) -> bool {
        self.backlog.has_key(key)
    }

    fn is_oldest_from_hook(&self) -> bool {
        let extras = self.backlog.oldest_label().and_then(|label| label.extras.as_ref());
        extras.is_some_and(|extras| extras.from_hook)
    }

    fn shed(&mut self, policy: Overflow, books: &mut Books, deferred: &mut Deferred) {
        let dropped = match policy {
            Overflow::DropOldest => self.backlog.pop_oldest(),
            _ => self.backlog.pop_newest(),
        };
        let dropped = dropped.expect("it was in the order");
        books.ledger.finish(dropped.label.epoch);
        let (table, parcels) = (&mut self.tables[dropped.label.table], vec![dropped.into_parcel()]);
        table.count(Operation::Dropped, &parcels);
        table.report(FailureKind::Dropped, parcels, deferred);
    }

    fn abandon_waiting(
        &mut self,
        address: Address,
        consumer: ConsumerId,
        books: &mut Books,
        deferred: &mut Deferred,
    ) {
        let table = &self.tables[address.table];
        let Some(at) = table.seat_of(consumer) else {
            return;
        };
        let (topic, member) = (Arc::clone(&table.topic), table.seats[at].member.clone());
        let mut parcels: Vec<_> = (self.taken_for(address.table))
            .filter(|taken| !taken.is_calling(member.seat))
            .map(|Taken { parcel, .. }| Parcel {
                event: self.copy_for_hook(parcel.event.as_ref()),
                epoch: parcel.epoch,
                owed: parcel.owed.clone(),
                extras: parcel.extras.clone(),
            })
            .collect();
        if table.seats.len() == 1 {
            parcels.append(&mut self.take_backlog(address, books));
        } else {
            let copy = |(event, label): (&T, &Label)| {
                label.clone().into_parcel(self.copy_for_hook(Some(event)))
            };
            parcels.extend(self.backlog.for_table(address.table).map(copy));
        }
        topic.cancelled.lock().add(Operation::Abandoned, member.share_of(&parcels));
        report_later(FailureKind::Abandoned, &topic, vec![member], parcels, deferred);
    }

    fn unseat(&mut self, table: usize, consumer: ConsumerId, deferred: &mut Deferred) -> bool {
        let Some(at) = self.tables[table].seat_of(consumer) else {
            return false;
        };
        let mut seat = self.tables[table].seats.remove(at);
        for taken in self.taken.iter_mut().flatten() {
            if taken.table == table && taken.is_calling(seat.member.seat) {
                taken.unseated = Some(seat.member.clone());
            }
        }
        seat.runners.discard(deferred);
        true
    }

    fn abandon(&mut self, books: &mut Books, remains: &mut Remains, deferred: &mut Deferred) {
        for seat in self.tables.iter().flat_map(|table| &table.seats) {
            seat.member.consumer.retired.set_with(&mut deferred.wakeups);
            seat.member.consumer.aborted.set_with(&mut deferred.wakeups);
        }
        for worker in 0..self.taken.len() {
            if let Some(taken) = self.taken[worker].take() {
                books.ledger.finish(taken.parcel.epoch);
                self.abandon_call(taken, remains, deferred);
            }
        }
        let mut by_table: Vec<_> = self.tables.iter().map(|_| Vec::new()).collect();
        while let Some(envelope) = self.backlog.pop_oldest() {
            books.ledger.finish(envelope.label.epoch);
            by_table[envelope.label.table].push(envelope.into_parcel());
        }
        for (table, parcels) in self.tables.iter_mut().zip(by_table) {
            remains.abandoned += table.count(Operation::Abandoned, &parcels);
            table.report(FailureKind::Abandoned, parcels, deferred);
        }
    }

    fn drop_runners_at(&mut self, table: usize, deferred: &mut Deferred) {
        self.tables[table].drop_runners(deferred);
    }

    fn drop_runners(&mut self, deferred: &mut Deferred) {
        self.tables.iter_mut().for_each(|table| table.drop_runners(deferred));
    }

    fn read(&self, table: usize) -> Vec<SeatReading> {
        self.read_seats(table)
    }

    fn cancelled_call(&self, table: usize) -> Option<Moment> {
        let unseated = self.taken_for(table).filter(|taken| taken.unseated.is_some());
        unseated.filter_map(|taken| taken.calling_since).min()
    }

    fn culprit(&self) -> Option<Culprit> {
        self.find_culprit()
    }
}
