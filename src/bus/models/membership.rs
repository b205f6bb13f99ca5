//! Consumers that come and go while events are published.

use std::time::Duration;

use super::{A, B, KINDS, LaneKind, ROOMY, Rig, lane};
use crate::backoff::Backoff;
use crate::bus::FailureKind;
use crate::channel::models::harness::{
    Log, Task, check, check_each, idle_runtime, pairs, spawn, with_large_stack,
};

#[test]
fn an_event_reaches_a_new_consumer_or_is_reported() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let publisher = rig.publisher(&A);
        let publishing = spawn(move || (1..=2).for_each(|n| publisher.try_publish(n).unwrap()));

        let consumer = rig.record(&A);
        publishing.join();
        rig.bus.flush_blocking().unwrap();
        let no_consumers = rig.reported(FailureKind::NoConsumers);
        assert_eq!([no_consumers, consumer.handled.entries()].concat(), [1, 2]);
        rig.finish();
    });
}

#[test]
fn a_new_consumer_gets_only_later_events() {
    check(5, || {
        let rig = Rig::new(LaneKind::Concurrent, ROOMY);
        let _earlier = rig.stream("earlier");
        rig.publish(&A, 1);

        let consumer = rig.record(&A);
        rig.publish(&A, 2);
        rig.bus.flush_blocking().unwrap();
        assert_eq!(consumer.handled.entries(), [2]);
        rig.finish();
    });
}

#[test]
fn an_event_reaches_a_cancelled_consumer_or_is_reported() {
    check_each(3, pairs(&KINDS, &[0, 1, ROOMY]), |(kind, capacity)| {
        let rig = Rig::new(kind, capacity);
        let (consumer, publisher) = (rig.record(&A), rig.publisher(&A));
        let publishing =
            spawn(move || (1..=2).for_each(|event| publisher.publish_blocking(event).unwrap()));

        consumer.subscription.cancel_blocking();
        let handled = consumer.handled.entries();
        publishing.join();
        rig.bus.flush_blocking().unwrap();
        assert_eq!(consumer.handled.entries(), handled);
        let abandoned = rig.reported(FailureKind::Abandoned);
        let no_consumers = rig.reported(FailureKind::NoConsumers);
        assert_eq!([handled, abandoned, no_consumers].concat(), [1, 2]);
        rig.finish();
    });
}

#[test]
fn a_flush_ends_with_the_last_call_of_a_cancelled_consumer() {
    check_each(4, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        calls.wait_until_at(1);
        let cancel = Task::waiting(consumer.subscription.cancel());
        let flush = Task::waiting(rig.bus.flush());

        calls.release(1);
        flush.finish().unwrap();
        cancel.finish();
        rig.finish();
    });
}

#[test]
fn dropping_a_full_stream_releases_its_publishers() {
    check_each(4, [0, 1], |capacity| {
        let rig = Rig::new(LaneKind::Concurrent, capacity);
        let stream = rig.stream("unread");
        (0..capacity).for_each(|_| rig.publish(&A, 1));
        let dropping = spawn(move || drop(stream));

        rig.publish(&A, 2);
        dropping.join();
        assert_eq!(rig.reported(FailureKind::Abandoned).len(), capacity);
        assert_eq!(rig.reported(FailureKind::NoConsumers), [2]);
        rig.finish();
    });
}

#[test]
fn losing_a_runtime_releases_publishers_and_flushes() {
    check_each(3, KINDS, |kind| {
        with_large_stack(move || {
            let runtime = idle_runtime();
            let rig = Rig::new(kind, 0);
            let (_, began) = rig.hang_on(&runtime);
            rig.publish(&A, 1);
            if kind == LaneKind::Blocking {
                began.wait_for(1);
            }
            let publisher = rig.publisher(&A);
            let (publish, flush) = (publisher.publish(2), rig.bus.flush());
            let (publish, flush) = (Task::waiting(publish), Task::waiting(flush));

            // tokio keeps its context for each real thread, and loom's threads share one.
            loom::stop_exploring();
            drop(runtime);
            loom::explore();
            publish.finish().unwrap();
            flush.finish().unwrap();
            assert_eq!(rig.reported(FailureKind::Abandoned), [1]);
            rig.finish();
        })
    });
}

