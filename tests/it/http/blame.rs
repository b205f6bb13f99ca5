//! Which consumer the snapshot marks as holding things up.

use lanebus::http::Monitor;
use lanebus::{Backoff, Bus, HandlerError, Lane, Overflow, Publisher, Topic};

use super::rig::*;

const RESULTS: Topic<u32> = Topic::new("results");

fn bus_of(lanes: impl IntoIterator<Item = Lane>) -> Bus {
    let add = |bus: lanebus::BusBuilder, lane: Lane| bus.lane(lane.capacity(2));
    lanes.into_iter().fold(Bus::builder(), add).build().unwrap()
}

/// Waits until exactly these consumers are marked, each as `name: holdup`.
#[track_caller]
fn await_marks(bus: &Bus, expected: &[&str]) {
    let server = serve(Monitor::new(bus));
    eventually(&format!("the marks are {expected:?}"), || {
        let lanes = [get(&server, "/snapshot.json").json()];
        let marks = ["lanes", "topics", "consumers"]
            .into_iter()
            .fold(Vec::from_iter(&lanes), |parents, key| {
                parents.iter().flat_map(|parent| parent[key].as_array().unwrap()).collect()
            })
            .into_iter()
            .filter_map(|each| {
                Some(format!("{}: {}", each["name"].as_str()?, each["holdup"].as_str()?))
            });
        marks.eq(expected.iter().copied())
    });
}

#[test]
fn on_a_blocking_lane_it_is_the_one_whose_call_is_running() {
    let bus = bus_of([Lane::blocking("main").topic(&JOBS).topic(&RESULTS)]);
    let gate = Gate::new();
    bus.consumer(&JOBS, "before").handle(|_| Ok(())).unwrap();
    bus.consumer(&JOBS, "sloth").handle(gate.handler()).unwrap();
    bus.consumer(&RESULTS, "behind").handle(|_| Ok(())).unwrap();
    bus.publisher(&JOBS).unwrap().publish_blocking(0).unwrap();
    flood(&bus, &RESULTS);
    await_marks(&bus, &["sloth: cause"]);
    drop(gate);
    await_marks(&bus, &[]);
}

#[test]
fn a_stream_that_is_not_read_is_marked_unless_it_drops() {
    let bus = bus_of([Lane::concurrent("main").topic(&JOBS)]);
    let _lossy = bus.consumer(&JOBS, "lossy").overflow(Overflow::DropOldest).stream().unwrap();
    let _roomy = bus.consumer(&JOBS, "roomy").capacity(1000).stream().unwrap();
    let _unread = bus.consumer(&JOBS, "unread").stream().unwrap();
    flood(&bus, &JOBS);
    await_marks(&bus, &["unread: cause"]);
}

#[test]
fn a_long_call_is_marked_only_with_events_behind_it() {
    let bus = bus_of([Lane::concurrent("main").topic(&JOBS).topic(&RESULTS)]);
    let gate = Gate::new();
    bus.consumer(&RESULTS, "alone").handle(gate.handler()).unwrap();
    bus.consumer(&JOBS, "followed").handle(gate.handler()).unwrap();
    bus.publisher(&RESULTS).unwrap().publish_blocking(0).unwrap();
    await_call(&bus, "results", "alone");
    bus.publisher(&JOBS).unwrap().publish_batch_blocking(&mut vec![1, 2]).unwrap();
    await_marks(&bus, &["followed: cause"]);
}

#[test]
fn a_handler_that_waits_to_publish_is_not_the_cause() {
    let bus =
        bus_of([Lane::blocking("first").topic(&JOBS), Lane::concurrent("second").topic(&RESULTS)]);
    let (gate, results) = (Gate::new(), bus.publisher(&RESULTS).unwrap());
    bus.consumer(&JOBS, "relay").handle(move |&job| Ok(results.publish_blocking(job)?)).unwrap();
    bus.consumer(&RESULTS, "sloth").handle(gate.handler()).unwrap();
    flood(&bus, &JOBS);
    await_marks(&bus, &["relay: downstream", "sloth: cause"]);
}

