//! A component's last call.

use std::sync::Arc;

use lanebus::FailureKind::Abandoned;
use lanebus::snapshot::Operation;
use lanebus::{Backoff, Bus, ComponentBuilder, FailureKind, HandlerError, Lane, Publisher, Topic};
use tokio::time::{Instant, sleep};

use crate::support::{A, AGES, B, Rig, Seen, paused, secs, threaded, waiting, watched};

const C: Topic<u32> = Topic::new("c");
const OUT: Topic<u32> = Topic::new("out");

/// Keeps its events until it finishes, and passes only the odd ones on at once.
struct Buffer {
    kept: Vec<u32>,
    onward: Publisher<u32>,
    finish_seconds: u64,
    _alive: Arc<()>,
}

impl Buffer {
    async fn keep(&mut self, &n: &u32) -> Result<(), HandlerError> {
        match n % 2 {
            0 => self.kept.push(n),
            _ => self.onward.publish(n).await?,
        }
        Ok(())
    }

    async fn ship(&mut self) -> Result<(), HandlerError> {
        sleep(secs(self.finish_seconds)).await;
        Ok(self.onward.publish_batch(&mut self.kept).await?)
    }
}

struct Pipeline {
    rig: Rig,
    shipped: Seen<u32>,
    failures: Seen<(FailureKind, String)>,
    alive: Arc<()>,
}

impl Pipeline {
    fn new() -> Self {
        let (shipped, failures) = (Seen::new(), Seen::new());
        let (lane, record) = (Lane::concurrent("lane").capacity(2), failures.clone());
        let builder = Bus::builder().lane([A, B, C, OUT].iter().fold(lane, Lane::topic));
        let rig = Rig::build(
            builder.on_failure(move |it| record.push((it.kind(), it.topic().to_owned()))),
        );
        rig.bus.consumer(&OUT, "sink").handle_async(shipped.async_handler()).unwrap();
        Self { rig, shipped, failures, alive: Arc::new(()) }
    }

    fn buffer(
        &self,
        from: &Topic<u32>,
        to: &Topic<u32>,
        finish_seconds: u64,
    ) -> ComponentBuilder<Buffer> {
        let (bus, _alive) = (&self.rig.bus, Arc::clone(&self.alive));
        let buffer =
            Buffer { kept: Vec::new(), onward: bus.publisher(to).unwrap(), finish_seconds, _alive };
        bus.component(from.name(), buffer).on(from, Buffer::keep).on_finish(Buffer::ship)
    }

    async fn publish(&self, events: impl IntoIterator<Item = u32>) {
        self.rig.a.publish_batch(&mut events.into_iter().collect()).await.unwrap();
    }
}

#[test]
fn what_it_publishes_at_shutdown_is_drained_and_the_state_is_dropped() {
    threaded(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&A, &OUT, 0).start().unwrap();
        pipeline.publish((0..500).map(|n| n * 2)).await;
        assert!(pipeline.rig.bus.shutdown(AGES).await.is_clean());
        assert_eq!((pipeline.shipped.all().len(), Arc::strong_count(&pipeline.alive)), (500, 1));
        assert_eq!(
            pipeline.rig.bus.snapshot().component("a").unwrap().jobs.get(Operation::Success),
            1
        );
    });
}

#[test]
fn it_runs_when_the_last_bus_is_dropped() {
    threaded(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&A, &OUT, 0).start().unwrap();
        pipeline.publish([2]).await;
        drop(pipeline.rig.bus);
        assert_eq!(pipeline.shipped.wait_for(1), [2]);
    });
}

#[test]
fn a_chain_finishes_from_its_start_in_whatever_order_it_was_started() {
    let links = [(A, B), (B, C), (C, OUT)];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        // With an odd event the bus has seen the chain before shutdown, and without one it has not.
        for events in [[2, 4], [1, 2]] {
            let links = links.clone();
            paused(async move {
                let pipeline = Pipeline::new();
                order.iter().for_each(|&at| {
                    drop(pipeline.buffer(&links[at].0, &links[at].1, 1).start().unwrap())
                });
                pipeline.publish(events).await;
                assert!(pipeline.rig.bus.shutdown(AGES).await.is_clean(), "{order:?}");
                assert_eq!(pipeline.shipped.all(), events);
            });
        }
    }
}

#[test]
fn one_that_publishes_only_as_it_finishes_goes_before_a_sink_that_has_had_other_events() {
    for has_topic in [false, true] {
        paused(async move {
            let pipeline = Pipeline::new();
            let (bus, onward) = (&pipeline.rig.bus, pipeline.rig.bus.publisher(&B).unwrap());
            let source = bus.component(
                "source",
                Buffer { kept: vec![2], onward, finish_seconds: 0, _alive: Arc::new(()) },
            );
            let source = if has_topic { source.on(&C, Buffer::keep) } else { source };
            source.on_finish(Buffer::ship).start().unwrap();
            pipeline.buffer(&A, &OUT, 0).on(&B, Buffer::keep).start().unwrap();
            pipeline.publish([4]).await;
            if has_topic {
                bus.publisher(&C).unwrap().try_publish(6).unwrap();
            }
            assert!(bus.shutdown(AGES).await.is_clean());
            assert_eq!(pipeline.shipped.all()[..2], [4, 2]);
        });
    }
}