#[test]
fn a_cancel_or_a_deadline_cuts_a_backoff_short() {
    const DROPPED: u32 = 0;

    struct LogsItsDrop(Log<u32>);

    impl LogsItsDrop {
        fn push(&self, event: u32) {
            self.0.push(event);
        }
    }

    impl Drop for LogsItsDrop {
        fn drop(&mut self) {
            self.push(DROPPED);
        }
    }

    check_each(4, pairs(&KINDS, &[false, true]), |(kind, by_deadline)| {
        let rig = Rig::new(kind, ROOMY);
        let attempts = Log::default();
        let log = LogsItsDrop(attempts.clone());
        let backoff = Backoff::exponential(Duration::from_secs(1));
        let consumer = rig.bus.consumer(&A, "failing").retry(2, backoff);
        let subscription = consumer.handle(move |&event| {
            log.push(event);
            Err("failed".into())
        });
        rig.publish(&A, 1);
        attempts.wait_for(1);

        if by_deadline {
            rig.bus.shutdown_blocking(Duration::ZERO);
            // The cancel would wake it too.
            attempts.wait_for(DROPPED);
        }
        subscription.unwrap().cancel_blocking();
        assert_eq!(rig.failures.entries(), [(FailureKind::Abandoned, 1)]);
        assert_eq!(attempts.entries(), [1, DROPPED]);
    });
}

#[test]
fn a_deadline_reports_the_stuck_call_of_a_cancelled_consumer() {
    check_each(3, KINDS, |kind| {
        let rig = Rig::new(kind, ROOMY);
        let (consumer, calls) = rig.hold(&A);
        rig.publish(&A, 1);
        calls.wait_until_at(1);
        let cancelling = spawn(move || consumer.subscription.cancel_blocking());

        let report = rig.bus.shutdown_blocking(Duration::ZERO);
        assert_eq!(report.stuck_consumers(), ["handler"]);
        calls.release(1);
        cancelling.join();
        assert_eq!(rig.failures.entries(), [(FailureKind::Abandoned, 1)]);
    });
}

#[test]
fn a_retained_topic_has_no_gap_or_repeat_for_a_new_consumer() {
    check_each(2, pairs(&KINDS, &[0, ROOMY]), |(kind, capacity)| {
        let rig = Rig::with([lane(kind, "a", capacity).topic(A.retain_last())]);
        let publisher = rig.publisher(&A);
        rig.publish(&A, 1);
        spawn(move || (2..=3).for_each(|event| publisher.publish_blocking(event).unwrap()));

        let consumer = rig.record(&A);
        consumer.handled.wait_for(3);
        rig.bus.flush_blocking().unwrap();
        let handled = consumer.handled.entries();
        assert!([1, 2, 3].ends_with(&handled), "handled {handled:?}");
        assert_eq!(rig.failures.entries(), []);
        rig.finish();
    });
}

#[test]
fn a_replay_counts_against_the_capacity() {
    check(3, || {
        let both = lane(LaneKind::Blocking, "both", 3).topic(&A);
        let rig = Rig::with([both.topic(B.retain_last())]);
        let ((_, calls), publisher) = (rig.hold(&A), rig.publisher(&A));
        rig.publish(&B, 7);
        rig.publish(&A, 1);
        calls.wait_until_at(1);
        for name in ["first", "second"] {
            rig.bus.consumer(&B, name).handle(|_| Ok(())).unwrap();
        }

        let accepted = (0..2).filter(|_| publisher.try_publish(1).is_ok());
        assert_eq!(accepted.count(), 1);
        calls.release(1);
        rig.finish();
    });
}

#[test]
fn a_replay_wakes_the_worker_and_holds_up_a_flush() {
    check_each(5, KINDS, |kind| {
        let rig = Rig::with([lane(kind, "a", ROOMY).topic(A.retain_last())]);
        rig.publish(&A, 1);
        let consumer = rig.record(&A);
        rig.bus.flush_blocking().unwrap();
        assert_eq!(consumer.handled.entries(), [1]);
        rig.finish();
    });
}