#[test]
fn consumers_that_publish_to_each_other_do_not_excuse_each_other() {
    let bus = bus_of([Lane::concurrent("main").topic(&JOBS).topic(&RESULTS)]);
    let gate = Gate::new();
    for (name, from, to) in [("ping", &JOBS, &RESULTS), ("pong", &RESULTS, &JOBS)] {
        let (other, stall) = (bus.publisher(to).unwrap(), gate.handler());
        let handler = move |event: &u32| {
            _ = other.try_publish(*event);
            stall(event)
        };
        bus.consumer(from, name).handle(handler).unwrap();
    }
    bus.publisher(&JOBS).unwrap().publish_blocking(0).unwrap();
    await_topic(&bus, "jobs", |jobs| jobs.published == 2);
    flood(&bus, &JOBS);
    flood(&bus, &RESULTS);
    await_marks(&bus, &["ping: cause", "pong: cause"]);
}

#[test]
fn a_cancelled_consumers_call_is_the_cause_on_a_blocking_lane() {
    let bus =
        bus_of([Lane::blocking("first").topic(&JOBS), Lane::blocking("second").topic(&RESULTS)]);
    let (gate, results) = (Gate::new(), bus.publisher(&RESULTS).unwrap());
    cancel_during_a_call(&bus, &RESULTS, &gate);
    bus.consumer(&RESULTS, "behind").handle(|_| Ok(())).unwrap();
    bus.consumer(&JOBS, "relay").handle(move |&job| Ok(results.publish_blocking(job)?)).unwrap();
    flood(&bus, &JOBS);
    await_marks(&bus, &["relay: downstream"]);
    let snapshot = get(&serve(Monitor::new(&bus)), "/snapshot.json").json();
    assert_eq!(snapshot["lanes"][1]["topics"][0]["cancelled_holdup"], "cause");
}

fn weighed(lane: Lane) -> Bus {
    let lane = lane.max_weight(100).topic(JOBS.weigh_by(|&job| job as usize));
    Bus::builder().lane(lane).build().unwrap()
}

#[test]
fn an_event_that_is_too_heavy_marks_the_queue_with_the_least_to_spare() {
    let bus = weighed(Lane::concurrent("main"));
    let _roomy = bus.consumer(&JOBS, "roomy").max_weight(1000).stream().unwrap();
    let _tight = bus.consumer(&JOBS, "tight").stream().unwrap();
    let lossy = bus.consumer(&JOBS, "lossy").max_weight(60).overflow(Overflow::DropOldest);
    let _lossy = lossy.stream().unwrap();
    bus.publisher(&JOBS).unwrap().publish_blocking(60).unwrap();
    leave_waiting(&bus, &JOBS, 60);
    await_marks(&bus, &["tight: cause"]);
}

#[test]
fn a_queue_with_weight_to_spare_is_not_marked_beside_a_full_one() {
    let bus = weighed(Lane::concurrent("main"));
    let _roomy = bus.consumer(&JOBS, "roomy").stream().unwrap();
    let _short = bus.consumer(&JOBS, "short").capacity(1).max_weight(1000).stream().unwrap();
    bus.publisher(&JOBS).unwrap().publish_blocking(1).unwrap();
    leave_waiting(&bus, &JOBS, 1);
    await_marks(&bus, &["short: cause"]);
}

#[test]
fn a_paused_consumer_is_the_cause_once_publishers_wait() {
    for lane in [Lane::blocking("main"), Lane::concurrent("main")] {
        let bus = weighed(lane.topic(&RESULTS));
        bus.consumer(&RESULTS, "idle").handle(|_| Ok(())).unwrap().pause();
        let paused = bus.consumer(&JOBS, "paused").handle(|_| Ok(())).unwrap();
        paused.pause();
        bus.publisher(&JOBS).unwrap().publish_blocking(60).unwrap();
        await_marks(&bus, &[]);
        let jobs = bus.publisher(&JOBS).unwrap();
        std::thread::spawn(move || jobs.publish_batch_blocking(&mut vec![60; 3]));
        await_marks(&bus, &["paused: cause"]);
        paused.resume();
        await_marks(&bus, &[]);
    }
}

