//! The plain-data view of a bus, and its drawing.

use lanebus::snapshot::{BusState, LaneKind};
use lanebus::{Bus, Lane, Overflow, Subscription, Topic};

use crate::support::{A, B, Rig, watched};

/// "relay" has passed two events from a blocking lane on to a concurrent lane's topic.
fn relay_two(rig: &Rig) -> Subscription {
    let next = rig.bus.publisher(&B).unwrap();
    let relay = rig.consumer("relay").handle(move |&n| Ok(next.try_publish(n)?)).unwrap();
    rig.publish([1, 2]);
    rig.bus.flush_blocking().unwrap();
    relay
}

fn two_lanes() -> Rig {
    let output = Lane::concurrent("output").capacity(4).overflow(Overflow::DropOldest).topic(&B);
    Rig::build(Bus::builder().lane(Lane::blocking("input").capacity(8).topic(&A)).lane(output))
}

#[test]
fn a_snapshot_shows_lanes_topics_consumers_depths_counts_and_edges() {
    watched(|| {
        let rig = two_lanes();
        let _reader = rig.bus.consumer(&B, "reader").stream().unwrap();
        relay_two(&rig);
        let snapshot = rig.bus.snapshot();

        assert_eq!(snapshot.state, BusState::Running);
        let lanes = snapshot.lanes.iter().map(|lane| (&*lane.name, lane.kind, lane.depth()));
        assert!(lanes.eq([("input", LaneKind::Blocking, 0), ("output", LaneKind::Concurrent, 2)]));
        let topics =
            snapshot.topics().map(|topic| (&*topic.name, topic.event_type, topic.published));
        assert!(topics.eq([("a", "u32", 2), ("b", "u32", 2)]));

        let relay = rig.books("relay");
        assert_eq!((relay.counts.total(), relay.queue, relay.is_stream), (2, None, false));
        assert_eq!(relay.publishes_to, ["b"]);
        let reader = snapshot.topic("b").unwrap().consumer("reader").unwrap();
        let queue = reader.queue.unwrap();
        assert_eq!((queue.depth, queue.capacity, queue.overflow), (2, 4, Overflow::DropOldest));
        assert!(reader.is_stream && reader.publishes_to.is_empty());
    });
}

#[test]
fn a_new_consumer_does_not_inherit_the_edges_of_one_with_its_name() {
    watched(|| {
        let rig = two_lanes();
        relay_two(&rig).cancel_blocking();
        rig.record("relay");
        assert!(rig.books("relay").publishes_to.is_empty());
    });
}

#[test]
fn mermaid_draws_lanes_deliveries_and_who_publishes_to_whom() {
    watched(|| {
        let rig = two_lanes();
        let _reader = rig.bus.consumer(&B, "reader").stream().unwrap();
        relay_two(&rig);
        let expected = r#"flowchart LR
  subgraph l0["input (blocking, 0 of 8 waiting)"]
    t0(["a<br/>2 published"])
    t0 --> t0c0["relay<br/>2 done, 0 failed"]
  end
  subgraph l1["output (concurrent)"]
    t1(["b<br/>2 published"])
    t1 --> t1c0["reader<br/>0 done, 0 failed, 2 of 4 waiting"]
  end
  t0c0 -.-> t1
"#;
        assert_eq!(rig.bus.snapshot().to_mermaid(), expected);
    });
}

#[test]
fn any_name_stays_text_in_mermaid() {
    let name = "\"]\n<b>`#";
    let topic = Topic::<u8>::new(name);
    let bus = Bus::builder().lane(Lane::concurrent(name).topic(&topic)).build().unwrap();
    let _stream = bus.consumer(&topic, name).stream().unwrap();
    let chart = bus.snapshot().to_mermaid();
    assert_eq!(chart.matches("#34;#93;#10;#60;b#62;#96;#35;").count(), 3, "{chart}");
}