#[test]
fn one_that_has_had_no_event_goes_first_if_it_says_what_it_publishes_to() {
    paused(async {
        let pipeline = Pipeline::new();
        let (bus, onward) = (&pipeline.rig.bus, pipeline.rig.a.clone());
        let idle = Buffer { kept: vec![2], onward, finish_seconds: 0, _alive: Arc::new(()) };
        let idle = bus.component("idle", idle).on(&C, Buffer::keep).on_finish(Buffer::ship);
        idle.publishes_to(&A).start().unwrap();
        pipeline.buffer(&A, &OUT, 0).start().unwrap();
        pipeline.publish([4]).await;
        assert!(bus.shutdown(AGES).await.is_clean());
        assert_eq!(pipeline.shipped.all(), [4, 2]);
    });
}

#[test]
fn one_that_takes_dead_letters_is_not_cut_short_at_three_quarters() {
    paused(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&B, &OUT, 0).start().unwrap();
        let offline = async |_| {
            sleep(secs(1)).await;
            Err("offline".into())
        };
        let shipper = pipeline.rig.consumer("shipper").capacity(85).dead_letters(&B);
        shipper.handle_async(offline).unwrap();
        pipeline.publish([2; 85]).await;
        assert!(pipeline.rig.bus.shutdown(secs(100)).await.is_clean());
        assert_eq!(pipeline.shipped.all().len(), 85);
    });
}

#[test]
fn dead_letters_that_could_close_a_ring_do_not_change_the_order() {
    paused(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&B, &OUT, 0).start().unwrap();
        pipeline.buffer(&A, &B, 0).start().unwrap();
        let never_fails = pipeline.rig.bus.consumer(&OUT, "shipper").dead_letters(&A);
        never_fails.handle_async(async |_| Ok(())).unwrap();
        pipeline.publish([1, 2]).await;
        assert!(pipeline.rig.bus.shutdown(AGES).await.is_clean());
        assert_eq!(pipeline.shipped.all(), [1, 2]);
    });
}

#[test]
fn one_that_is_slow_to_begin_finishing_still_goes_before_those_that_it_feeds() {
    paused(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&B, &OUT, 0).start().unwrap();
        let undriven = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let entered = undriven.enter();
        pipeline.buffer(&A, &B, 0).publishes_to(&B).start().unwrap();
        drop(entered);
        let bus = &pipeline.rig.bus;
        bus.consumer(&C, "stuck").handle_async(|_| std::future::pending()).unwrap();
        bus.publisher(&C).unwrap().try_publish(0).unwrap();

        let _shutdown = waiting(bus.shutdown(secs(100)));
        sleep(secs(89)).await;
        assert_eq!(bus.snapshot().component("b").unwrap().jobs.total(), 0);
        undriven.shutdown_background();
    });
}

#[test]
fn a_whole_chain_finishes_in_order_beside_a_consumer_that_takes_most_of_the_grace() {
    paused(async {
        let pipeline = Pipeline::new();
        for (from, to) in [(A, B), (B, C), (C, OUT)] {
            pipeline.buffer(&from, &to, 2).start().unwrap();
        }
        let slow = async |_| {
            sleep(secs(48)).await;
            Ok(())
        };
        pipeline.rig.consumer("slow").handle_async(slow).unwrap();
        pipeline.publish([1, 2]).await;
        assert!(pipeline.rig.bus.shutdown(secs(100)).await.is_clean());
        assert_eq!(pipeline.shipped.all(), [1, 2]);
    });
}

#[test]
fn a_slow_drain_that_is_known_to_feed_it_is_not_cut_short_at_three_quarters() {
    paused(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&B, &OUT, 0).start().unwrap();
        let onward = pipeline.rig.bus.publisher(&B).unwrap();
        let relay = move |n| {
            let onward = onward.clone();
            async move {
                sleep(secs(1)).await;
                Ok(onward.publish(n).await?)
            }
        };
        pipeline.rig.consumer("relay").capacity(85).handle_async(relay).unwrap();
        pipeline.publish([2; 85]).await;
        assert!(pipeline.rig.bus.shutdown(secs(100)).await.is_clean());
        assert_eq!(pipeline.shipped.all().len(), 85);
    });
}

#[test]
fn an_event_that_comes_after_it_is_reported_as_abandoned() {
    paused(async {
        let pipeline = Pipeline::new();
        pipeline.buffer(&A, &A, 0).start().unwrap();
        pipeline.publish([2, 4, 6, 8]).await;
        assert_eq!(
            pipeline.rig.bus.shutdown(AGES).await.to_string(),
            "not clean, 4 abandoned, 0 unread"
        );
        assert_eq!(pipeline.rig.failures(), [2, 4, 6, 8].map(|n| (Abandoned, n)));
    });
}

