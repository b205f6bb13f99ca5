//! Which consumer the snapshot marks as holding things up.

use lanebus::http::Monitor;
use lanebus::{Bus, Lane, Overflow, Topic};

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
