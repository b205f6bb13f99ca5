//! Streams that copy an export's, and streams that an earlier release wrote.

use futures_util::StreamExt;
use lanebus::nats::async_nats::{HeaderMap, jetstream};
use lanebus::nats::{Export, Import};
use serde_json::json;

use super::rig::*;
use super::server::{STREAM, Server};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_mirror_a_source_and_a_republished_copy_are_complete() {
    let server = Server::start().await;
    let client = server.client().await;
    // A second subject, which the copies leave out, puts other messages between the export's.
    let republish = json!({"src": SUBJECT, "dest": "copied"});
    let origin = json!({"name": STREAM, "filter_subject": SUBJECT});
    for config in [
        json!({"name": STREAM, "subjects": ["events.>"], "republish": republish}),
        json!({"name": "REPUBLISHED", "subjects": ["copied"]}),
        json!({"name": "MIRROR", "mirror": origin}),
        json!({"name": "SOURCED", "sources": [origin]}),
    ] {
        create_stream(&client, config).await;
    }
    let node = Node::start(new_bus(), client.clone(), |b| {
        b.export(Export::new(&NUMBERS, SUBJECT).jetstream(STREAM))
            .export(Export::new(&NUMBERS, "events.others").jetstream(STREAM))
    })
    .await;
    node.publish(&NUMBERS, 0..2000).await;
    node.stop_cleanly().await;
    for copy in ["REPUBLISHED", "MIRROR", "SOURCED"] {
        until(async || length_of(&client, copy).await == 2000).await;
        assert_eq!(stored_in::<u32>(&client, copy).await, Vec::from_iter(0..2000), "{copy}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_message_has_only_an_id_and_that_has_the_released_form() {
    let server = Server::start().await;
    server.stream(|_| ()).await;
    let client = server.client().await;
    let messages = client.subscribe(SUBJECT).await.unwrap();
    let node = Node::start(new_bus(), client, |b| {
        b.export(Export::new(&NUMBERS, SUBJECT).jetstream(STREAM))
            .import(Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader"))
    })
    .await;
    node.publish(&NUMBERS, 0..100).await;
    for message in soon(messages.take(100).collect::<Vec<_>>()).await {
        let headers = message.headers.unwrap();
        assert_eq!(headers.len(), 1, "{headers:?}");
        assert_eq!(headers.get("Nats-Msg-Id").unwrap().as_str().split('.').count(), 4);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_stream_of_chained_messages_as_the_release_wrote_them_is_imported_and_added_to() {
    let (server, bus) = (Server::start().await, new_bus());
    server.stream(|_| ()).await;
    let client = server.client().await;
    for number in 1..=10 {
        let (mut headers, id) = (HeaderMap::new(), |number| format!("origin.0.0.{number}"));
        headers.insert("Nats-Msg-Id", id(number));
        if number > 1 {
            headers.insert("Nats-Expected-Last-Msg-Id", id(number - 1));
        }
        let context = jetstream::new(client.clone());
        let sent = context.publish_with_headers(SUBJECT, headers, number.to_string().into());
        sent.await.unwrap().await.unwrap();
    }
    let mut numbers = listen(&bus, &NUMBERS);
    let node = Node::start(bus, client, |b| {
        b.export(Export::new(&SERIAL, SUBJECT).jetstream(STREAM))
            .import(Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader"))
    })
    .await;
    node.publish(&SERIAL, 11..=20).await;
    assert_eq!(take(&mut numbers, 20).await, Vec::from_iter(1..=20));
}
