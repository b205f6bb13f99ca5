//! The bus with no runtime, with a chosen one, and with one that goes away.

use lanebus::FailureKind::Abandoned;
use lanebus::{Bus, ErrorKind, Lane, Overflow};
use tokio::runtime::{Builder, Handle, Runtime};

use crate::support::{A, AGES, B, Gate, Rig, Seen, millis, paused, secs, until, waiting, watched};

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap()
}

fn on_both_lanes_outside_a_runtime(test: fn(Lane)) {
    watched(move || test(Lane::blocking("lane")));
    watched(move || test(Lane::concurrent("lane")));
}

fn running_on(runtime: &Runtime, lane: Lane) -> Rig {
    Rig::build(Bus::builder().lane(lane.topic(&A)).runtime(runtime.handle().clone()))
}

#[test]
fn a_bus_of_sync_handlers_needs_no_runtime() {
    on_both_lanes_outside_a_runtime(|lane| {
        let rig = Rig::new(lane.capacity(1));
        let seen = rig.record("c");
        rig.publish(0..100);
        assert!(rig.bus.shutdown_blocking(AGES).is_clean());
        assert!(seen.all().into_iter().eq(0..100));
    });
}

#[test]
fn async_handlers_run_on_the_runtime_given_to_the_builder() {
    on_both_lanes_outside_a_runtime(|lane| {
        let (chosen, current) = (runtime(), runtime());
        let _inside = current.enter();
        let (rig, used) = (running_on(&chosen, lane), Seen::new());
        let record = used.async_handler();
        rig.consumer("c").handle_async(move |_| record(Handle::current().id())).unwrap();
        rig.publish([1]);
        assert_eq!(used.wait_for(1), [chosen.handle().id()]);
    });
}

#[test]
fn when_a_runtime_goes_away_its_consumers_deliveries_are_abandoned_and_nobody_waits() {
    on_both_lanes_outside_a_runtime(|lane| {
        let runtime = runtime();
        let rig = running_on(&runtime, lane.capacity(1));
        rig.consumer("orphan").handle_async(|_| std::future::pending()).unwrap();
        let survivor = rig.record("survivor");
        rig.publish([1, 2]);
        let publisher = rig.a.clone();
        let held_up = std::thread::spawn(move || publisher.publish_blocking(3));
        until(|| rig.topic().waiting_publishers == 1);

        drop(runtime);
        held_up.join().unwrap().unwrap();
        rig.bus.flush_blocking().unwrap();
        let mut failures = rig.failures();
        failures.sort_by_key(|&(_, event)| event);
        assert_eq!(failures, [(Abandoned, 1), (Abandoned, 2)]);
        assert_eq!(survivor.all(), [1, 2, 3]);
        assert!(rig.bus.shutdown_blocking(AGES).is_clean());
    });
}

#[test]
fn a_drain_that_loses_a_runtime_reports_its_deliveries_and_is_not_clean() {
    on_both_lanes_outside_a_runtime(|lane| {
        let runtime = runtime();
        let rig = running_on(&runtime, lane);
        rig.consumer("orphan").handle_async(|_| std::future::pending()).unwrap();
        rig.publish(0..100);
        let bus = rig.bus.clone();
        let drain = std::thread::spawn(move || bus.shutdown_blocking(AGES));
        runtime.block_on(rig.bus.closing());

        drop(runtime);
        assert_eq!(drain.join().unwrap().to_string(), "not clean, 100 abandoned, 0 unread");
        assert_eq!(rig.failures().len(), 100);
    });
}

#[test]
fn a_drain_that_loses_an_idle_consumers_runtime_is_clean_only_if_that_missed_nothing() {
    for (onward, expected) in [(0, "clean, 0 abandoned"), (3, "not clean, 3 abandoned")] {
        watched(move || {
            let (runtime, gate) = (runtime(), Gate::default());
            let rig = running_on(&runtime, Lane::concurrent("lane").topic(&B));
            rig.bus.consumer(&B, "orphan").handle_async(async |_| Ok(())).unwrap();
            rig.bus.consumer(&B, "survivor").handle(|_| Ok(())).unwrap();
            let (b, stop) = (rig.bus.publisher(&B).unwrap(), gate.clone());
            let relay = move |_: &u32| {
                stop.pass();
                Ok(b.publish_batch_blocking(&mut (0..onward).collect())?)
            };
            rig.consumer("relay").handle(relay).unwrap();
            rig.publish([1]);
            let bus = rig.bus.clone();
            let drain = std::thread::spawn(move || bus.shutdown_blocking(AGES));
            runtime.block_on(rig.bus.closing());

            drop(runtime);
            gate.open();
            assert_eq!(drain.join().unwrap().to_string(), format!("{expected}, 0 unread"));
        });
    }
}

