//! One topic's consumers in one queue.

use std::sync::Arc;

use super::envelope::{Member, Parcel, SeatNumber, report_later};
use super::{Deferred, Runner};
use crate::bus::failure::FailureKind;
use crate::bus::id::ConsumerId;
use crate::bus::parts::TopicInfo;
use crate::bus::topic::Event;
use crate::metrics::{BriefCalls, Operation, Tally};

/// Where to find a topic in a queue. On a concurrent lane that is always the default.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::bus) struct Address {
    pub(in crate::bus) shelf: usize,
    pub(in crate::bus) table: usize,
}

pub(super) struct Table<T> {
    pub(super) topic: Arc<TopicInfo>,
    /// In order of registration, and so of number.
    pub(super) seats: Vec<Seat<T>>,
}

// Written for each event, so it must not share a cache line with a publisher's data. What a sprint
// touches comes first.
#[repr(C, align(128))]
pub(super) struct Seat<T> {
    /// The calls of the short ways, which are not in the tally.
    pub(super) brief_calls: BriefCalls,
    pub(super) consumer: ConsumerId,
    pub(super) member: Member,
    pub(super) runners: Runners<T>,
    pub(super) tally: Tally,
}

/// A consumer's handlers that no thread is running. Keeping them at the seat lets a cancel drop
/// them while the lane is busy with someone else. A task owns its handler.
#[repr(C)]
pub(super) struct Runners<T> {
    /// All that a queue with one worker has.
    pub(super) first: Option<Box<dyn Runner<T>>>,
    others: Vec<Box<dyn Runner<T>>>,
}

impl<T: Event> Runners<T> {
    #[inline(always)]
    pub(super) fn lend(&mut self) -> Option<Box<dyn Runner<T>>> {
        self.first.take().or_else(|| self.others.pop())
    }

    #[inline(always)]
    pub(super) fn put_back(&mut self, runner: Option<Box<dyn Runner<T>>>) {
        match self.first {
            None => self.first = runner,
            Some(_) => self.others.extend(runner),
        }
    }

    pub(super) fn discard(&mut self, deferred: &mut Deferred) {
        while let Some(runner) = self.lend() {
            deferred.discard(runner);
        }
    }
}

impl<T: Event> Table<T> {
    pub(super) fn new(topic: Arc<TopicInfo>) -> Self {
        Self { topic, seats: Vec::with_capacity(1) }
    }

    pub(super) fn add_seat(&mut self, member: Member, mut runners: Vec<Box<dyn Runner<T>>>) {
        self.seats.push(Seat {
            runners: Runners { first: runners.pop(), others: runners },
            brief_calls: BriefCalls::default(),
            consumer: member.consumer.id,
            member,
            tally: Tally::default(),
        });
    }

    pub(super) fn seat_of(&self, consumer: ConsumerId) -> Option<usize> {
        self.seats.iter().position(|seat| seat.consumer == consumer)
    }

    /// The index of the first seat whose number is at least `number`. It is nearly always `hint`.
    #[inline]
    pub(super) fn first_seat_from(&self, number: SeatNumber, hint: usize) -> usize {
        match self.seats.get(hint) {
            Some(seat) if seat.member.seat == number => hint,
            _ => seats_below(&self.seats, number),
        }
    }

    pub(super) fn members(&self) -> Vec<Member> {
        self.seats.iter().map(|seat| seat.member.clone()).collect()
    }

    /// Counts `operation` for each seat that each parcel is owed to, and gives the total.
    pub(super) fn count(&mut self, operation: Operation, parcels: &[Parcel<T>]) -> u64 {
        let count_for = |seat: &mut Seat<T>| {
            let owed = seat.member.share_of(parcels);
            seat.tally.counts.add(operation, owed);
            owed
        };
        self.seats.iter_mut().map(count_for).sum()
    }

    pub(super) fn report(
        &self,
        kind: FailureKind,
        parcels: Vec<Parcel<T>>,
        deferred: &mut Deferred,
    ) {
        report_later(kind, &self.topic, self.members(), parcels, deferred);
    }

    pub(super) fn drop_runners(&mut self, deferred: &mut Deferred) {
        self.seats.iter_mut().for_each(|seat| seat.runners.discard(deferred));
    }
}

/// How many of `seats` have a number below `number`. It is nearly always all.
#[inline]
pub(super) fn seats_below<T>(seats: &[Seat<T>], number: SeatNumber) -> usize {
    match seats.last() {
        Some(last) if last.member.seat < number => seats.len(),
        _ => seats.partition_point(|seat| seat.member.seat < number),
    }
}
