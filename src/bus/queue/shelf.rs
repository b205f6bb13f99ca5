//! One topic's part of a queue: its waiting events, its consumers and the calls in progress.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::backlog::Backlog;
use super::early_call::EarlyCalls;
use super::envelope::{Envelope, Label, Member, Parcel, SeatNumber, report_later};
use super::key_order::KeyOrder;
use super::outlet::Books;
use super::reading::{self, SeatReading};
use super::sprint::SharedSprint;
use super::tray::Tray;
use super::{Deferred, Runner};
use crate::bus::failure::FailureKind;
use crate::bus::id::ConsumerId;
use crate::bus::key::{KeyFn, KeyId};
use crate::bus::lane::Overflow;
use crate::bus::parts::{ConsumerKind, TopicInfo};
use crate::bus::topic::Event;
use crate::metrics::{Moment, Operation, Tally};
use crate::unwind;

// These three are written for each event, so they must not share a cache line with a publisher's
// data.

#[repr(align(128))]
pub(in crate::bus) struct Shelf<T> {
    pub(super) topic: Arc<TopicInfo>,
    pub(super) backlog: Backlog<T>,
    /// In order of registration, and so of number.
    pub(super) seats: Vec<Seat<T>>,
    /// By worker.
    pub(super) taken: Vec<Option<Taken<T>>>,
    pub(super) sprint: SharedSprint<T>,
}

#[repr(align(128))]
pub(super) struct Seat<T> {
    pub(super) member: Member,
    pub(super) tally: Tally,
    /// The handlers that no thread is running. Keeping them here lets a cancel drop them while the
    /// lane is busy with someone else. A task owns its handler.
    pub(super) runners: Vec<Box<dyn Runner<T>>>,
}

/// What stays behind when a worker takes an event, so that it can be reported if the worker sticks.
#[repr(align(128))]
pub(super) struct Taken<T> {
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
    pub(in crate::bus) fn new(
        topic: Arc<TopicInfo>,
        workers: usize,
        ordered_by: Option<KeyFn<T>>,
    ) -> Self {
        Self {
            topic,
            backlog: Backlog::new(ordered_by.map(|key_of| KeyOrder::new(key_of, workers))),
            seats: Vec::with_capacity(1),
            taken: (0..workers).map(|_| None).collect(),
            sprint: Arc::default(),
        }
    }

    /// Says whether the newest event replaced an earlier one.
    pub(super) fn coalesce_newest(&mut self, books: &mut Books, deferred: &mut Deferred) -> bool {
        let Some(replaced) = self.backlog.coalesce_newest() else {
            return false;
        };
        books.order.pop_back();
        books.ledger.finish(replaced.label.epoch);
        let replaced = replaced.into_parcel();
        self.count(Operation::Coalesced, std::slice::from_ref(&replaced));
        deferred.discard(replaced);
        true
    }

    fn seat_of(&self, consumer: ConsumerId) -> Option<usize> {
        self.seats.iter().position(|seat| seat.member.consumer.id == consumer)
    }

    fn members(&self) -> Vec<Member> {
        self.seats.iter().map(|seat| seat.member.clone()).collect()
    }

    /// Counts `operation` for each seat that each parcel is owed to, and gives the total.
    fn count(&mut self, operation: Operation, parcels: &[Parcel<T>]) -> u64 {
        let count_for = |seat: &mut Seat<T>| {
            let owed = owed_to(&seat.member, parcels);
            seat.tally.counts.add(operation, owed);
            owed
        };
        self.seats.iter_mut().map(count_for).sum()
    }

    fn take_backlog(&mut self, books: &mut Books) -> Vec<Parcel<T>> {
        std::iter::from_fn(|| self.backlog.pop_oldest())
            .inspect(|envelope| books.ledger.finish(envelope.label.epoch))
            .map(Envelope::into_parcel)
            .collect()
    }

    /// A copy of an event for the hook, where other consumers still need the original.
    fn copy_for_hook(&self, event: Option<&T>) -> Option<T> {
        let event = event.filter(|_| self.topic.commons.has_hook())?;
        unwind::catch(|| event.clone()).ok()
    }

    fn abandon_call(&mut self, taken: Taken<T>, remains: &mut Remains, deferred: &mut Deferred) {
        let mut members = self.members();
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
            self.topic.cancelled.lock().add(Operation::Abandoned, 1);
            remains.abandoned += 1;
        }
        let parcels = vec![taken.parcel];
        remains.abandoned += self.count(Operation::Abandoned, &parcels);
        report_later(FailureKind::Abandoned, &self.topic, members, parcels, deferred);
    }
}

fn owed_to<T>(member: &Member, parcels: &[Parcel<T>]) -> u64 {
    parcels.iter().filter(|parcel| parcel.owed.contains(&member.seat)).count() as u64
}

/// What can be done with a shelf without knowing its event type.
pub(in crate::bus) trait AnyShelf: Any + Send {
    fn new_tray(&self) -> Tray;

    fn absorb(&mut self, tray: &mut Tray);

    fn recall(&mut self, books: &mut Books);

    fn adopt(&mut self, calls: EarlyCalls, label: Label, tray: &mut Tray, books: &mut Books);

