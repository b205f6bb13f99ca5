//! At least once, into a stream.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use lanebus::nats::async_nats::jetstream::{self, stream::DiscardPolicy};
use lanebus::nats::{Export, Import};
use lanebus::snapshot::Operation;

use super::rig::*;
use super::server::{STREAM, Server};

async fn exporter(server: &Server) -> Node {
    let export = Export::new(&NUMBERS, SUBJECT).jetstream(STREAM);
    Node::start(new_bus(), server.client().await, |b| b.export(export)).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn events_are_pipelined_handled_only_when_acknowledged_and_stored_once() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let (node, observer) = (exporter(&server).await, server.direct_client().await);

    server.mute();
    let mut receipt = node.bus.publisher(&NUMBERS).unwrap().publish_tracked(0).await.unwrap();
    node.publish(&NUMBERS, 1..300).await;
    until(async || stream_length(&observer).await == 256).await;
    assert_eq!((&mut receipt).now_or_never(), None);
    assert_eq!(
        [node.export_count(Operation::Success), node.metric("export_messages_total")],
        [0, 0]
    );

    server.cut();
    assert_eq!(soon(receipt).await, Ok(()));
    node.stop_cleanly().await;
    assert_eq!(stored::<u32>(&observer).await, Vec::from_iter(0..300));
    assert_eq!(
        [node.export_count(Operation::Success), node.metric("export_duplicates_total")],
        [300, 256]
    );
    assert!(node.metric("export_retries_total") >= 256);
}

