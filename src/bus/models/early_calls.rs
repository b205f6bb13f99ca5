//! A worker's calls straight from the tray cannot be told from those that began the long way.

use std::time::Duration;

use super::{A, B, Consumer, Lane, LaneKind, ROOMY, Rig, Turnstile, lane};
use crate::bus::{Bus, FailureKind, Topic};
use crate::channel::models::harness::{Log, Task, Thread, check, check_each, spawn};
use crate::sync;

/// A consumer of [`A`] whose task is not running yet.
struct Unstarted {
    consumer: Consumer,
    task: Task<'static, ()>,
}

/// Registers an async consumer that runs `call`, and then logs the event. 9 fails.
fn register(rig: &Rig, name: &str, call: impl Fn(u32) + Send + 'static) -> Unstarted {
    let handled = Log::default();
    let log = handled.clone();
    let handler = move |event| {
        call(event);
        log.push(event);
        std::future::ready(if event == 9 { Err("failed".into()) } else { Ok(()) })
    };
    let (subscription, task) =
        sync::intercept_task(|| rig.bus.consumer(&A, name).handle_async(handler).unwrap());
    Unstarted { consumer: Consumer { subscription, handled }, task: Task::start(task) }
}

/// Has the tasks handle event 0 and fall asleep, with a pass issued, and then gives each a thread.
fn start<const N: usize>(rig: &Rig, tasks: [Unstarted; N]) -> [(Consumer, Thread<()>); N] {
    rig.publish(&A, 0);
    let asleep = tasks.map(|mut unstarted| {
        unstarted.task.poll();
        unstarted
    });
    asleep.map(|Unstarted { consumer, task }| (consumer, spawn(move || task.finish())))
}

fn rig(has_hook: bool, capacity: usize) -> Rig {
    let lane = Lane::concurrent("a").capacity(capacity).topic(&A);
    if has_hook {
        return Rig::with([lane]);
    }
    Rig { bus: Bus::builder().lane(lane).build().unwrap(), failures: Log::default() }
}

/// A consumer whose call for event 1 lasts until it is released.
fn held_at_one(rig: &Rig) -> (Consumer, Turnstile) {
    let calls = Turnstile::default();
    let inside = calls.clone();
    let hold = move |event| {
        if event == 1 {
            inside.pass(1);
        }
    };
    let [(consumer, _)] = start(rig, [register(rig, "task", hold)]);
    (consumer, calls)
}

#[test]
fn a_burst_is_handled_in_order_and_counted() {
    check_each(3, [false, true], |has_hook| {
        let rig = rig(has_hook, ROOMY);
        let [(consumer, _)] = start(&rig, [register(&rig, "task", |_| {})]);
        [1, 9, 3].into_iter().for_each(|event| rig.publish(&A, event));

        consumer.handled.wait_for(3);
        rig.bus.flush_blocking().unwrap();
        loom::stop_exploring();
        assert_eq!(consumer.handled.entries(), [0, 1, 9, 3]);
        assert_eq!(rig.reported(FailureKind::Error), if has_hook { vec![9] } else { vec![] });
        let counts = rig.bus.snapshot().topic("a").unwrap().consumers[0].counts.clone();
        assert_eq!((counts.total(), counts.failed()), (4, 1));
        assert!(rig.bus.shutdown_blocking(Duration::MAX).is_clean());
    });
}

#[test]
fn an_early_call_does_not_overtake_an_event_in_the_outlet() {
    check(3, || {
        let rig = rig(false, ROOMY);
        let [(consumer, _)] = start(&rig, [register(&rig, "task", |_| {})]);
        rig.publish(&A, 1);
        let flush = Task::start(rig.bus.flush());
        (2..=3).for_each(|event| rig.publish(&A, event));

        consumer.handled.wait_for(3);
        flush.finish().unwrap();
        assert_eq!(consumer.handled.entries(), [0, 1, 2, 3]);
        rig.finish();
    });
}

#[test]
fn two_consumers_take_from_one_pass() {
    check(2, || {
        let rig = Rig::new(LaneKind::Concurrent, ROOMY);
        let consumers = start(&rig, ["first", "second"].map(|name| register(&rig, name, |_| {})));
        (1..=2).for_each(|event| rig.publish(&A, event));

        for (consumer, _) in &consumers {
            consumer.handled.wait_for(2);
            assert_eq!(consumer.handled.entries(), [0, 1, 2]);
        }
        rig.finish();
    });
}