#[test]
fn a_cancel_runs_it_once_and_waits_for_it_even_if_a_shutdown_begins() {
    for shuts_down in [false, true] {
        paused(async move {
            let (pipeline, start) = (Pipeline::new(), Instant::now());
            let subscription = pipeline.buffer(&A, &OUT, 5).start().unwrap();
            pipeline.publish([2]).await;
            pipeline.rig.flush().await;
            let cancel = waiting(subscription.cancel());
            sleep(secs(1)).await;
            assert!(pipeline.rig.bus.snapshot().component("a").unwrap().job_running_for.is_some());
            let shutdown = shuts_down.then(|| waiting(pipeline.rig.bus.shutdown(AGES)));
            cancel.await;
            assert_eq!((start.elapsed(), Arc::strong_count(&pipeline.alive)), (secs(5), 1));
            drop(shutdown);
            assert!(pipeline.rig.bus.shutdown(AGES).await.is_clean());
            assert_eq!(pipeline.shipped.all(), [2]);
        });
    }
}

#[test]
fn it_runs_for_a_paused_component() {
    paused(async {
        let pipeline = Pipeline::new();
        let subscription = pipeline.buffer(&A, &OUT, 0).start().unwrap();
        pipeline.publish([2]).await;
        pipeline.rig.flush().await;
        subscription.pause();
        pipeline.publish([4]).await;
        assert_eq!(pipeline.rig.bus.shutdown(AGES).await.abandoned(), 1);
        assert_eq!(pipeline.shipped.all(), [2]);
    });
}

#[test]
fn a_stuck_consumer_or_another_finish_delays_it_only_to_the_last_quarter_of_the_grace() {
    for is_consumer_stuck in [true, false] {
        paused(async move {
            let pipeline = Pipeline::new();
            pipeline.buffer(&A, &OUT, 9).start().unwrap();
            match is_consumer_stuck {
                true => pipeline.rig.bus.consumer(&B, "b").handle_async(|_| std::future::pending()),
                false => pipeline.buffer(&B, &OUT, 1000).start(),
            }
            .unwrap();
            pipeline.publish([2]).await;
            pipeline.rig.bus.publisher(&B).unwrap().try_publish(4).unwrap();

            let (start, report) = (Instant::now(), pipeline.rig.bus.shutdown(secs(40)).await);
            assert_eq!(
                (report.is_clean(), report.stuck_consumers()),
                (false, &["b".to_owned()][..])
            );
            assert_eq!((pipeline.shipped.all(), start.elapsed()), (vec![2], secs(40)));
            assert_eq!(
                pipeline.failures.all(),
                [(Abandoned, if is_consumer_stuck { "b" } else { "" }.to_owned())]
            );
        });
    }
}

#[test]
fn the_drain_waits_for_a_periodic_job_that_is_running_and_begins_no_other() {
    paused(async {
        let (pipeline, start) = (Pipeline::new(), Instant::now());
        let onward = pipeline.rig.bus.publisher(&OUT).unwrap();
        let buffer = Buffer { kept: vec![2], onward, finish_seconds: 5, _alive: Arc::new(()) };
        pipeline.rig.bus.component("c", buffer).every(secs(1), Buffer::ship).start().unwrap();
        sleep(secs(2)).await;
        assert!(pipeline.rig.bus.shutdown(AGES).await.is_clean());
        assert_eq!((pipeline.shipped.all(), start.elapsed()), (vec![2], secs(6)));
    });
}

#[test]
fn it_is_retried_while_the_grace_allows() {
    async fn refuse(attempts: &mut Seen<()>) -> Result<(), HandlerError> {
        attempts.push(());
        Err("offline".into())
    }

    for (grace, attempts, kind) in [(AGES, 3, FailureKind::Error), (secs(15), 2, Abandoned)] {
        paused(async move {
            let (pipeline, made) = (Pipeline::new(), Seen::new());
            let component = pipeline.rig.bus.component("c", made.clone()).on_finish(refuse);
            component.retry(3, Backoff::exponential(secs(10))).start().unwrap();
            assert_eq!(pipeline.rig.bus.shutdown(grace).await.is_clean(), kind != Abandoned);
            assert_eq!(
                (made.all().len(), pipeline.failures.all()),
                (attempts, vec![(kind, String::new())])
            );
        });
    }
}

#[test]
fn a_drain_that_loses_its_runtime_before_it_has_run_is_not_clean() {
    watched(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let entered = runtime.enter();
        let pipeline = Pipeline::new();
        pipeline.buffer(&A, &OUT, 0).start().unwrap();
        drop(entered);
        drop(waiting(pipeline.rig.bus.shutdown(AGES)));
        drop(runtime);
        assert_eq!(
            pipeline.rig.bus.shutdown_blocking(AGES).to_string(),
            r#"not clean, 0 abandoned, 0 unread, stuck: ["a"]"#
        );
        assert_eq!(pipeline.failures.all(), [(Abandoned, String::new())]);
    });
}