/// What the stream holds after an export has lost its latest writes five times.
async fn stored_through_broken_connections(window: usize) -> Vec<u32> {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let (client, export) =
        (server.client().await, Export::new(&NUMBERS, SUBJECT).jetstream(STREAM).window(window));
    let node = Node::start(new_bus(), client.clone(), |b| b.export(export)).await;
    let written = || client.statistics().out_messages.load(Relaxed);
    for round in 0..5 {
        server.swallow();
        let before = written();
        node.publish(&NUMBERS, round * 1000..round * 1000 + 100).await;
        until(async || written() > before).await;
        server.cut();
        node.publish(&NUMBERS, round * 1000 + 100..(round + 1) * 1000).await;
        node.flush().await;
    }
    assert!(node.metric("export_retries_total") >= 5);
    stored(&server.client().await).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn order_survives_connections_that_break_in_mid_flow() {
    assert_eq!(stored_through_broken_connections(1).await, Vec::from_iter(0..5000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_pipeline_ends_in_order_after_connections_that_break_in_mid_flow() {
    let stored = stored_through_broken_connections(256).await;
    assert!(stored.len() <= 5000 + 5 * 256, "{}", stored.len());
    assert_eq!(last_copies(stored), Vec::from_iter(0..5000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn events_that_get_ahead_of_lost_ones_are_stored_again_after_them() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let (node, observer) = (exporter(&server).await, server.direct_client().await);
    server.swallow();
    node.publish(&NUMBERS, [0]).await;
    server.swallowed(b"HPUB events.numbers").await;
    server.stop_swallowing();
    node.publish(&NUMBERS, [1, 2]).await;
    node.flush().await;
    assert_eq!(stored::<u32>(&observer).await, [1, 2, 0, 1, 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_export_carries_on_into_a_stream_that_is_made_again() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let (node, client) = (exporter(&server).await, server.client().await);
    node.publish(&NUMBERS, 0..1000).await;
    node.flush().await;
    jetstream::new(client.clone()).delete_stream(STREAM).await.unwrap();
    node.publish(&NUMBERS, 1000..1500).await;
    until(async || node.metric("export_retries_total") > 0).await;
    server.stream(|_| ()).await;
    node.flush().await;
    assert_eq!(stored::<u32>(&client).await, Vec::from_iter(1000..1500));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn events_that_got_ahead_in_a_full_stream_are_stored_in_its_successor() {
    let server = Server::start().await;
    server.stream(|it| (it.max_bytes, it.discard) = (2000, DiscardPolicy::New)).await;
    let (client, export) = (server.client().await, Export::new(&TEXTS, SUBJECT).jetstream(STREAM));
    let node = Node::start(new_bus(), client.clone(), |b| b.export(export)).await;
    node.publish(&TEXTS, ["a".repeat(1000)]).await;
    node.flush().await;

    // The refusal must not reach the export before it has sent the small ones.
    let (events, observer) =
        (["b".repeat(1000), "c".into(), "d".into()], server.direct_client().await);
    server.stall(true);
    let sent = || client.statistics().out_messages.load(Relaxed);
    let before = sent();
    node.publish(&TEXTS, events.clone()).await;
    until(async || sent() >= before + 3).await;
    server.stall(false);
    until(async || node.metric("export_retries_total") >= 2).await;
    assert_eq!(stream_length(&observer).await, 3);

    jetstream::new(observer.clone()).delete_stream(STREAM).await.unwrap();
    server.stream(|_| ()).await;
    node.flush().await;
    assert_eq!(stored::<String>(&observer).await, events);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_export_waits_while_another_stream_has_its_subject() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let (node, client) = (exporter(&server).await, server.client().await);
    jetstream::new(client.clone()).delete_stream(STREAM).await.unwrap();
    server.stream(|it| it.name = "OTHER".into()).await;
    let looks = client.subscribe(format!("$JS.API.STREAM.INFO.{STREAM}")).await.unwrap();
    assert_eq!(length_of(&client, "OTHER").await, 0);

    node.publish(&NUMBERS, 0..3).await;
    assert_eq!(soon(looks.take(3).count()).await, 3);
    assert_eq!((node.metric("export_retries_total"), node.metric("export_messages_total")), (0, 0));
    jetstream::new(client.clone()).delete_stream("OTHER").await.unwrap();
    server.stream(|_| ()).await;
    node.flush().await;
    assert_eq!(stored::<u32>(&client).await, [0, 1, 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_event_larger_than_the_whole_stream_fails_alone_and_discards_nothing() {
    for (discard, is_limited_late) in
        [(DiscardPolicy::New, false), (DiscardPolicy::Old, false), (DiscardPolicy::New, true)]
    {
        let server = Server::start().await;
        let max_bytes = if is_limited_late { -1 } else { 100_000 };
        let stream = server.stream(|it| (it.max_bytes, it.discard) = (max_bytes, discard)).await;
        let (client, export) =
            (server.client().await, Export::new(&TEXTS, SUBJECT).jetstream(STREAM));
        let node = Node::start(new_bus(), client.clone(), |b| b.export(export)).await;
        let mut config = stream.cached_info().config.clone();
        config.max_bytes = 100_000;
        jetstream::new(client.clone()).update_stream(config).await.unwrap();

        let publisher = node.bus.publisher(&TEXTS).unwrap();
        node.publish(&TEXTS, ["before".into()]).await;
        let mut large = publisher.publish_tracked("x".repeat(200_000)).await.unwrap();
        node.publish(&TEXTS, ["after".into()]).await;
        node.flush().await;
        assert_eq!(stored::<String>(&client).await, ["before", "after"]);
        soon(&mut large).await.unwrap_err();
        let error = large.error().unwrap().to_string();
        assert!(error.contains("`max_bytes` of 100000"), "{error}");
        assert_eq!(node.metric("export_messages_total:failed"), 1);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_event_is_not_failed_for_a_limit_that_has_been_lifted() {
    let server = Server::start().await;
    let mut config = server.stream(|it| it.max_bytes = 1000).await.cached_info().config.clone();
    let (client, export) = (server.client().await, Export::new(&TEXTS, SUBJECT).jetstream(STREAM));
    let node = Node::start(new_bus(), client.clone(), |b| b.export(export)).await;
    config.max_bytes = -1;
    jetstream::new(client.clone()).update_stream(config).await.unwrap();
    node.publish(&TEXTS, ["x".repeat(2000)]).await;
    node.flush().await;
    assert_eq!(stream_length(&client).await, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_small_event_does_not_overtake_one_that_a_full_stream_refuses() {
    let server = Server::start().await;
    let stream = server
        .stream(|config| (config.max_bytes, config.discard) = (2000, DiscardPolicy::New))
        .await;
    let (client, export) = (server.client().await, Export::new(&TEXTS, SUBJECT).jetstream(STREAM));
    let node = Node::start(new_bus(), client.clone(), |b| b.export(export.window(1))).await;
    let texts = ["a".repeat(1000), "b".repeat(1000), "c".into()];
    node.publish(&TEXTS, texts.clone()).await;
    until(async || node.metric("export_retries_total") >= 2).await;
    assert_eq!(stream_length(&client).await, 1);

    let mut config = stream.cached_info().config.clone();
    config.max_bytes = -1;
    jetstream::new(client.clone()).update_stream(config).await.unwrap();
    node.flush().await;
    assert_eq!(stored::<String>(&client).await, texts);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_event_too_large_for_the_stream_or_the_server_fails_alone() {
    let server = Server::configured("max_payload: 4000").await;
    server.stream(|config| config.max_message_size = 1000).await;
    let (client, export) = (server.client().await, Export::new(&TEXTS, SUBJECT).jetstream(STREAM));
    let node = Node::start(new_bus(), client.clone(), |b| b.export(export)).await;
    node.publish(&TEXTS, [1, 2000, 2, 5000, 3].map(|length| "x".repeat(length))).await;
    node.flush().await;
    assert_eq!(stored::<String>(&client).await, ["x", "xx", "xxx"]);
    assert_eq!(node.metric("export_messages_total:failed"), 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn writers_that_share_a_stream_keep_their_own_order_and_hear_only_each_other() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let mut nodes = Vec::new();
    for name in ["left", "right"] {
        let bus = new_bus();
        let numbers = listen(&bus, &NUMBERS);
        let node = Node::start(bus, server.client().await, |b| {
            b.export(Export::new(&NUMBERS, SUBJECT).jetstream(STREAM))
                .import(Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, name))
        });
        nodes.push((node.await, numbers));
    }
    futures_util::future::join(
        nodes[0].0.publish(&NUMBERS, 0..2000),
        nodes[1].0.publish(&NUMBERS, 2000..4000),
    )
    .await;
    for (node, numbers) in &mut nodes {
        let mut seen = take(numbers, 4000).await;
        seen.sort_by_key(|number| number / 2000);
        assert_eq!(seen, Vec::from_iter(0..4000));
        until(async || node.imported("echo") == 2000).await;
        node.stop_cleanly().await;
        assert_eq!(soon(numbers.recv()).await, None);
    }
    assert_eq!(stream_length(&server.client().await).await, 4000);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_blocking_lane_exports_in_a_domain() {
    let server = Server::configured("jetstream { domain: hub }").await;
    server.stream(|_| ()).await;
    let (client, bus) = (server.client().await, new_bus());
    let mut numbers = listen(&bus, &NUMBERS);
    let node = Node::start(bus, client, |b| {
        b.jetstream_domain("hub")
            .export(Export::new(&SERIAL, SUBJECT).jetstream(STREAM))
            .import(Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader"))
    })
    .await;
    node.publish(&SERIAL, 0..50).await;
    assert_eq!(take(&mut numbers, 50).await, Vec::from_iter(0..50));
    node.stop_cleanly().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn with_the_server_down_shutdown_abandons_each_unacknowledged_event() {
    let mut server = Server::start().await;
    server.stream(|_| ()).await;
    let node = exporter(&server).await;
    server.kill();
    node.publish(&NUMBERS, 0..1000).await;
    let report = soon(node.bridge.shutdown(Duration::from_millis(300))).await;
    assert_eq!((report.bus().abandoned(), report.is_confirmed()), (1000, false));
}