#[test]
fn a_flush_waits_for_an_early_call() {
    check(4, || {
        let rig = rig(false, ROOMY);
        let (_, calls) = held_at_one(&rig);
        rig.publish(&A, 1);

        let flush = Task::waiting(rig.bus.flush());
        calls.release(1);
        flush.finish().unwrap();
        rig.finish();
    });
}

#[test]
fn an_early_call_leaves_exactly_the_capacity() {
    check_each(3, [false, true], |has_hook| {
        let rig = rig(has_hook, 2);
        let (consumer, calls) = held_at_one(&rig);
        rig.publish(&A, 1);
        calls.wait_until_at(1);

        let publisher = rig.publisher(&A);
        let accepted = [2, 3, 4].map(|event| publisher.try_publish(event).is_ok());
        assert_eq!(accepted, [true, true, false]);
        calls.release(1);
        consumer.handled.wait_for(3);
        rig.finish();
    });
}

#[test]
fn a_cancel_reports_what_early_calls_have_not_reached() {
    check(3, || {
        let rig = rig(true, ROOMY);
        let [(consumer, task)] = start(&rig, [register(&rig, "task", |_| {})]);
        (1..=2).for_each(|event| rig.publish(&A, event));

        consumer.subscription.cancel_blocking();
        task.join();
        let abandoned = rig.reported(FailureKind::Abandoned);
        assert_eq!([consumer.handled.entries(), abandoned].concat(), [0, 1, 2]);
        rig.finish();
    });
}

#[test]
fn a_deadline_reports_an_early_call_with_its_event() {
    check(3, || {
        let rig = rig(true, ROOMY);
        let [(consumer, task)] = start(&rig, [register(&rig, "task", |_| {})]);
        (1..=2).for_each(|event| rig.publish(&A, event));

        let report = rig.bus.shutdown_blocking(Duration::ZERO);
        task.join();
        let mut handled = consumer.handled.entries();
        handled.truncate(handled.len() - report.stuck_consumers().len());
        assert_eq!([handled, rig.reported(FailureKind::Abandoned)].concat(), [0, 1, 2]);
    });
}

/// A lane's thread, with two consumers at its second table.
fn two_at_a_lane() -> (Rig, Consumer, Log<u32>) {
    let rig = Rig::with([lane(LaneKind::Blocking, "both", ROOMY).topic(&A).topic(&B)]);
    let (first, second) = (rig.record(&B), Log::default());
    let log = second.clone();
    let handler = move |&event: &u32| {
        log.push(event);
        Ok(())
    };
    rig.bus.consumer(&B, "second").handle(handler).unwrap();
    (rig, first, second)
}

#[test]
fn a_cancel_meets_a_threads_early_call() {
    check(3, || {
        let (rig, first, second) = two_at_a_lane();
        (1..=2).for_each(|event| rig.publish(&B, event));

        first.subscription.cancel_blocking();
        second.wait_for(2);
        assert_eq!(second.entries(), [1, 2]);
        let abandoned = rig.reported(FailureKind::Abandoned);
        assert_eq!([first.handled.entries(), abandoned].concat(), [1, 2]);
        rig.finish();
    });
}

#[test]
fn a_deadline_meets_a_threads_early_call() {
    check(3, || {
        let (rig, ..) = two_at_a_lane();
        rig.publish(&B, 1);

        rig.bus.shutdown_blocking(Duration::ZERO);
        loom::stop_exploring();
        let books = rig.bus.snapshot().topic("b").unwrap().consumers.clone();
        assert!(books.iter().all(|consumer| consumer.counts.total() == 1));
        let failed = books.iter().map(|consumer| consumer.counts.failed() as usize).sum();
        assert_eq!(rig.reported(FailureKind::Abandoned), vec![1; failed]);
    });
}

#[test]
fn a_thread_that_is_woken_for_another_type_takes_the_long_way() {
    const TEXT: Topic<char> = Topic::new("text");

    check(3, || {
        let rig = Rig::with([lane(LaneKind::Blocking, "both", ROOMY).topic(&A).topic(&TEXT)]);
        let read = Log::default();
        let log = read.clone();
        let handler = move |&letter: &char| {
            log.push(letter);
            Ok(())
        };
        rig.bus.consumer(&TEXT, "reader").handle(handler).unwrap();
        rig.bus.publisher(&TEXT).unwrap().publish_blocking('x').unwrap();

        read.wait_for('x');
        rig.finish();
        assert_eq!(read.entries(), ['x']);
    });
}
