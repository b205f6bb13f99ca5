//! Publishes that have been woken, and are polled late or never.

use std::pin::pin;
use std::thread;

use futures_util::{StreamExt, stream};
use lanebus::{Bus, HandlerError, Lane, Publisher};
use tokio::time::{Instant, sleep};

use crate::support::{
    A, B, Gate, Rig, Seen, millis, on_both_lanes, paused, polled_late, secs, until, waiting,
    watched,
};

#[test]
fn a_parked_publish_does_not_shut_an_empty_queue() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1));
        let mut stream = rig.consumer("reader").stream().unwrap();
        rig.publish([1]);
        let parked = waiting(rig.a.publish_timeout(2, secs(60)));
        assert_eq!(stream.recv().await, Some(1));
        let began = Instant::now();
        rig.a.publish(3).await.unwrap();
        assert_eq!(began.elapsed(), millis(10));

        assert_eq!(stream.recv().await, Some(3));
        parked.await.unwrap();
        let _parked = waiting(rig.a.publish(4));
        assert_eq!(stream.recv().await, Some(2));
        sleep(millis(10)).await;
        rig.a.try_publish(5).unwrap();
    });
}

#[test]
fn a_parked_publish_holds_up_no_thread_of_any_topic() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(1));
        let (gate, seen, _) = rig.stick();
        rig.bus.consumer(&B, "other").handle(|_| Ok(())).unwrap();
        rig.publish([1]);
        let _parked = [2, 3].map(|event| waiting(rig.a.publish(event)));
        let other = rig.bus.publisher(&B).unwrap();
        let by_thread = thread::spawn(move || (0..9).try_for_each(|n| other.publish_blocking(n)));
        gate.open();
        by_thread.join().unwrap().unwrap();
        rig.publish(4..=5);
        assert_eq!(seen.wait_for(4), [0, 1, 4, 5]);
    });
}

/// Runs jobs `width` at a time, of which one in `odds` publishes, and publishes once more as each ends.
async fn fan_out(
    onward: Publisher<u32>,
    jobs: u32,
    width: usize,
    odds: u32,
) -> Result<(), HandlerError> {
    let job = async |n| if n % odds == 0 { onward.publish(n).await } else { Ok(()) };
    let mut jobs = stream::iter(0..jobs).map(job).buffer_unordered(width);
    while let Some(ended) = jobs.next().await {
        ended?;
        onward.publish(0).await?;
    }
    Ok(())
}

#[test]
fn a_handler_that_publishes_through_buffer_unordered_takes_linear_time() {
    let shapes = [(100, 32, 1), (200, 32, 20), (2000, 2000, 1)];
    for (capacity, (jobs, width, odds)) in
        [0, 1, 8].into_iter().flat_map(|it| shapes.map(|shape| (it, shape)))
    {
        paused(async move {
            let output = Lane::concurrent("output").capacity(capacity).topic(&B);
            let rig =
                Rig::build(Bus::builder().lane(Lane::concurrent("in").topic(&A)).lane(output));
            let onward = rig.bus.publisher(&B).unwrap();
            rig.consumer("fan")
                .handle_async(move |_| fan_out(onward.clone(), jobs, width, odds))
                .unwrap();
            let sink = async |_| {
                sleep(millis(1)).await;
                Ok(())
            };
            rig.bus.consumer(&B, "sink").handle_async(sink).unwrap();

            let began = Instant::now();
            rig.publish([0]);
            rig.flush().await;
            let published = rig.bus.snapshot().topic("b").unwrap().published;
            assert_eq!((published, rig.failures()), ((jobs + jobs / odds).into(), vec![]));
            let (time, shape) = (began.elapsed(), (capacity, jobs, width, odds));
            assert!(time < millis(25) * jobs, "{time:?} for {shape:?}");
        });
    }
}

#[test]
fn claims_lapse_on_a_blocking_lane_whose_runtime_nobody_drives() {
    watched(|| {
        let undriven = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let lanes = [A, B].map(|it| Lane::blocking(it.name()).capacity(1).topic(&it));
        let builder = Bus::builder().runtime(undriven.handle().clone());
        let rig = Rig::build(lanes.into_iter().fold(builder, |bus, lane| bus.lane(lane)));
        let (onward, gate, seen) = (rig.bus.publisher(&B).unwrap(), Gate::default(), Seen::new());
        rig.consumer("fan").handle_async(move |_| fan_out(onward.clone(), 10, 10, 1)).unwrap();
        rig.bus.consumer(&B, "sink").handle(gate.handler(&seen)).unwrap();
        rig.publish([0]);
        for handled in 0..15 {
            until(|| rig.bus.snapshot().topic("b").unwrap().waiting_publishers > 0);
            gate.allow(1);
            seen.wait_for(handled + 1);
        }
        gate.open();
        seen.wait_for(20);
    });
}

#[test]
fn a_publish_that_keeps_losing_a_select_does_not_slow_its_task_down_more_and_more() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane").capacity(1));
        let slow = async |_| {
            sleep(millis(50)).await;
            Ok(())
        };
        rig.consumer("c").handle_async(slow).unwrap();
        rig.publish([0]);
        let (began, mut parked) = (Instant::now(), pin!(rig.a.publish(1)));
        for _ in 0..20 {
            tokio::select! {
                biased;
                _ = &mut parked => break,
                () = std::future::ready(()) => rig.a.publish(2).await.unwrap(),
            }
        }
        assert!(began.elapsed() < secs(2), "{:?}", began.elapsed());
    });
}

#[test]
fn a_slow_publisher_is_not_starved_by_quick_ones() {
    for (delay, do_they_wait) in [(millis(30), true), (secs(5), true), (millis(500), false)] {
        paused(async move {
            let rig = Rig::new(Lane::concurrent("lane").capacity(1));
            let handler = async |_| {
                sleep(millis(5)).await;
                Ok(())
            };
            rig.consumer("c").handle_async(handler).unwrap();
            for quick in [rig.a.clone(), rig.a.clone()] {
                tokio::spawn(async move {
                    loop {
                        match do_they_wait {
                            true => quick.publish(0).await.unwrap(),
                            false if quick.try_publish(0).is_ok() => {}
                            false => sleep(millis(1)).await,
                        }
                    }
                });
            }
            sleep(millis(2)).await;
            let began = Instant::now();
            polled_late(delay, rig.a.publish(1)).await.unwrap();
            assert!((delay..delay * 9).contains(&began.elapsed()), "{:?}", began.elapsed());
        });
    }
}

#[test]
fn at_capacity_zero_try_recv_takes_from_a_waiting_publisher() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane").capacity(0));
        let (mut stream, publisher) = (rig.consumer("first").stream().unwrap(), rig.a.clone());
        let (resume, resumed) = std::sync::mpsc::channel();
        thread::spawn(move || {
            publisher.publish_blocking(1).unwrap();
            resumed.recv().map(|()| publisher.publish_blocking(2))
        });
        until(|| rig.topic().waiting_publishers == 1);
        assert_eq!(stream.try_recv(), Ok(1));

        let (mut streams, mut taken) = ([stream, rig.consumer("second").stream().unwrap()], vec![]);
        resume.send(()).unwrap();
        until(|| {
            taken.extend(streams.iter_mut().filter_map(|stream| stream.try_recv().ok()));
            taken == [2, 2]
        });
    });
}