#[test]
fn on_a_blocking_lane_a_pause_is_the_cause_only_when_no_other_call_runs() {
    let (bus, gate) = (one_lane_bus(), Gate::new());
    bus.consumer(&JOBS, "sloth").handle(gate.handler()).unwrap();
    bus.consumer(&JOBS, "paused").handle(|_| Ok(())).unwrap().pause();
    flood(&bus, &JOBS);
    await_marks(&bus, &["sloth: cause"]);
    drop(gate);
    await_marks(&bus, &["paused: cause"]);
}

#[test]
fn a_paused_retry_is_not_excused_by_where_it_publishes() {
    let bus =
        bus_of([Lane::blocking("first").topic(&JOBS), Lane::concurrent("second").topic(&RESULTS)]);
    let results = bus.publisher(&RESULTS).unwrap();
    let _unread = bus.consumer(&RESULTS, "unread").stream().unwrap();
    let relay = bus.consumer(&JOBS, "relay").retry(u32::MAX, Backoff::exponential(SOON));
    let relay = relay.handle(move |&job| Ok(results.try_publish(job)?)).unwrap();
    flood(&bus, &JOBS);
    await_topic(&bus, "jobs", |jobs| jobs.consumers[0].retries > 0);
    flood(&bus, &RESULTS);
    relay.pause();
    await_marks(&bus, &["relay: cause", "unread: cause"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_components_long_call_holds_up_its_other_queue() {
    let bus = bus_of([Lane::concurrent("main").topic(&JOBS).topic(&RESULTS)]);
    let gate = Gate::new();
    let component = bus.component("store", gate.state()).on(&JOBS, stall_on);
    component.on_urgent(&RESULTS, ignore).start().unwrap();
    bus.publisher(&JOBS).unwrap().try_publish(0).unwrap();
    await_call(&bus, "jobs", "store");
    bus.publisher(&RESULTS).unwrap().try_publish(0).unwrap();
    await_marks(&bus, &["store: cause"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_components_long_job_holds_up_each_topic_of_its_queue() {
    let bus = bus_of([Lane::concurrent("main").topic(&JOBS).topic(&RESULTS)]);
    let gate = Gate::new();
    let component = bus.component("store", gate.state()).on(&JOBS, ignore).on(&RESULTS, ignore);
    component.every(SOON, stall).start().unwrap();
    await_job(&bus, "store");
    bus.publisher(&RESULTS).unwrap().try_publish(0).unwrap();
    await_marks(&bus, &["store: cause", "store: cause"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_component_whose_call_or_job_waits_to_publish_is_not_the_cause() {
    const OUT: Topic<u32> = Topic::new("out");
    async fn burst(out: &mut Publisher<u32>) -> Result<(), HandlerError> {
        for event in 0..3 {
            out.publish(event).await?;
        }
        Ok(())
    }
    async fn burst_on(out: &mut Publisher<u32>, _: &u32) -> Result<(), HandlerError> {
        burst(out).await
    }

    for by_job in [false, true] {
        let bus = bus_of([Lane::concurrent("main").topic(&JOBS).topic(&RESULTS).topic(&OUT)]);
        let _unread = bus.consumer(&OUT, "unread").stream().unwrap();
        let relay = bus.component("relay", bus.publisher(&OUT).unwrap());
        let relay = relay.on(&RESULTS, ignore).on(&JOBS, burst_on);
        if by_job {
            relay.every(SOON, burst).start().unwrap();
        } else {
            relay.start().unwrap();
            bus.publisher(&JOBS).unwrap().try_publish(0).unwrap();
        }
        await_topic(&bus, "out", |out| out.waiting_publishers > 0);
        flood(&bus, &RESULTS);
        await_marks(&bus, &["relay: downstream", "relay: downstream", "unread: cause"]);
    }
}
