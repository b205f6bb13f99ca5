//! The policies that drop account for every event.

use super::{A, Bus, KINDS, Lane, Rig, lane};
use crate::bus::snapshot::Operation;
use crate::bus::{FailureKind, Overflow};
use crate::channel::models::harness::{Log, check, check_each, pairs, spawn};

const POLICIES: [Overflow; 2] = [Overflow::DropOldest, Overflow::DropNewest];

#[test]
fn each_event_is_handled_or_reported_as_dropped() {
    check_each(3, pairs(&pairs(&KINDS, &POLICIES), &[0, 1]), |((kind, policy), capacity)| {
        let rig = Rig::with([lane(kind, "a", capacity).overflow(policy).topic(&A)]);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        (1..=3).for_each(|event| publisher.try_publish(event).unwrap());
        rig.bus.flush_blocking().unwrap();

        let (handled, dropped) = (consumer.handled.entries(), rig.reported(FailureKind::Dropped));
        let spared = if policy == Overflow::DropOldest { 3 } else { 1 };
        assert!(handled.is_sorted() && (capacity == 0 || handled.contains(&spared)));
        let mut all = [&handled[..], &dropped[..]].concat();
        all.sort();
        assert_eq!(all, [1, 2, 3]);
        let counted = rig.finish_and_count([Operation::Success, Operation::Dropped]);
        assert_eq!(counted, [handled.len(), dropped.len()]);
    });
}

#[test]
fn a_flush_covers_the_report_of_a_drop() {
    check_each(2, pairs(&KINDS, &POLICIES), |(kind, policy)| {
        let rig = Rig::with([lane(kind, "a", 1).overflow(policy).topic(&A)]);
        let ((consumer, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        (2..=3).for_each(|event| calls.release(event));
        rig.publish(&A, 1);
        calls.wait_until_at(1);
        rig.publish(&A, 2);
        let publishing = spawn(move || publisher.try_publish(3).unwrap());

        let accepted = rig.bus.snapshot().topic("a").unwrap().published as u32;
        calls.release(1);
        rig.bus.flush_blocking().unwrap();
        let dealt_with = [consumer.handled.entries(), rig.reported(FailureKind::Dropped)].concat();
        assert!((1..=accepted).all(|event| dealt_with.contains(&event)), "only {dealt_with:?}");
        publishing.join();
        rig.finish();
    });
}

#[test]
fn a_slow_report_of_a_drop_holds_up_no_other_consumer() {
    check(3, || {
        let handled = Log::default();
        let (log, awaited) = (handled.clone(), handled.clone());
        let builder = Bus::builder().lane(Lane::concurrent("a").topic(&A));
        let bus = builder.on_failure(move |_| awaited.wait_for(1)).build().unwrap();
        let unread = bus.consumer(&A, "unread").capacity(0).overflow(Overflow::DropNewest);
        let _unread = unread.stream().unwrap();
        let record = move |&event: &u32| {
            log.push(event);
            Ok(())
        };
        bus.consumer(&A, "handler").handle(record).unwrap();

        bus.publisher(&A).unwrap().try_publish(1).unwrap();
        assert_eq!(handled.entries(), [1]);
        loom::stop_exploring();
    });
}