#[test]
fn async_shutdown_keeps_its_deadline_while_a_handler_blocks_a_worker() {
    for workers in [1, 4] {
        watched(move || {
            let runtime = Builder::new_multi_thread().worker_threads(workers).enable_time().build();
            let (runtime, gate) = (runtime.unwrap(), Gate::default());
            let (rig, stop) = (running_on(&runtime, Lane::concurrent("lane")), gate.clone());
            let handler = move |_| {
                let stop = stop.clone();
                async move {
                    // The worker that wakes from a timer is the one that the others leave timers to.
                    tokio::time::sleep(millis(1)).await;
                    stop.pass();
                    Ok(())
                }
            };
            rig.consumer("stuck").handle_async(handler).unwrap();
            rig.publish([1]);
            gate.wait_for(1);

            let report = runtime.block_on(rig.bus.shutdown(millis(10)));
            assert_eq!(report.to_string(), r#"not clean, 1 abandoned, 0 unread, stuck: ["stuck"]"#);
            gate.open();
        });
    }
}

#[test]
fn a_call_that_blocks_the_only_thread_past_the_deadline_is_the_last() {
    watched(|| {
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        let (rig, calls) = (running_on(&runtime, Lane::concurrent("lane")), Seen::new());
        let record = calls.async_handler();
        let handler = move |n| {
            let began = std::time::Instant::now();
            until(|| began.elapsed() > millis(2));
            record(n)
        };
        rig.consumer("slow").handle_async(handler).unwrap();
        rig.publish(0..10);
        let report = runtime.block_on(rig.bus.shutdown(millis(1)));
        assert_eq!((report.abandoned(), calls.all()), (10, vec![0]));
    });
}

#[test]
fn a_drain_that_ends_long_after_its_deadline_is_not_clean() {
    watched(|| {
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        let rig = running_on(&runtime, Lane::concurrent("lane"));
        let handler = async |_| {
            let began = std::time::Instant::now();
            until(|| began.elapsed() > millis(110));
            Err("too late".into())
        };
        rig.consumer("slow").handle_async(handler).unwrap();
        rig.publish([1]);
        let report = runtime.block_on(rig.bus.shutdown(millis(1)));
        assert_eq!(report.to_string(), "not clean, 0 abandoned, 0 unread");
    });
}

#[test]
fn a_clean_shutdown_returns_though_other_work_blocks_the_runtime() {
    watched(|| {
        let (runtime, gate) = (runtime(), Gate::default());
        let (rig, stop) = (running_on(&runtime, Lane::blocking("lane")), gate.clone());
        rig.consumer("c").handle_async(async |_| Ok(())).unwrap();
        runtime.spawn(async move { stop.pass() });
        gate.wait_for(1);
        assert!(runtime.block_on(rig.bus.shutdown(AGES)).is_clean());
        gate.open();
    });
}

#[test]
fn registering_on_a_runtime_that_has_gone_is_refused() {
    on_both_lanes_outside_a_runtime(|lane| {
        let rig = running_on(&runtime(), lane);
        let error = rig.consumer("c").handle_async(async |_| Ok(())).unwrap_err();
        assert_eq!((error.kind(), rig.topic().consumers.len()), (ErrorKind::NoRuntime, 0));
    });
}

#[test]
fn shutdown_keeps_its_deadline_when_nobody_drives_the_consumers_runtime() {
    watched(|| {
        let undriven = Builder::new_current_thread().build().unwrap();
        let rig = running_on(&undriven, Lane::concurrent("lane"));
        rig.consumer("c").handle_async(async |_| Ok(())).unwrap();
        rig.publish([1]);
        assert_eq!(rig.bus.shutdown_blocking(secs(0)).abandoned(), 1);
    });
}

#[test]
fn the_blocking_forms_work_in_a_task_that_has_used_up_its_budget() {
    paused(async {
        let rig = Rig::new(Lane::blocking("lane").capacity(1));
        let seen = rig.record("c");
        let subscription = rig.consumer("other").handle(|_| Ok(())).unwrap();
        drop(waiting(async {
            loop {
                tokio::task::coop::consume_budget().await;
            }
        }));
        rig.publish(0..200);
        rig.a.publish_batch_blocking(&mut (200..400).collect()).unwrap();
        rig.bus.flush_blocking().unwrap();
        subscription.cancel_blocking();
        assert!(rig.bus.shutdown_blocking(AGES).is_clean());
        assert!(seen.all().into_iter().eq(0..400));
    });
}

#[test]
fn an_async_consumer_with_an_endless_backlog_lets_other_tasks_run() {
    for calls in [1, 4] {
        paused(async move {
            let rig = Rig::new(Lane::concurrent("lane"));
            let own = rig.a.clone();
            let refill = move |n| std::future::ready(own.try_publish(n).map_err(Into::into));
            let busy = rig.consumer("busy").concurrency(calls).handle_async(refill).unwrap();
            rig.publish(0..500);
            while rig.books("busy").counts.total() < 5000 {
                tokio::task::yield_now().await;
            }
            busy.cancel().await;
            assert_eq!(rig.failures().len(), 500, "the backlog never ran out");
        });
    }
}

#[test]
fn a_publisher_that_never_has_to_wait_lets_its_consumer_run() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").overflow(Overflow::DropNewest));
        rig.consumer("c").handle_async(async |_| Ok(())).unwrap();
        for n in 0..1000 {
            rig.a.publish(n).await.unwrap();
        }
        assert!(rig.books("c").counts.total() > 0);
    });
}

/// Runs itself again, in a process in which no thread can start.
#[test]
fn an_async_bus_still_drains_after_a_thread_has_failed_to_start() {
    if std::env::var_os("LANEBUS_NO_THREADS").is_none() {
        return watched(|| {
            let name = "an_async_bus_still_drains_after_a_thread_has_failed_to_start";
            let child = std::process::Command::new(std::env::current_exe().unwrap())
                .args([name, "--nocapture", "--test-threads=1"])
                .envs([("LANEBUS_NO_THREADS", "1"), ("RUST_MIN_STACK", "900000000000000")])
                .output()
                .unwrap();
            assert!(String::from_utf8_lossy(&child.stdout).contains(" 1 passed"), "{child:?}");
        });
    }
    let runtime = Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let (rig, seen) = (Rig::new(Lane::concurrent("lane")), Seen::new());
        rig.consumer("c").handle(seen.handler()).unwrap_err();
        rig.consumer("c").handle_async(seen.async_handler()).unwrap();
        rig.publish(0..50);
        assert!(rig.bus.shutdown(secs(60)).await.is_clean());
        assert_eq!(seen.all().len(), 50);
    });
}