    fn has_line(&self) -> bool;

    fn has_key(&self, key: KeyId) -> bool;

    fn is_oldest_from_hook(&self) -> bool;

    /// Drops the newest or the oldest event. The caller has taken it out of the order.
    fn shed(&mut self, policy: Overflow, books: &mut Books, deferred: &mut Deferred);

    /// Gives up on the deliveries to `consumer` that have not begun. `index` is this shelf's.
    fn abandon_waiting(
        &mut self,
        consumer: ConsumerId,
        index: usize,
        books: &mut Books,
        deferred: &mut Deferred,
    );

    /// Removes the consumer's seat, and says whether it had one.
    fn unseat(&mut self, consumer: ConsumerId, deferred: &mut Deferred) -> bool;

    /// Gives up on every delivery, and tells every consumer to stop.
    fn abandon(&mut self, books: &mut Books, remains: &mut Remains, deferred: &mut Deferred);

    fn drop_runners(&mut self, deferred: &mut Deferred);

    fn read(&self) -> Vec<SeatReading>;

    /// When the oldest running call of a cancelled consumer began.
    fn cancelled_call(&self) -> Option<Moment>;

    /// The consumer to name if this shelf holds up its queue, and how long its call has run.
    fn culprit(&self) -> Option<(String, Option<Duration>)>;
}

impl<T: Event> AnyShelf for Shelf<T> {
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
        let oldest = self.backlog.iter().next();
        oldest.and_then(|(_, label)| label.extras.as_ref()).is_some_and(|extras| extras.from_hook)
    }

    fn shed(&mut self, policy: Overflow, books: &mut Books, deferred: &mut Deferred) {
        let dropped = match policy {
            Overflow::DropOldest => self.backlog.pop_oldest(),
            _ => self.backlog.pop_newest(),
        };
        let parcels = vec![dropped.expect("it was in the order").into_parcel()];
        books.ledger.finish(parcels[0].epoch);
        self.count(Operation::Dropped, &parcels);
        report_later(FailureKind::Dropped, &self.topic, self.members(), parcels, deferred);
    }

    fn abandon_waiting(
        &mut self,
        consumer: ConsumerId,
        index: usize,
        books: &mut Books,
        deferred: &mut Deferred,
    ) {
        let Some(at) = self.seat_of(consumer) else {
            return;
        };
        let member = self.seats[at].member.clone();
        let mut parcels: Vec<_> = (self.taken.iter().flatten())
            .filter(|taken| !taken.is_calling(member.seat))
            .map(|Taken { parcel, .. }| Parcel {
                event: self.copy_for_hook(parcel.event.as_ref()),
                epoch: parcel.epoch,
                owed: parcel.owed.clone(),
                extras: parcel.extras.clone(),
            })
            .collect();
        if self.seats.len() == 1 {
            books.order.remove_all(&index);
            parcels.append(&mut self.take_backlog(books));
        } else {
            let copy = |(event, label): (&T, &Label)| {
                label.clone().into_parcel(self.copy_for_hook(Some(event)))
            };
            parcels.extend(self.backlog.iter().map(copy));
        }
        let abandoned = owed_to(&member, &parcels);
        self.topic.cancelled.lock().add(Operation::Abandoned, abandoned);
        report_later(FailureKind::Abandoned, &self.topic, vec![member], parcels, deferred);
    }

    fn unseat(&mut self, consumer: ConsumerId, deferred: &mut Deferred) -> bool {
        let Some(at) = self.seat_of(consumer) else {
            return false;
        };
        let seat = self.seats.remove(at);
        for taken in self.taken.iter_mut().flatten() {
            if taken.is_calling(seat.member.seat) {
                taken.unseated = Some(seat.member.clone());
            }
        }
        seat.runners.into_iter().for_each(|runner| deferred.discard(runner));
        true
    }

    fn abandon(&mut self, books: &mut Books, remains: &mut Remains, deferred: &mut Deferred) {
        for Seat { member, .. } in &self.seats {
            member.consumer.retired.set_with(&mut deferred.wakeups);
            member.consumer.aborted.set_with(&mut deferred.wakeups);
        }
        for worker in 0..self.taken.len() {
            if let Some(taken) = self.taken[worker].take() {
                books.ledger.finish(taken.parcel.epoch);
                self.abandon_call(taken, remains, deferred);
            }
        }
        let parcels = self.take_backlog(books);
        remains.abandoned += self.count(Operation::Abandoned, &parcels);
        report_later(FailureKind::Abandoned, &self.topic, self.members(), parcels, deferred);
    }

    fn drop_runners(&mut self, deferred: &mut Deferred) {
        let runners = self.seats.iter_mut().flat_map(|seat| seat.runners.drain(..));
        runners.for_each(|runner| deferred.discard(runner));
    }

    fn read(&self) -> Vec<SeatReading> {
        reading::read_seats(self)
    }

    fn cancelled_call(&self) -> Option<Moment> {
        let unseated = self.taken.iter().flatten().filter(|taken| taken.unseated.is_some());
        unseated.filter_map(|taken| taken.calling_since).min()
    }

    fn culprit(&self) -> Option<(String, Option<Duration>)> {
        reading::culprit(self)
    }
}
