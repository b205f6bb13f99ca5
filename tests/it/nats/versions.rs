//! What newer servers add. An older one ignores the setting, and each test says what holds then.

use std::time::Duration;

use futures_util::StreamExt;
use lanebus::EventStream;
use lanebus::nats::async_nats::{Client, HeaderMap, jetstream};
use lanebus::nats::{Bridge, Error, ErrorKind, Import};
use serde_json::{Value, json};

use super::rig::*;
use super::server::{STREAM, Server, options};

async fn try_import(client: &Client, subject: &str) -> Result<(Bridge, EventStream<u32>), Error> {
    let bus = new_bus();
    let numbers = listen(&bus, &NUMBERS);
    let import = Import::new(&NUMBERS, subject).jetstream(STREAM, "reader");
    Ok((soon(Bridge::builder(&bus, client.clone()).import(import).start()).await?, numbers))
}

async fn assert_reads(client: &Client, subject: &str) {
    let (_bridge, mut numbers) = try_import(client, subject).await.unwrap();
    store(client, [7]).await;
    assert_eq!(take(&mut numbers, 1).await, [7]);
}

async fn assert_refused(client: &Client, subject: &str, why: &str) {
    let error = try_import(client, subject).await.unwrap_err();
    assert!(error.kind() == ErrorKind::JetStream && error.to_string().contains(why), "{error}");
}

async fn create_reader(client: &Client, mut config: Value) {
    (config["durable_name"], config["ack_policy"]) = ("reader".into(), "explicit".into());
    let body = json!({"stream_name": STREAM, "config": config});
    call(client, &format!("CONSUMER.DURABLE.CREATE.{STREAM}.reader"), body).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_stream_that_transforms_its_subjects_is_read_by_the_new_ones() {
    let server = Server::start().await;
    let client = server.client().await;
    let transform = json!({"src": "events.*", "dest": "stored.{{wildcard(1)}}"});
    let config = json!({"name": STREAM, "subjects": ["events.*"], "subject_transform": transform});
    create_stream(&client, config).await;
    assert_refused(&client, "elsewhere.numbers", "takes only").await;
    match client.is_server_compatible(2, 10, 0) {
        true => assert_reads(&client, "stored.numbers").await,
        false => assert_refused(&client, "stored.numbers", "takes only").await,
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_consumer_whose_list_of_filters_is_just_the_subject_is_read() {
    let server = Server::start().await;
    let (stream, client) = (server.stream(|_| ()).await, server.client().await);
    create_reader(&client, json!({"filter_subjects": [SUBJECT, "events.other"]})).await;
    assert_refused(&client, SUBJECT, "filter subject").await;
    stream.delete_consumer("reader").await.unwrap();

    create_reader(&client, json!({"filter_subjects": [SUBJECT]})).await;
    match client.is_server_compatible(2, 10, 0) {
        true => assert_reads(&client, SUBJECT).await,
        false => assert_refused(&client, SUBJECT, "filter subject").await,
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_consumer_with_priority_groups_is_refused_with_the_cause() {
    let server = Server::start().await;
    let (_stream, client) = (server.stream(|_| ()).await, server.client().await);
    let config = json!({
        "filter_subject": SUBJECT,
        "priority_groups": ["jobs"],
        "priority_policy": "overflow",
    });
    create_reader(&client, config).await;
    match client.is_server_compatible(2, 11, 0) {
        true => assert_refused(&client, SUBJECT, r#"priority groups ["jobs"]"#).await,
        false => assert_reads(&client, SUBJECT).await,
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_subject_delete_marker_is_acknowledged_and_is_no_loss() {
    let (server, bus) = (Server::start().await, new_bus());
    let client = server.client().await;
    let config = json!({
        "name": STREAM,
        "subjects": [SUBJECT],
        "max_age": Duration::from_secs(2).as_nanos() as u64,
        "subject_delete_marker_ttl": LIMIT.as_nanos() as u64,
    });
    create_stream(&client, config).await;
    let _numbers = listen(&bus, &NUMBERS);
    let mut words = client.subscribe("$JS.ACK.*.*.*.2.>").await.unwrap();
    let mut longer_words = client.subscribe("$JS.ACK.*.*.*.reader.*.2.>").await.unwrap();
    let import = Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader");
    let node = Node::start(bus, client.clone(), |b| b.import(import)).await;
    store(&client, [7]).await;
    if !client.is_server_compatible(2, 11, 0) {
        // As it would come from a newer server's stream, through a source.
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Marker-Reason", "MaxAge");
        client.publish_with_headers(SUBJECT, headers, "".into()).await.unwrap();
    }
    let word = soon(futures_util::stream::select(&mut words, &mut longer_words).next()).await;
    assert_eq!(word.unwrap().payload, "+ACK");
    assert_eq!(["marker", "invalid"].map(|outcome| node.imported(outcome)), [1, 0]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_consumer_that_is_made_during_the_start_is_used_and_not_changed() {
    let (server, bus) = (Server::start().await, new_bus());
    server.stream(|_| ()).await;
    let rival = server.direct_client().await;
    let mut answers = rival.subscribe("_BRIDGE.>").await.unwrap();
    stream_length(&rival).await;
    let client = options().custom_inbox_prefix("_BRIDGE").connect(server.address().to_string());
    let (client, mut numbers) = (client.await.unwrap(), listen(&bus, &NUMBERS));

    server.stall(true);
    let import = Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader");
    let (_node, ()) = tokio::join!(Node::start(bus, client, |b| b.import(import)), async {
        let answer = soon(answers.next()).await.unwrap();
        assert!(str::from_utf8(&answer.payload).unwrap().contains("consumer not found"));
        create_reader(&rival, json!({"filter_subject": SUBJECT, "max_ack_pending": 77})).await;
        server.stall(false);
    });
    let stream = jetstream::new(rival.clone()).get_stream(STREAM).await.unwrap();
    assert_eq!(stream.consumer_info("reader").await.unwrap().config.max_ack_pending, 77);
    store(&rival, [7]).await;
    assert_eq!(take(&mut numbers, 1).await, [7]);
}
