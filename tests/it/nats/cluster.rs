//! Exports and imports on three nodes, through the faults that a cluster has.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use lanebus::nats::{Export, Import};
use serde_json::json;

use super::nodes::Cluster;
use super::rig::*;
use super::server::STREAM;

async fn exporter(cluster: &Cluster, node: usize, window: usize) -> Node {
    let export = Export::new(&NUMBERS, SUBJECT).jetstream(STREAM).window(window);
    let export = export.capacity(usize::MAX);
    Node::start(new_bus(), cluster.client(node).await, |b| b.export(export)).await
}

fn sent(exporter: &Node) -> u64 {
    exporter.metric("export_messages_total:sent")
}

fn only(range: Range<u32>, events: &[u32]) -> Vec<u32> {
    events.iter().copied().filter(|event| range.contains(event)).collect()
}

#[derive(Debug, Clone, Copy)]
enum Fault {
    LeaderKilled,
    FollowerKilled,
    LameDuck,
    ConnectionsCut,
}

const FAULTS: [Fault; 4] =
    [Fault::LeaderKilled, Fault::FollowerKilled, Fault::LameDuck, Fault::ConnectionsCut];

/// Has each exporter send `count` more numbers, from its own `first`, and breaks the cluster while
/// they do. The cluster is whole again afterwards.
async fn export_through(
    fault: Fault,
    cluster: &mut Cluster,
    exporters: &[(Node, u32)],
    count: u32,
) {
    let leader = cluster.settled_leader(STREAM).await;
    let done = sent(&exporters[0].0) as u32;
    let publish = |part: Range<u32>| {
        let (start, end) = (done + part.start, done + part.end);
        join_all(exporters.iter().map(move |(node, first)| async move {
            node.publish(&NUMBERS, first + start..first + end).await
        }))
    };
    // Half is kept back, so that some are sure to meet the fault.
    publish(0..count / 2).await;
    until(async || sent(&exporters[0].0) > done.into()).await;
    let victim = if matches!(fault, Fault::FollowerKilled) { (leader + 1) % 3 } else { leader };
    match fault {
        Fault::LeaderKilled | Fault::FollowerKilled => cluster.nodes[victim].kill(),
        Fault::LameDuck => cluster.nodes[victim].enter_lame_duck_mode(),
        Fault::ConnectionsCut => cluster.nodes.iter().for_each(|node| node.swallow()),
    }
    publish(count / 2..count).await;
    if let Fault::ConnectionsCut = fault {
        let lost = cluster.nodes.iter().map(|node| Box::pin(node.swallowed(b"HPUB events.")));
        futures_util::future::select_all(lost).await;
        cluster.nodes.iter().for_each(|node| node.cut());
    }

    let stalls = exporters.iter().map(async |(node, _)| {
        let (mut last, mut since, mut longest) = (sent(node), Instant::now(), Duration::ZERO);
        while last < u64::from(done + count) {
            until(async || sent(node) > last).await;
            (last, since, longest) = (sent(node), Instant::now(), longest.max(since.elapsed()));
        }
        longest
    });
    println!("{fault:?}: the longest stalls were {:.1?}", join_all(stalls).await);
    if !matches!(fault, Fault::ConnectionsCut) {
        until(async || cluster.nodes[victim].has_exited()).await;
        // A killed leader of 2.9 can come back with messages that the others never took, and then what
        // the stream holds depends on which node is asked.
        let is_2_9 = !cluster.client((victim + 1) % 3).await.is_server_compatible(2, 10, 0);
        if is_2_9 && matches!(fault, Fault::LeaderKilled) {
            cluster.nodes[victim].erase_store();
        }
        cluster.nodes[victim].restart();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn no_event_is_lost_through_four_faults_and_a_mirror_is_complete() {
    const EACH: u32 = 50_000;

    let mut cluster = Cluster::start().await;
    cluster.stream(json!({})).await;
    let mirror = json!({"name": "MIRROR", "mirror": {"name": STREAM}, "num_replicas": 3});
    create_stream(&cluster.client(0).await, mirror).await;
    let exporters =
        [(exporter(&cluster, 0, 256).await, 0), (exporter(&cluster, 1, 256).await, EACH)];
    let bus = new_bus();
    let (imported, mut seen) = tokio::sync::watch::channel(HashSet::new());
    let note = move |&number: &u32| {
        imported.send_if_modified(|seen| seen.insert(number) && seen.len() == 2 * EACH as usize);
        Ok(())
    };
    bus.consumer(&NUMBERS, "reader").handle(note).unwrap();
    let import =
        Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader").ack_wait(Duration::from_secs(5));
    let importer = Node::start(bus, cluster.client(2).await, |b| b.import(import)).await;

    for fault in FAULTS {
        export_through(fault, &mut cluster, &exporters, EACH / 4).await;
    }
    soon(seen.changed()).await.unwrap();
    assert_eq!(*seen.borrow(), HashSet::from_iter(0..2 * EACH));
    for node in [&exporters[0].0, &exporters[1].0, &importer] {
        node.stop_cleanly().await;
    }

    let client = cluster.client(cluster.settled_leader(STREAM).await).await;
    let stored: Vec<u32> = stored(&client).await;
    println!("the stream has {} repeats", stored.len() - 2 * EACH as usize);
    let last = last_copies(stored.clone());
    for range in [0..EACH, EACH..2 * EACH] {
        let last = only(range.clone(), &last);
        let misplaced = last.iter().zip(range).find(|&(&found, expected)| found != expected);
        assert_eq!((last.len(), misplaced), (EACH as usize, None));
    }
    cluster.settled_leader("MIRROR").await;
    until(async || length_of(&client, "MIRROR").await == stored.len() as u64).await;
    assert!(stored_in::<u32>(&client, "MIRROR").await == stored);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_window_of_one_keeps_strict_order_through_four_faults() {
    let mut cluster = Cluster::start().await;
    cluster.stream(json!({})).await;
    let exporters = [(exporter(&cluster, 0, 1).await, 0)];
    for fault in FAULTS {
        export_through(fault, &mut cluster, &exporters, 500).await;
    }
    let client = cluster.client(cluster.settled_leader(STREAM).await).await;
    assert_eq!(stored::<u32>(&client).await, Vec::from_iter(0..2000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn two_exports_share_a_replicated_stream_exactly_and_leave_it_writable() {
    let cluster = Cluster::start().await;
    cluster.stream(json!({})).await;
    let (left, right) = (exporter(&cluster, 0, 256).await, exporter(&cluster, 1, 256).await);
    futures_util::future::join(
        left.publish(&NUMBERS, 0..1000),
        right.publish(&NUMBERS, 1000..2000),
    )
    .await;
    tokio::join!(left.flush(), right.flush());

    let client = cluster.client(2).await;
    soon(store(&client, [2000])).await;
    let mut stored = stored::<u32>(&client).await;
    stored.sort_by_key(|number| number / 1000);
    assert_eq!(stored, Vec::from_iter(0..=2000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_export_resumes_when_a_full_stream_has_room_even_if_the_refusals_were_lost() {
    const LIMIT: u64 = 1000;

    let cluster = Cluster::start().await;
    cluster.stream(json!({"discard": "new", "max_msgs": LIMIT})).await;
    let observer = cluster.client(1).await;
    for (window, loses_refusals) in [(256, false), (1, false), (256, true)] {
        store(&observer, stream_length(&observer).await..LIMIT).await;
        let node = exporter(&cluster, 0, window).await;
        if loses_refusals {
            cluster.nodes[0].mute();
        }
        node.publish(&NUMBERS, 0..300).await;
        if loses_refusals {
            cluster.nodes[0].swallowed(b"maximum messages exceeded").await;
            cluster.nodes[0].cut();
        }
        until(async || node.metric("export_retries_total") >= 2).await;
        // Every replica sees a purge at the same place among the messages. A new limit it may not.
        call(&observer, &format!("STREAM.PURGE.{STREAM}"), json!({})).await;
        node.stop_cleanly().await;
        assert_eq!(last_copies(stored::<u32>(&observer).await), Vec::from_iter(0..300));
    }
}
