//! Mistakes in setting a bridge up.

use std::time::Duration;

use lanebus::nats::async_nats::jetstream::consumer::{AckPolicy, pull};
use lanebus::nats::async_nats::{Client, ConnectOptions};
use lanebus::nats::{Bridge, BridgeBuilder, ErrorKind, Export, Import};
use lanebus::{Topic, prometheus};
use tokio::net::TcpListener;

use super::rig::*;
use super::server::{STREAM, Server};

/// A client whose server never greets it.
async fn unconnected() -> (Client, TcpListener) {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = ConnectOptions::new().retry_on_initial_connect();
    (options.connect(silent.local_addr().unwrap().to_string()).await.unwrap(), silent)
}

async fn refused(builder: BridgeBuilder, kind: ErrorKind, why: &str) {
    let error = soon(builder.start()).await.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(why), "{error:?} lacks {why:?}");
}

#[tokio::test]
async fn bad_names_and_options_are_refused_with_the_route_and_the_fix() {
    let ((client, _silent), bus) = (unconnected().await, new_bus());
    let bridge = || Bridge::builder(&bus, client.clone());
    let (export, import) =
        (|subject| Export::new(&NUMBERS, subject), |subject| Import::new(&NUMBERS, subject));
    for (builder, why) in [
        (
            bridge().export(export("a.*")),
            r#"export of topic "numbers" to subject "a.*": the subject has a wildcard"#,
        ),
        (bridge().export(export("a..b")), "empty token"),
        (bridge().export(export("a 1\r\nPUB b")), r#""a 1\r\nPUB b""#),
        (bridge().export(export("a").jetstream("A.B")), "stream name"),
        (bridge().import(import("a.>.b")), "can only end"),
        (bridge().import(import("a").queue_group("a b")), "queue group name"),
        (bridge().import(import("a").jetstream("A", "")), "consumer name is empty"),
        (bridge().name(""), "bridge name"),
        (bridge().jetstream_domain(">"), "domain name"),
    ] {
        refused(builder, ErrorKind::InvalidName, why).await;
    }
    let durable = || import("a").jetstream("A", "b");
    for (builder, why) in [
        (bridge().export(export("a").window(8)), "remove `window`"),
        (bridge().export(export("a").jetstream("A").window(0)), "from 1 to"),
        (bridge().export(Export::new(&SERIAL, "a").jetstream("A").window(2)), "blocking lane"),
        (bridge().export(Export::requests(&LENGTHS, "a").jetstream("A")), "remove `jetstream`"),
        (
            bridge().import(Import::requests(&LENGTHS, "a").jetstream("A", "b")),
            "remove `jetstream`",
        ),
        (bridge().import(import("a").window(8)), "use `capacity`"),
        (bridge().import(import("a").capacity(0)), "at least 1"),
        (bridge().import(import("a").max_deliveries(2)), "need `jetstream`"),
        (bridge().import(durable().queue_group("g")), "same consumer"),
        (bridge().import(durable().capacity(8)), "use `window`"),
        (bridge().import(durable().max_deliveries(0)), "at least 1"),
        (bridge().import(durable().ack_wait(Duration::MAX)), "a second to a day"),
        (bridge().import(import("a.*")).import(import("a.b")), "the same messages"),
    ] {
        refused(builder, ErrorKind::InvalidOption, why).await;
    }
    let unknown = Import::new(&Topic::<u32>::new("unknown"), "a");
    refused(bridge().import(unknown), ErrorKind::InvalidOption, "unknown").await;
}

#[tokio::test]
async fn a_bridge_starts_whole_or_not_at_all_and_needs_no_server_for_core_routes() {
    let ((client, _silent), bus) = (unconnected().await, new_bus());
    let bridge = || Bridge::builder(&bus, client.clone()).export(Export::new(&NUMBERS, "a"));
    let misfit = Export::new(&SERIAL, "b").capacity(1);
    refused(bridge().export(misfit), ErrorKind::InvalidOption, "concurrent lane").await;
    assert!(bus.snapshot().topics().all(|topic| topic.consumers.is_empty()));

    let (first, second) =
        (bridge().start().await.unwrap(), bridge().name("other").start().await.unwrap());
    assert!(!first.is_connected());
    let registry = prometheus::Registry::new();
    first.register_metrics(&registry).unwrap();
    second.register_metrics(&registry).unwrap();
    assert_eq!(first.register_metrics(&registry).unwrap_err().kind(), ErrorKind::Metrics);
    let text = prometheus::TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    let series = r#"nats_export_messages_total{bridge="other",outcome="sent",subject="a",topic="numbers"} 0"#;
    assert!(text.contains(series), "{text}");
}

#[tokio::test]
async fn no_route_starts_on_a_bus_that_has_shut_down() {
    let ((client, _silent), bus) = (unconnected().await, new_bus());
    soon(bus.shutdown(LIMIT)).await;
    let bridge = || Bridge::builder(&bus, client.clone());
    refused(bridge().export(Export::new(&NUMBERS, "a")), ErrorKind::Closed, "shut").await;
    refused(bridge().import(Import::new(&NUMBERS, "a")), ErrorKind::Closed, "shut").await;
}

#[tokio::test(start_paused = true)]
async fn a_jetstream_route_needs_the_server_to_start() {
    let ((client, _silent), bus) = (unconnected().await, new_bus());
    let bridge = Bridge::builder(&bus, client).export(Export::new(&NUMBERS, "a").jetstream("A"));
    refused(bridge, ErrorKind::Unavailable, "cannot reach JetStream").await;
}

#[test]
fn the_public_types_can_cross_threads() {
    fn sends<T: Send>() {}
    fn shares<T: Send + Sync>() {}
    sends::<(BridgeBuilder, Export<u32>, Import<u32>)>();
    shares::<(Bridge, lanebus::nats::BridgeReport, lanebus::nats::Error)>();
    let _spawnable = |builder: BridgeBuilder| {
        tokio::spawn(async { builder.start().await.unwrap().shutdown(LIMIT).await })
    };
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn streams_and_consumers_that_do_not_fit_are_refused() {
    let (server, bus) = (Server::start().await, new_bus());
    let (stream, client) = (server.stream(|_| ()).await, server.client().await);
    let bridge = || Bridge::builder(&bus, client.clone());
    for (subject, stream, why) in
        [(SUBJECT, "MISSING", "no stream \"MISSING\""), ("other", STREAM, "takes only")]
    {
        refused(
            bridge().export(Export::new(&NUMBERS, subject).jetstream(stream)),
            ErrorKind::JetStream,
            why,
        )
        .await;
        refused(
            bridge().import(Import::new(&NUMBERS, subject).jetstream(stream, "new")),
            ErrorKind::JetStream,
            why,
        )
        .await;
    }
    let fitting = || pull::Config {
        durable_name: Some("old".into()),
        filter_subject: SUBJECT.into(),
        ..Default::default()
    };
    for (config, why) in [
        (pull::Config { filter_subject: String::new(), ..fitting() }, "filter subject"),
        (pull::Config { ack_policy: AckPolicy::All, ..fitting() }, "ack policy"),
        (pull::Config { headers_only: true, ..fitting() }, "only headers"),
        (pull::Config { max_deliver: 3, ..fitting() }, "max_deliver"),
        (fitting(), "`ack_wait` of 30s"),
    ] {
        stream.create_consumer(config).await.unwrap();
        let import = Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "old").ack_wait(LIMIT);
        refused(bridge().import(import), ErrorKind::JetStream, why).await;
        stream.delete_consumer("old").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn no_task_outlives_a_bus_that_is_only_dropped() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let (client, bus) = (server.client().await, new_bus());
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let (metrics, bridge) = (runtime.metrics(), Bridge::builder(&bus, client));
    let bridge = bridge
        .export(Export::new(&NUMBERS, SUBJECT).jetstream(STREAM))
        .import(Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader"))
        .export(Export::new(&TEXTS, "texts"))
        .import(Import::new(&TEXTS, "texts"))
        .export(Export::requests(&LENGTHS, "lengths"))
        .import(Import::requests(&LENGTHS, "lengths"));
    drop(runtime.spawn(bridge.start()).await.unwrap().unwrap());
    assert!(metrics.num_alive_tasks() > 0);
    drop(bus);
    until(async || metrics.num_alive_tasks() == 0).await;
    runtime.shutdown_background();
}
