//! At least once, out of a stream.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use lanebus::nats::Import;
use lanebus::nats::async_nats::jetstream::stream::{RetentionPolicy, Stream};
use lanebus::nats::async_nats::jetstream::{self, consumer::Info};
use lanebus::{Bus, HandlerError, Overflow};

use super::rig::*;
use super::server::{STREAM, Server, options};

fn import() -> Import<u32> {
    Import::new(&NUMBERS, SUBJECT).jetstream(STREAM, "reader")
}

async fn importer(server: &Server, bus: Bus, import: Import<u32>) -> Node {
    Node::start(bus, server.client().await, |b| b.import(import)).await
}

async fn filled(payloads: impl IntoIterator<Item = impl ToString>) -> (Server, Stream) {
    let server = Server::start().await;
    let stream = server.stream(|_| ()).await;
    store(&server.client().await, payloads).await;
    (server, stream)
}

async fn reader(stream: &Stream) -> Info {
    stream.consumer_info("reader").await.unwrap()
}

async fn all_settled(stream: &Stream) {
    until(async || matches!(reader(stream).await, Info { num_pending: 0, num_ack_pending: 0, .. }))
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_full_lane_slows_the_import_and_nothing_is_acknowledged_early_or_sent_twice() {
    let ((server, stream), bus) = (filled(0..200).await, new_bus());
    let mut numbers = bus.consumer(&NUMBERS, "slow").capacity(4).stream().unwrap();
    let client = server.client().await;
    let words = client.subscribe("$JS.ACK.>").await.unwrap();
    let import = import().window(16).ack_wait(Duration::from_secs(2));
    let node = Node::start(bus, client, |b| b.import(import)).await;

    // Four rounds of reassurance outlast the `ack_wait`.
    let words: Vec<_> = soon(words.take(4 * 16).collect()).await;
    assert!(words.iter().all(|word| word.payload == "+WPI"));
    let info = reader(&stream).await;
    assert_eq!((info.num_ack_pending, info.num_pending), (16, 184));
    assert_eq!(node.metric("import_pending_current"), 16);

    assert_eq!(take(&mut numbers, 200).await, Vec::from_iter(0..200));
    all_settled(&stream).await;
    assert_eq!(node.metric("import_redeliveries_total"), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_dropped_event_is_delivered_again_however_often() {
    let ((server, stream), bus) = (filled(0..6).await, new_bus());
    let mut numbers = bus
        .consumer(&NUMBERS, "lossy")
        .capacity(3)
        .overflow(Overflow::DropOldest)
        .stream()
        .unwrap();
    let node = importer(&server, bus, import().max_deliveries(1)).await;
    until(async || node.imported("returned") >= 6).await;
    assert_eq!(BTreeSet::from_iter(take(&mut numbers, 6).await), BTreeSet::from_iter(0..6));
    all_settled(&stream).await;
    assert_eq!(node.imported("failed"), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_message_waits_for_the_topic_to_have_a_consumer() {
    let (server, _stream) = filled([7]).await;
    let node = importer(&server, new_bus(), import()).await;
    until(async || node.imported("returned") > 0).await;
    assert_eq!(take(&mut listen(&node.bus, &NUMBERS), 1).await, [7]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn what_shutdown_abandons_or_never_began_goes_to_the_next_process() {
    let ((server, stream), bus) = (filled(0..20).await, new_bus());
    let handler = |number| async move {
        if number == 5 {
            std::future::pending::<()>().await;
        }
        Ok(())
    };
    bus.consumer(&NUMBERS, "stuck").capacity(3).handle_async(handler).unwrap();
    // So long that only handing them back can explain their return.
    let first = importer(&server, bus, import().ack_wait(10 * LIMIT)).await;
    until(async || {
        first.imported("delivered") == 5 && first.metric("import_pending_current") == 15
    })
    .await;
    until(async || first.bus.snapshot().topic("numbers").unwrap().published == 9).await;
    let report = soon(first.bridge.shutdown(Duration::from_secs(2))).await;
    assert_eq!((report.bus().abandoned(), report.lost(), first.imported("returned")), (4, 0, 15));

    let bus = new_bus();
    let mut numbers = listen(&bus, &NUMBERS);
    let _second = importer(&server, bus, import()).await;
    assert_eq!(BTreeSet::from_iter(take(&mut numbers, 15).await), BTreeSet::from_iter(5..20));
    all_settled(&stream).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn events_unread_in_a_stream_are_handed_back_without_holding_up_shutdown() {
    let ((server, _stream), bus) = (filled(0..3).await, new_bus());
    let _unread = listen(&bus, &NUMBERS);
    let node = importer(&server, bus, import()).await;
    until(async || node.bus.snapshot().topic("numbers").unwrap().published == 3).await;
    assert!(soon(node.bridge.shutdown(Duration::MAX)).await.is_clean());
    assert_eq!(node.imported("returned"), 3);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn poison_is_not_delivered_for_ever() {
    let (server, stream) = filled(["junk", "1234567", "1", "2", "3", "4", "5"]).await;
    let (bus, calls) = (new_bus(), Arc::new(Mutex::new([0; 5])));
    let counted = Arc::clone(&calls);
    let handler = move |&number: &u32| {
        let call = {
            let calls = &mut counted.lock().unwrap()[number as usize - 1];
            *calls += 1;
            *calls
        };
        match (number, call) {
            (1, _) => Err(HandlerError::permanent("never")),
            (2, _) => panic!("never either"),
            (3, _) | (4, 1) => Err("not now".into()),
            _ => Ok(()),
        }
    };
    bus.consumer(&NUMBERS, "picky").handle(handler).unwrap();
    let node = importer(&server, bus, import().max_size(6).max_deliveries(3)).await;
    all_settled(&stream).await;
    node.stop_cleanly().await;
    assert_eq!(*calls.lock().unwrap(), [1, 1, 3, 2, 1]);
    let outcomes = ["invalid", "oversized", "failed", "returned", "delivered"];
    assert_eq!(outcomes.map(|outcome| node.imported(outcome)), [1, 1, 3, 3, 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn imports_that_name_one_consumer_share_the_work_and_get_only_their_subject() {
    let (server, _stream) = filled(0..0).await;
    let client = server.client().await;
    client.request("events.other", "999".into()).await.unwrap();
    let mut workers = Vec::new();
    for _ in 0..2 {
        let bus = new_bus();
        let numbers = listen(&bus, &NUMBERS);
        workers.push((importer(&server, bus, import().window(10)).await, numbers));
    }
    store(&client, 0..20).await;
    until(async || workers.iter().all(|(node, _)| node.metric("import_pending_current") == 10))
        .await;
    let mut all = BTreeSet::new();
    for (_, numbers) in &mut workers {
        all.extend(take(numbers, 10).await);
    }
    assert_eq!(all, BTreeSet::from_iter(0..20));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_import_outlives_its_consumer_and_an_idle_pull() {
    let ((server, stream), bus) = (filled(0..0).await, new_bus());
    let (client, mut numbers) = (server.client().await, listen(&bus, &NUMBERS));
    let mut pulls = client.subscribe("$JS.API.CONSUMER.MSG.NEXT.>").await.unwrap();
    let _node = Node::start(bus, client.clone(), |b| b.import(import())).await;
    for _ in 0..2 {
        let pull = soon(pulls.next()).await.unwrap();
        let pull: serde_json::Value = serde_json::from_slice(&pull.payload).unwrap();
        assert_eq!(pull["batch"], 1024);
    }
    stream.delete_consumer("reader").await.unwrap();
    store(&client, [7]).await;
    assert_eq!(take(&mut numbers, 1).await, [7]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn one_consumers_permanent_error_does_not_cost_another_its_copy() {
    let ((server, _stream), bus) = (filled([7]).await, new_bus());
    bus.consumer(&NUMBERS, "broken").handle(|_| Err(HandlerError::permanent("never"))).unwrap();
    let leaving = bus.consumer(&NUMBERS, "leaving").stream().unwrap();
    let node = importer(&server, bus, import()).await;
    until(async || {
        let snapshot = node.bus.snapshot();
        let broken = snapshot.topic("numbers").unwrap().consumer("broken").unwrap();
        broken.counts.get(lanebus::snapshot::Operation::Error) == 1
    })
    .await;
    let mut numbers = listen(&node.bus, &NUMBERS);
    drop(leaving);
    assert_eq!(take(&mut numbers, 1).await, [7]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn with_the_server_down_shutdown_does_not_wait_for_it() {
    let ((mut server, _stream), bus) = (filled(0..3).await, new_bus());
    let _unread = listen(&bus, &NUMBERS);
    let node = importer(&server, bus, import()).await;
    until(async || node.metric("import_pending_current") == 3).await;
    server.kill();
    until(async || !node.bridge.is_connected()).await;
    let report = soon(node.bridge.shutdown(Duration::MAX)).await;
    assert_eq!((report.is_confirmed(), node.imported("returned")), (false, 3));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn shutdown_does_not_wait_for_room_in_a_client_that_has_no_server() {
    let ((mut server, _stream), bus) = (filled(0..20).await, new_bus());
    let mut numbers = listen(&bus, &NUMBERS);
    let client = options().client_capacity(4).connect(server.address().to_string());
    let node = Node::start(bus, client.await.unwrap(), |b| b.import(import())).await;
    until(async || node.bus.snapshot().topic("numbers").unwrap().published == 20).await;
    server.kill();
    until(async || !node.bridge.is_connected()).await;
    take(&mut numbers, 20).await;
    until(async || node.imported("delivered") > 0).await;
    assert!(!soon(node.bridge.shutdown(Duration::MAX)).await.is_confirmed());
    assert_eq!(node.metric("import_pending_current"), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_long_drain_keeps_its_messages_from_timing_out() {
    let ((server, _stream), bus) = (filled(0..500).await, new_bus());
    let (client, mut numbers) = (server.client().await, listen(&bus, &NUMBERS));
    let import = import().ack_wait(Duration::from_secs(1));
    let node = importer(&server, bus, import).await;
    until(async || node.bus.snapshot().topic("numbers").unwrap().published == 500).await;
    let mut words = client.subscribe("$JS.ACK.>").await.unwrap();
    // Once this is answered, the server has the subscription.
    stream_length(&client).await;
    soon(node.bus.shutdown(LIMIT)).await;

    // Each acknowledgement leads to the next, so the import is never idle for long.
    let (mut acknowledged, mut pace) = (0, tokio::time::interval(Duration::from_millis(10)));
    take(&mut numbers, 1).await;
    soon(async {
        loop {
            let word = words.next().await.unwrap();
            if word.payload == "+ACK" {
                acknowledged += 1;
                assert!(acknowledged < 500, "the server was never reassured");
                pace.tick().await;
                take(&mut numbers, 1).await;
            } else if acknowledged > 1 {
                break;
            }
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_backlog_of_large_messages_does_not_overrun_the_connection() {
    const MESSAGES: usize = 160;
    // Padding, which costs the test little to read.
    let padded = (0..MESSAGES).map(|number| number.to_string() + &" ".repeat(1_000_000));
    let ((server, _stream), bus) = (filled(padded).await, new_bus());
    let mut numbers = listen(&bus, &NUMBERS);
    let (client, observer) = (server.client().await, server.direct_client().await);
    let mut pulls = observer.subscribe("$JS.API.CONSUMER.MSG.NEXT.>").await.unwrap();
    stream_length(&observer).await;
    let node = Node::start(bus, client, |b| b.import(import())).await;

    // The server stops sending when the pull is used up, or when it gives up on the connection.
    soon(pulls.next()).await;
    server.stall(true);
    let context = jetstream::new(observer);
    let stream = context.get_stream(STREAM).await.unwrap();
    until(async || {
        let info = reader(&stream).await;
        info.num_ack_pending > 0 && info.num_waiting == 0 || info.num_pending == 0
    })
    .await;
    server.stall(false);

    assert_eq!(take(&mut numbers, MESSAGES).await, Vec::from_iter(0..MESSAGES as u32));
    assert_eq!(
        ["reconnects_total", "import_redeliveries_total"].map(|name| node.metric(name)),
        [0, 0]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_import_shows_that_its_stream_is_gone_until_it_is_back() {
    let ((server, _stream), bus) = (filled([1]).await, new_bus());
    let (client, mut numbers) = (server.client().await, listen(&bus, &NUMBERS));
    let node = importer(&server, bus, import()).await;
    assert_eq!(take(&mut numbers, 1).await, [1]);
    assert_eq!(node.metric("import_consumer_lost"), 0);

    jetstream::new(client.clone()).delete_stream(STREAM).await.unwrap();
    until(async || node.metric("import_consumer_lost") == 1).await;
    server.stream(|_| ()).await;
    store(&client, [2]).await;
    assert_eq!(take(&mut numbers, 1).await, [2]);
    assert_eq!(node.metric("import_consumer_lost"), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_import_starts_within_the_limits_on_unacknowledged_messages() {
    let account =
        "accounts { A { jetstream { max_ack_pending: 700 }, users: [{user: a, password: a}] } }";
    let server_limit = "jetstream { limits { max_ack_pending: 10000 } }";
    for (config, expected) in [
        (server_limit.into(), 10_000),
        (format!("{server_limit}\n{account}\nno_auth_user: a"), 700),
    ] {
        let (server, bus) = (Server::configured(&config).await, new_bus());
        let (stream, mut numbers) = (server.stream(|_| ()).await, listen(&bus, &NUMBERS));
        store(&server.client().await, 0..1000).await;
        let _node = importer(&server, bus, import()).await;
        assert_eq!(reader(&stream).await.config.max_ack_pending, expected);
        assert_eq!(take(&mut numbers, 1000).await, Vec::from_iter(0..1000));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_consumer_with_one_unacknowledged_message_keeps_the_streams_order_through_a_fault() {
    let ((server, stream), bus) = (filled(0..0).await, new_bus());
    let config = jetstream::consumer::pull::Config {
        durable_name: Some("reader".into()),
        filter_subject: SUBJECT.into(),
        max_ack_pending: 1,
        ack_wait: Duration::from_secs(1),
        ..Default::default()
    };
    stream.create_consumer(config).await.unwrap();
    let (observer, mut numbers) = (server.direct_client().await, listen(&bus, &NUMBERS));
    let _node = importer(&server, bus, import()).await;
    until(async || reader(&stream).await.num_waiting > 0).await;
    server.mute();
    store(&observer, 0..10).await;
    server.swallowed(b"MSG events.numbers").await;
    server.cut();
    let mut seen = Vec::new();
    while seen.last() != Some(&9) {
        seen.extend(take(&mut numbers, 1).await);
    }
    seen.dedup();
    assert_eq!(seen, Vec::from_iter(0..10));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn messages_of_a_deleted_stream_are_not_acknowledged_to_its_successor() {
    let server = Server::start().await;
    let work_queue = || server.stream(|it| it.retention = RetentionPolicy::WorkQueue);
    work_queue().await;
    let (client, bus) = (server.client().await, new_bus());
    let mut numbers = listen(&bus, &NUMBERS);
    let node = importer(&server, bus, import().window(108)).await;
    store(&client, 0..100).await;
    until(async || node.metric("import_pending_current") == 100).await;

    jetstream::new(client.clone()).delete_stream(STREAM).await.unwrap();
    let stream = work_queue().await;
    store(&client, 100..200).await;
    until(async || node.metric("import_pending_current") == 108).await;
    assert_eq!(take(&mut numbers, 100).await, Vec::from_iter(0..100));
    until(async || node.imported("delivered") == 100).await;
    assert_eq!(take(&mut numbers, 100).await, Vec::from_iter(100..200));
    all_settled(&stream).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn with_a_full_window_too_a_replaced_stream_is_noticed_and_is_sent_no_acknowledgement() {
    let server = Server::start().await;
    let work_queue = || server.stream(|it| it.retention = RetentionPolicy::WorkQueue);
    work_queue().await;
    let (client, bus) = (server.client().await, new_bus());
    let mut numbers = listen(&bus, &NUMBERS);
    let node = importer(&server, bus, import().window(5)).await;
    store(&client, 0..5).await;
    until(async || node.metric("import_pending_current") == 5).await;

    jetstream::new(client.clone()).delete_stream(STREAM).await.unwrap();
    until(async || node.metric("import_consumer_lost") == 1).await;
    let stream = work_queue().await;
    store(&client, 5..10).await;
    until(async || node.metric("import_consumer_lost") == 0).await;
    assert_eq!(take(&mut numbers, 10).await, Vec::from_iter(0..10));
    all_settled(&stream).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn what_is_handled_while_the_server_restarts_is_acknowledged_afterwards() {
    for window in [5, 100] {
        let ((mut server, stream), bus) = (filled(0..5).await, new_bus());
        let mut numbers = listen(&bus, &NUMBERS);
        // So long that only their acknowledgements can settle them.
        let node = importer(&server, bus, import().window(window).ack_wait(10 * LIMIT)).await;
        until(async || node.metric("import_pending_current") == 5).await;
        server.stop_gracefully().await;
        until(async || node.metric("import_consumer_lost") == 1).await;
        take(&mut numbers, 5).await;
        until(async || node.imported("delivered") == 5).await;

        server.restart();
        until(async || node.metric("import_consumer_lost") == 0).await;
        all_settled(&stream).await;
        assert_eq!(node.metric("import_redeliveries_total"), 0);
    }
}
