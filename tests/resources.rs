//! Memory, threads and wake-ups. These are measured for the whole process, so the tests have one of
//! their own, and run one at a time.

use std::alloc::System;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use lanebus::link::Link;
use lanebus::{Bus, Lane, Overflow, Publisher, Topic, TopicConfig, channel};
use libtest_mimic::{Arguments, Trial};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::runtime::{Builder, Runtime};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

type Event = [u64; 4];
const EVENTS: Topic<Event> = Topic::new("events");
const LANES: [fn(&'static str) -> Lane; 2] = [Lane::blocking, Lane::concurrent];
const AGES: Duration = Duration::from_secs(3600);
const KIB: isize = 1024;

fn main() {
    macro_rules! trials {
        ($($(#[$only:meta])* $test:path,)+) => {
            vec![$($(#[$only])* watched(stringify!($test), $test)),+]
        };
    }
    let trials = trials![
        steady_traffic_allocates_nothing_for_each_event,
        topics_in_turn_allocate_nothing_for_each_event,
        a_channel_allocates_nothing_for_each_value,
        idle_consumers_with_huge_capacities_take_little_memory,
        a_queue_gives_its_memory_back_after_a_burst,
        a_channel_gives_its_memory_back_after_a_burst,
        a_backlog_is_abandoned_with_no_allocation_for_each_event,
        idle_keys_hold_no_memory,
        a_million_events_offered_to_a_stalled_consumer_take_no_more_memory_or_tasks,
        consumers_flushes_and_calls_that_come_and_go_leave_no_memory_behind,
        consumers_that_come_and_go_behind_a_stuck_call_leave_no_memory_behind,
        a_bus_that_has_been_shut_down_and_dropped_leaves_no_memory_behind,
        #[cfg(target_os = "linux")]
        threads::a_clean_shutdown_leaves_no_thread_or_task,
        #[cfg(target_os = "linux")]
        threads::dropping_the_last_bus_ends_its_threads_and_tasks,
        #[cfg(target_os = "linux")]
        threads::async_consumers_on_concurrent_lanes_start_no_thread,
        #[cfg(target_os = "linux")]
        threads::an_idle_bus_has_no_wake_ups_in_ten_seconds,
        #[cfg(target_os = "linux")]
        threads::a_handler_that_calls_shutdown_for_each_event_starts_one_thread,
    ];
    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    libtest_mimic::run(&arguments, trials).exit();
}

/// A hang ends the process, since what it left running would spoil the later measurements.
fn watched(name: &'static str, test: fn()) -> Trial {
    Trial::test(name, move || {
        let (_running, ended) = mpsc::channel::<()>();
        let (ready, started) = mpsc::channel();
        thread::spawn(move || {
            ready.send(()).unwrap();
            if ended.recv_timeout(Duration::from_secs(120)) == Err(RecvTimeoutError::Timeout) {
                eprintln!("{name} hung");
                std::process::exit(1);
            }
        });
        started.recv()?;
        test();
        Ok(())
    })
}

fn live_bytes() -> isize {
    let stats = HEAP.stats();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

/// The bytes that `work` leaves allocated.
fn growth(work: impl FnOnce()) -> isize {
    let before = live_bytes();
    work();
    live_bytes() - before
}

fn allocations(work: impl FnOnce()) -> usize {
    let so_far = || HEAP.stats().allocations + HEAP.stats().reallocations;
    let before = so_far();
    work();
    so_far() - before
}

/// Its tasks run only during `block_on`, so a test decides when consumers make progress.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

fn bus_with(
    runtime: &Runtime,
    lane: Lane,
    topic: impl Into<TopicConfig<Event>>,
) -> (Bus, Publisher<Event>) {
    let builder = Bus::builder().lane(lane.topic(topic)).runtime(runtime.handle().clone());
    let bus = builder.build().unwrap();
    let publisher = bus.publisher(&EVENTS).unwrap();
    (bus, publisher)
}

fn add_sync_and_async_consumers(bus: &Bus) {
    bus.consumer(&EVENTS, "sync").handle(|_| Ok(())).unwrap();
    bus.consumer(&EVENTS, "async").handle_async(async |_| Ok(())).unwrap();
}

async fn publish_and_flush(bus: &Bus, publisher: &Publisher<Event>, events: u64) {
    for n in 0..events {
        publisher.publish([n; 4]).await.unwrap();
    }
    bus.flush().await.unwrap();
}

fn steady_traffic_allocates_nothing_for_each_event() {
    for (lane, retains) in LANES.into_iter().flat_map(|lane| [(lane, false), (lane, true)]) {
        let runtime = runtime();
        let topic = if retains { EVENTS.retain_last() } else { (&EVENTS).into() };
        let (bus, publisher) = bus_with(&runtime, lane("lane"), topic);
        add_sync_and_async_consumers(&bus);
        let traffic = || runtime.block_on(publish_and_flush(&bus, &publisher, 100_000));
        traffic();
        // A buffer may still double a few times, if the first round did not happen to fill it.
        let allocations = allocations(traffic);
        assert!(allocations < 50, "{allocations} allocations on {bus:?}");
        assert!(runtime.block_on(bus.shutdown(AGES)).is_clean());
    }
}

fn topics_in_turn_allocate_nothing_for_each_event() {
    const SAME_TYPE: Topic<Event> = Topic::new("same type");
    const OTHER_TYPE: Topic<u64> = Topic::new("other type");

    let lane = Lane::blocking("lane").topic(&SAME_TYPE).topic(&OTHER_TYPE);
    let runtime = runtime();
    let (bus, first) = bus_with(&runtime, lane, &EVENTS);
    add_sync_and_async_consumers(&bus);
    bus.consumer(&SAME_TYPE, "c").handle(|_| Ok(())).unwrap();
    bus.consumer(&OTHER_TYPE, "c").handle(|_| Ok(())).unwrap();
    let (second, third) = (bus.publisher(&SAME_TYPE).unwrap(), bus.publisher(&OTHER_TYPE).unwrap());
    let traffic = || {
        for n in 0..30_000 {
            first.publish_blocking([n; 4]).unwrap();
            second.publish_blocking([n; 4]).unwrap();
            third.publish_blocking(n).unwrap();
        }
        bus.flush_blocking().unwrap();
    };
    traffic();
    let allocations = allocations(traffic);
    assert!(allocations < 50, "{allocations} allocations");
    assert!(runtime.block_on(bus.shutdown(AGES)).is_clean());
}

fn a_channel_allocates_nothing_for_each_value() {
    let (sender, receiver) = channel::bounded(64);
    let sending = thread::spawn(move || while sender.send_blocking([0_u64; 4]).is_ok() {});
    let traffic = || assert_eq!(receiver.iter().take(50_000).count(), 50_000);
    traffic();
    let allocations = allocations(traffic);
    assert!(allocations < 20, "{allocations} allocations");
    receiver.close();
    sending.join().unwrap();
}

fn idle_consumers_with_huge_capacities_take_little_memory() {
    let runtime = runtime();
    let (bus, publisher) =
        bus_with(&runtime, Lane::concurrent("lane").capacity(1_000_000), &EVENTS);
    let taken = growth(|| {
        for n in 0..200 {
            bus.consumer(&EVENTS, n.to_string()).handle_async(async |_| Ok(())).unwrap();
        }
        runtime.block_on(publish_and_flush(&bus, &publisher, 1));
    });
    assert!(taken < 200 * 16 * KIB, "{taken} bytes");
}

fn a_queue_gives_its_memory_back_after_a_burst() {
    for lane in LANES {
        let runtime = runtime();
        let (bus, publisher) = bus_with(&runtime, lane("lane").capacity(usize::MAX), &EVENTS);
        let (stuck, release) = channel::bounded::<()>(0);
        let wait_for_release = move |_: &Event| {
            release.recv_blocking();
            Ok(())
        };
        bus.consumer(&EVENTS, "c").handle(wait_for_release).unwrap();

        let held = growth(|| (0..200_000).for_each(|n| publisher.try_publish([n; 4]).unwrap()));
        let kept = held
            + growth(|| {
                drop(stuck);
                bus.flush_blocking().unwrap();
            });
        assert!(held > 6000 * KIB && kept < 256 * KIB, "held {held} bytes, kept {kept}");
        assert!(bus.shutdown_blocking(AGES).is_clean());
    }
}

fn a_backlog_is_abandoned_with_no_allocation_for_each_event() {
    for (lane, has_hook) in LANES.into_iter().flat_map(|lane| [(lane, false), (lane, true)]) {
        let (reports, release) = (Arc::new(AtomicU64::new(0)), channel::bounded::<()>(0));
        let (mut builder, count) = (
            Bus::builder().lane(lane("lane").capacity(usize::MAX).topic(&EVENTS)),
            reports.clone(),
        );
        if has_hook {
            builder = builder.on_failure(move |_| _ = count.fetch_add(1, Relaxed));
        }
        let (bus, (stuck, release)) = (builder.build().unwrap(), release);
        let wait_for_release = move |_: &Event| {
            release.recv_blocking();
            Ok(())
        };
        let consumer = bus.consumer(&EVENTS, "c").handle(wait_for_release).unwrap();
        let publisher = bus.publisher(&EVENTS).unwrap();
        (0..200_000).for_each(|n| publisher.try_publish([n; 4]).unwrap());

        let abandon = || assert_eq!(bus.shutdown_blocking(Duration::ZERO).abandoned(), 200_000);
        let allocations = allocations(abandon);
        assert!(allocations < 100, "{allocations} allocations");
        assert_eq!(reports.load(Relaxed), if has_hook { 200_000 } else { 0 });
        drop(stuck);
        consumer.cancel_blocking();
    }
}

fn a_channel_gives_its_memory_back_after_a_burst() {
    let (sender, receiver) = channel::bounded(1_000_000);
    let held = growth(|| (0..200_000_u64).for_each(|n| sender.try_send([n; 4]).unwrap()));
    let kept = held + growth(|| while receiver.try_recv().is_ok() {});
    assert!(held > 6000 * KIB && kept < 128 * KIB, "held {held} bytes, kept {kept}");
}

fn idle_keys_hold_no_memory() {
    let (runtime, lane) = (runtime(), Lane::concurrent("lane").capacity(usize::MAX));
    let (bus, publisher) =
        bus_with(&runtime, lane, EVENTS.coalesce_by(|event| event[0].to_string()));
    let consumer = bus.consumer(&EVENTS, "c").concurrency(4);
    let consumer = consumer.ordered_by(|event| (event[0] / 2).to_string());
    let handler = async |_| {
        tokio::task::yield_now().await;
        Ok(())
    };
    consumer.handle_async(handler).unwrap();
    let kept = growth(|| {
        (0..50_000).for_each(|n| publisher.try_publish([n; 4]).unwrap());
        runtime.block_on(bus.flush()).unwrap();
    });
    assert!(kept < 400 * KIB, "{kept} bytes");
}

fn a_million_events_offered_to_a_stalled_consumer_take_no_more_memory_or_tasks() {
    for policy in [Overflow::Wait, Overflow::DropNewest, Overflow::DropOldest] {
        let runtime = runtime();
        let (bus, publisher) =
            bus_with(&runtime, Lane::concurrent("lane").overflow(policy), &EVENTS);
        let consumer = bus.consumer(&EVENTS, "stalled").concurrency(4);
        consumer.handle_async(|_| std::future::pending()).unwrap();
        let taken = growth(|| {
            for n in 0..1000 {
                (0..1000).for_each(|_| _ = publisher.try_publish([n; 4]));
                runtime.block_on(tokio::task::yield_now());
            }
        });
        assert!(taken < 256 * KIB, "{taken} bytes under {policy:?}");
        assert_eq!(runtime.metrics().num_alive_tasks(), 4);
        assert_eq!(runtime.block_on(bus.shutdown(Duration::ZERO)).abandoned(), 4 + 1024);
    }
}

fn consumers_flushes_and_calls_that_come_and_go_leave_no_memory_behind() {
    for lane in LANES {
        let runtime = runtime();
        let (bus, publisher) = bus_with(&runtime, lane("lane"), &EVENTS);
        let link = Link::<u8, u8>::builder("link").build(async |_, _| Ok(())).unwrap();
        let churn = async || {
            for n in 0..500 {
                let by_thread = bus.consumer(&EVENTS, format!("sync {n}")).handle(|_| Ok(()));
                let by_task =
                    bus.consumer(&EVENTS, format!("async {n}")).handle_async(async |_| Ok(()));
                publish_and_flush(&bus, &publisher, 1).await;
                by_thread.unwrap().cancel().await;
                by_task.unwrap().cancel().await;
                link.request(0, Duration::ZERO).await.unwrap_err();
                tokio::task::yield_now().await;
            }
        };
        runtime.block_on(churn());
        let kept = growth(|| runtime.block_on(churn()));
        assert!(kept < 16 * KIB, "{kept} bytes");
        assert!(runtime.block_on(bus.shutdown(AGES)).is_clean());
    }
}

fn consumers_that_come_and_go_behind_a_stuck_call_leave_no_memory_behind() {
    const STUCK: Topic<u8> = Topic::new("stuck");

    let (bus, publisher) = bus_with(&runtime(), Lane::blocking("lane").topic(&STUCK), &EVENTS);
    let (release, released) = mpsc::channel::<()>();
    let handler = move |_: &u8| {
        let _ = released.recv();
        Ok(())
    };
    bus.consumer(&STUCK, "stuck").handle(handler).unwrap();
    let stuck = bus.publisher(&STUCK).unwrap();
    stuck.try_publish(0).unwrap();
    while bus.snapshot().topic("stuck").unwrap().consumers[0].running_calls == 0 {
        thread::yield_now();
    }
    stuck.try_publish(1).unwrap();
    let churn = || {
        for n in 0..2000 {
            let consumer = bus.consumer(&EVENTS, "c").handle(|_| Ok(())).unwrap();
            publisher.try_publish([n; 4]).unwrap();
            consumer.cancel_blocking();
        }
    };
    churn();
    let kept = growth(churn);
    assert!(kept < 16 * KIB, "{kept} bytes");
    drop(release);
    assert!(bus.shutdown_blocking(AGES).is_clean());
}

fn a_bus_that_has_been_shut_down_and_dropped_leaves_no_memory_behind() {
    let (runtime, handled) = (runtime(), Arc::new(AtomicU64::new(0)));
    let lives = || {
        for lane in LANES.repeat(25) {
            let (bus, publisher) = bus_with(&runtime, lane("lane"), EVENTS.retain_last());
            add_sync_and_async_consumers(&bus);
            // A handler that owns a publisher makes a loop of references.
            let (own, handled) = (publisher.clone(), Arc::clone(&handled));
            let handler = move |_: &Event| {
                let _ = &own;
                handled.fetch_add(1, Relaxed);
                Ok(())
            };
            bus.consumer(&EVENTS, "loop").handle(handler).unwrap();
            publisher.try_publish([0; 4]).unwrap();
            assert!(runtime.block_on(bus.shutdown(AGES)).is_clean());
        }
    };
    lives();
    let kept = growth(lives);
    assert!(kept < 4 * KIB, "{kept} bytes");
    assert_eq!(handled.load(Relaxed), 100);
}

/// Only Linux lists a process's threads, and counts their wake-ups, in a way that is this simple.
#[cfg(target_os = "linux")]
mod threads {
    use std::collections::{BTreeMap, BTreeSet};
    use std::fs;

    use super::*;

    /// The threads that have started since this was made.
    struct NewThreads(BTreeSet<String>);

    impl NewThreads {
        fn from_now() -> Self {
            Self(Self(BTreeSet::new()).switches().into_keys().collect())
        }

        /// How often each has been switched in, by its ID.
        fn switches(&self) -> BTreeMap<String, u64> {
            let read = |id: String| {
                let status = fs::read_to_string(format!("/proc/self/task/{id}/status")).ok()?;
                let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
                Some((id, counts.map(|(_, count)| count.trim().parse::<u64>().unwrap()).sum()))
            };
            let tasks = fs::read_dir("/proc/self/task").unwrap();
            let ids = tasks.map(|task| task.unwrap().file_name().into_string().unwrap());
            ids.filter(|id| !self.0.contains(id)).filter_map(read).collect()
        }

        fn count(&self) -> usize {
            self.switches().len()
        }

        /// The kernel lists a thread for a moment after it has been joined.
        fn wait_until_gone(&self) {
            while self.count() > 0 {
                thread::yield_now();
            }
        }
    }

    /// Counts the threads that hold one, and have not yet dropped their thread-locals.
    fn mark_thread(census: &Arc<()>) {
        thread_local!(static MARK: std::cell::Cell<Option<Arc<()>>> = const { std::cell::Cell::new(None) });
        MARK.set(Some(Arc::clone(census)));
    }

    pub(super) fn a_clean_shutdown_leaves_no_thread_or_task() {
        for lane in LANES.repeat(20) {
            let (runtime, threads, census) = (runtime(), NewThreads::from_now(), Arc::new(()));
            let (bus, publisher) = bus_with(&runtime, lane("lane"), &EVENTS);
            add_sync_and_async_consumers(&bus);
            let for_handler = Arc::clone(&census);
            let handler = move |_: &Event| {
                mark_thread(&for_handler);
                Ok(())
            };
            bus.consumer(&EVENTS, "marker").handle(handler).unwrap();
            publisher.try_publish([0; 4]).unwrap();
            assert!(threads.count() > 0 && runtime.metrics().num_alive_tasks() > 0);

            assert!(runtime.block_on(bus.shutdown(AGES)).is_clean());
            assert_eq!((Arc::strong_count(&census), runtime.metrics().num_alive_tasks()), (1, 0));
            threads.wait_until_gone();
        }
    }

    pub(super) fn dropping_the_last_bus_ends_its_threads_and_tasks() {
        for lane in LANES {
            let (runtime, threads) = (runtime(), NewThreads::from_now());
            let (bus, publisher) = bus_with(&runtime, lane("lane"), &EVENTS);
            add_sync_and_async_consumers(&bus);
            publisher.try_publish([0; 4]).unwrap();
            assert_eq!(threads.count(), 1);
            drop(bus);
            while runtime.metrics().num_alive_tasks() > 0 {
                runtime.block_on(tokio::task::yield_now());
            }
            threads.wait_until_gone();
        }
    }

    pub(super) fn a_handler_that_calls_shutdown_for_each_event_starts_one_thread() {
        let bus = Bus::builder().lane(Lane::blocking("lane").topic(&EVENTS)).build().unwrap();
        let (threads, weak_bus) = (NewThreads::from_now(), bus.downgrade());
        let (sender, counts) = mpsc::channel();
        let handler = move |_: &Event| {
            for _ in 0..200 {
                weak_bus.upgrade().unwrap().shutdown_blocking(AGES);
            }
            Ok(sender.send(threads.count())?)
        };
        bus.consumer(&EVENTS, "stopper").handle(handler).unwrap();
        bus.publisher(&EVENTS).unwrap().publish_blocking([0; 4]).unwrap();
        assert_eq!(counts.recv().unwrap(), 1);
        assert!(bus.shutdown_blocking(AGES).is_clean());
    }

    pub(super) fn async_consumers_on_concurrent_lanes_start_no_thread() {
        let (runtime, threads) = (runtime(), NewThreads::from_now());
        let (bus, publisher) = bus_with(&runtime, Lane::concurrent("lane").capacity(1), &EVENTS);
        let most = Arc::new(AtomicU64::new(0));
        let (for_handler, threads) = (Arc::clone(&most), Arc::new(threads));
        let handler = move |_| {
            let (most, threads) = (Arc::clone(&for_handler), Arc::clone(&threads));
            async move {
                tokio::task::yield_now().await;
                most.fetch_max(threads.count() as u64, Relaxed);
                Ok(())
            }
        };
        bus.consumer(&EVENTS, "c").concurrency(2).timeout(AGES).handle_async(handler).unwrap();
        runtime.block_on(async {
            publisher.publish_batch(&mut vec![[0; 4]; 20]).await.unwrap();
            assert!(bus.shutdown(AGES).await.is_clean());
        });
        assert_eq!(bus.snapshot().lanes[0].topics[0].consumers[0].counts.failed(), 0);
        assert_eq!(most.load(Relaxed), 0);
    }

    pub(super) fn an_idle_bus_has_no_wake_ups_in_ten_seconds() {
        let threads = NewThreads::from_now();
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_time().build().unwrap();
        let buses = LANES.map(|lane| bus_with(&runtime, lane("lane"), &EVENTS));
        for (bus, publisher) in &buses {
            add_sync_and_async_consumers(bus);
            runtime.block_on(publish_and_flush(bus, publisher, 10_000));
        }
        // What is measured is that nothing happens, so there is no event to wait for.
        let switches_after = |seconds| {
            thread::sleep(Duration::from_secs(seconds));
            threads.switches()
        };
        let settled = switches_after(2);
        assert_eq!(settled.len(), 4);
        assert_eq!(switches_after(10), settled);
    }
}
