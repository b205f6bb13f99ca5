//! At most once.

use std::error::Error;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use lanebus::nats::{Decoder, Encoder, Export, Import};
use lanebus::snapshot::Operation;
use lanebus::{Bus, FailureKind, Lane, Overflow, Request, Topic};

use super::rig::*;
use super::server::{Server, options};

async fn exporter(server: &Server) -> Node {
    Node::start(new_bus(), server.client().await, |b| b.export(Export::new(&NUMBERS, SUBJECT)))
        .await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn any_client_can_read_an_export_and_write_to_an_import() {
    let (server, bus) = (Server::start().await, new_bus());
    let (client, mut numbers) = (server.client().await, listen(&bus, &NUMBERS));
    let mut messages = client.subscribe("out").await.unwrap();
    let node = Node::start(bus, client.clone(), |b| {
        b.export(Export::new(&TEXTS, "out").filter(|text| text != "private"))
            .import(Import::new(&NUMBERS, "in.*"))
    })
    .await;

    node.publish(&TEXTS, ["private".into(), "größe".into()]).await;
    let message = soon(messages.next()).await.unwrap();
    assert_eq!((&*message.payload, message.headers), ("\"größe\"".as_bytes(), None));
    client.publish("in.any", " 42\n".into()).await.unwrap();
    assert_eq!(take(&mut numbers, 1).await, [42]);

    assert_eq!(node.metric("connected"), 1);
    node.stop_cleanly().await;
    let names = [
        "export_messages_total:sent",
        "export_bytes_total",
        "import_messages_total:delivered",
        "import_bytes_total",
        "import_pending_current",
    ];
    assert_eq!(names.map(|name| node.metric(name)), [1, 9, 1, 4, 0]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_topic_shared_both_ways_has_no_loop_and_no_echo() {
    let server = Server::start().await;
    let mut nodes = Vec::new();
    for _ in 0..3 {
        let bus = new_bus();
        let numbers = listen(&bus, &NUMBERS);
        let node = Node::start(bus, server.client().await, |b| {
            b.export(Export::new(&NUMBERS, SUBJECT)).import(Import::new(&NUMBERS, "events.>"))
        });
        nodes.push((node.await, numbers));
    }
    for (first, (node, _)) in (0..).step_by(100).zip(&nodes) {
        node.publish(&NUMBERS, first..first + 100).await;
    }
    for (node, numbers) in &mut nodes {
        let mut seen = take(numbers, 300).await;
        // Stable, so it also shows that each publisher's order was kept.
        seen.sort_by_key(|number| number / 100);
        assert_eq!(seen, Vec::from_iter(0..300));
        node.flush().await;
    }
    for (node, numbers) in &mut nodes {
        node.stop_cleanly().await;
        assert_eq!(soon(numbers.recv()).await, None);
        assert_eq!([node.metric("export_messages_total"), node.imported("echo")], [100, 100]);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_export_reaches_an_import_to_another_topic_of_the_same_bridge() {
    let (server, bus) = (Server::start().await, new_bus());
    let mut numbers = listen(&bus, &NUMBERS);
    let node = Node::start(bus, server.client().await, |b| {
        b.export(Export::new(&SERIAL, SUBJECT)).import(Import::new(&NUMBERS, SUBJECT))
    })
    .await;
    node.publish(&SERIAL, [7]).await;
    assert_eq!(take(&mut numbers, 1).await, [7]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_queue_group_shares_the_work_and_shutdown_loses_none_of_it() {
    let server = Server::start().await;
    let mut workers = Vec::new();
    for _ in 0..2 {
        let bus = new_bus();
        let numbers = listen(&bus, &NUMBERS);
        let import = Import::new(&NUMBERS, SUBJECT).queue_group("workers");
        workers
            .push((Node::start(bus, server.client().await, |b| b.import(import)).await, numbers));
    }
    let sender = exporter(&server).await;
    sender.publish(&NUMBERS, 0..5000).await;
    sender.stop_cleanly().await;

    let mut all = Vec::new();
    for (worker, numbers) in workers {
        worker.stop_cleanly().await;
        let share: Vec<_> = soon(numbers.collect()).await;
        assert!(!share.is_empty());
        all.extend(share);
    }
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..5000));
}

struct Touchy;

impl Encoder<u32> for Touchy {
    fn encode(&self, number: &u32) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>> {
        match number {
            13 => Err("unlucky".into()),
            _ => Ok(vec![b'|'; *number as usize]),
        }
    }
}

impl Decoder<u32> for Touchy {
    fn decode(&self, payload: &[u8]) -> Result<u32, Box<dyn Error + Send + Sync>> {
        assert_ne!(payload, b"panic");
        match payload.iter().all(|&byte| byte == b'|') {
            true => Ok(payload.len() as u32),
            false => Err("not a tally".into()),
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn bad_messages_are_reported_and_skipped() {
    let (server, bus) = (Server::start().await, new_bus());
    let (client, mut numbers) = (server.client().await, listen(&bus, &NUMBERS));
    let (report, reports) = std::sync::mpsc::channel();
    let node = Node::start(bus, client.clone(), |b| {
        b.import(Import::with_codec(&NUMBERS, "in.*", Touchy).max_size(5))
            .on_skipped(|_| panic!("a hook's panic stops nothing"))
            .on_skipped(move |skipped| {
                let (topic, subject, size) =
                    (skipped.topic(), skipped.subject(), skipped.payload().len());
                report.send(format!("{topic} {subject} {size}: {}", skipped.error())).unwrap();
            })
    })
    .await;
    for payload in ["junk", "panic", "||||||", "|||||"] {
        client.publish("in.a", payload.into()).await.unwrap();
    }
    assert_eq!(take(&mut numbers, 1).await, [5]);
    assert_eq!(
        Vec::from_iter(reports.try_iter()),
        [
            "numbers in.a 4: not a tally",
            "numbers in.a 5: the codec panicked",
            "numbers in.a 6: the payload has 6 bytes, over the limit of 5"
        ]
    );
    assert_eq!([node.imported("invalid"), node.imported("oversized")], [2, 1]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn an_event_that_cannot_be_sent_fails_alone() {
    let server = Server::configured("max_payload: 1000").await;
    let export = Export::with_codec(&NUMBERS, SUBJECT, Touchy);
    let node = Node::start(new_bus(), server.client().await, |b| b.export(export)).await;
    let publisher = node.bus.publisher(&NUMBERS).unwrap();
    for (number, why) in [(13, "unlucky"), (1001, "limit of 1000")] {
        let mut receipt = publisher.publish_tracked(number).await.unwrap();
        assert_eq!(soon(&mut receipt).await, Err(FailureKind::Error));
        let error = receipt.error().unwrap();
        assert!(error.is_permanent() && error.to_string().contains(why), "{error}");
    }
    assert_eq!(soon(publisher.publish_tracked(1000).await.unwrap()).await, Ok(()));
    node.stop_cleanly().await;
    assert_eq!(
        ["export_messages_total:failed", "reconnects_total"].map(|name| node.metric(name)),
        [2, 0]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn with_the_server_down_the_exports_queue_decides() {
    let (mut server, bus) = (Server::start().await, new_bus());
    let mut arrived = listen(&bus, &TEXTS);
    let client = server.client().await;
    let mut messages = client.subscribe(SUBJECT).await.unwrap();
    let export = Export::new(&NUMBERS, SUBJECT).capacity(10).overflow(Overflow::DropNewest);
    let node =
        Node::start(bus, client.clone(), |b| b.export(export).import(Import::new(&TEXTS, "texts")))
            .await;

    server.kill();
    until(async || !node.bridge.is_connected()).await;
    node.publish(&NUMBERS, [0]).await;
    until(async || node.bus.snapshot().topic("numbers").unwrap().consumers[0].running_calls == 1)
        .await;
    node.publish(&NUMBERS, 1..100).await;
    assert_eq!([node.export_count(Operation::Dropped), node.metric("connected")], [89, 0]);
    let mut flush = Box::pin(node.bus.flush());
    assert!((&mut flush).now_or_never().is_none());

    server.restart();
    soon(flush).await.unwrap();
    for number in 0..=10 {
        assert_eq!(soon(messages.next()).await.unwrap().payload, number.to_string());
    }
    client.publish("texts", r#""back""#.into()).await.unwrap();
    assert_eq!(take(&mut arrived, 1).await, ["back"]);
    node.stop_cleanly().await;
    assert_eq!(
        ["export_messages_total:sent", "export_unconfirmed_total", "reconnects_total"]
            .map(|name| node.metric(name)),
        [11, 0, 1]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn messages_lost_with_a_connection_are_counted() {
    let server = Server::start().await;
    let node = exporter(&server).await;
    server.swallow();
    node.publish(&NUMBERS, 0..20).await;
    node.flush().await;
    server.cut();
    until(async || node.metric("reconnects_total") == 1 && node.bridge.is_connected()).await;
    node.publish(&NUMBERS, 0..5).await;
    until(async || node.metric("export_unconfirmed_total") >= 20).await;
    node.stop_cleanly().await;
    assert_eq!(node.metric("export_unconfirmed_total"), 20);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn shutdown_does_not_take_the_clients_word_for_the_servers() {
    let server = Server::start().await;
    let node = exporter(&server).await;
    server.swallow();
    node.publish(&NUMBERS, 0..20).await;
    node.flush().await;
    let report = soon(node.bridge.shutdown(Duration::from_millis(500))).await;
    assert_eq!((report.is_clean(), report.is_confirmed(), report.lost()), (false, false, 20));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn what_a_cancelled_shutdown_lost_is_in_the_next_report() {
    let server = Server::start().await;
    let node = exporter(&server).await;
    server.swallow();
    node.publish(&NUMBERS, 0..20).await;
    node.flush().await;

    assert!(node.bridge.shutdown(LIMIT).now_or_never().is_none());
    server.cut();
    until(async || node.metric("export_unconfirmed_total") == 20).await;
    let report = soon(node.bridge.clone().shutdown(LIMIT)).await;
    assert_eq!((report.is_clean(), report.lost()), (false, 20));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_client_with_no_echo_is_confirmed_too() {
    let server = Server::start().await;
    let client = options().no_echo().connect(server.address().to_string()).await.unwrap();
    let node = Node::start(new_bus(), client, |b| b.export(Export::new(&NUMBERS, SUBJECT))).await;
    node.publish(&NUMBERS, 0..20).await;
    node.stop_cleanly().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_closed_client_fails_events_rather_than_hold_them() {
    let mut server = Server::start().await;
    server.stream(|_| ()).await;
    let client = options().max_reconnects(1).connect(server.address().to_string()).await.unwrap();
    let node = Node::start(new_bus(), client, |b| {
        b.export(Export::new(&NUMBERS, "plain"))
            .export(Export::new(&NUMBERS, SUBJECT).jetstream(super::server::STREAM))
    })
    .await;
    server.kill();
    until(async || !node.bridge.is_connected()).await;
    node.publish(&NUMBERS, 0..3).await;
    node.flush().await;
    assert_eq!(node.metric("export_messages_total:failed"), 6);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_full_lane_makes_an_import_drop_and_count() {
    let (server, bus) = (Server::start().await, new_bus());
    let _unread = bus.consumer(&NUMBERS, "stuck").capacity(5).stream().unwrap();
    let import = Import::new(&NUMBERS, SUBJECT).capacity(10);
    let node = Node::start(bus, server.client().await, |b| b.import(import)).await;
    let sender = exporter(&server).await;
    sender.publish(&NUMBERS, 0..1000).await;
    until(async || node.metric("import_bytes_total") == 2890).await;

    let report = soon(node.bridge.shutdown(Duration::from_secs(1))).await;
    let [delivered, dropped, abandoned] =
        ["delivered", "dropped", "abandoned"].map(|outcome| node.imported(outcome));
    assert_eq!([delivered, delivered + dropped + abandoned], [5, 1000]);
    assert!((5..=20).contains(&abandoned), "{abandoned}");
    assert_eq!((report.is_clean(), report.lost()), (false, abandoned));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn what_an_import_drops_during_shutdown_is_in_the_report() {
    let (server, bus) = (Server::start().await, new_bus());
    let _unread = bus.consumer(&NUMBERS, "stuck").capacity(1).stream().unwrap();
    let import = Import::new(&NUMBERS, SUBJECT).capacity(1);
    let node = Node::start(bus, server.client().await, |b| b.import(import)).await;
    let sender = server.direct_client().await;

    // The import goes on listening while it waits for its last round trip.
    server.swallow();
    let mut shutdown = Box::pin(node.bridge.shutdown(Duration::from_secs(4)));
    assert!((&mut shutdown).now_or_never().is_none());
    for _ in 0..100 {
        sender.publish(SUBJECT, "7".into()).await.unwrap();
    }
    until(async || node.metric("import_bytes_total") == 100).await;
    server.cut();
    let report = soon(shutdown).await;
    assert_eq!([node.imported("delivered"), report.lost()], [1, 99]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_bridge_reports_what_it_lost_when_another_stopped_the_bus() {
    let (server, bus) = (Server::start().await, new_bus());
    let _unread = bus.consumer(&NUMBERS, "stuck").capacity(1).stream().unwrap();
    let client = server.client().await;
    let node = Node::start(bus, client.clone(), |b| b.import(Import::new(&NUMBERS, SUBJECT))).await;
    for _ in 0..10 {
        client.publish(SUBJECT, "7".into()).await.unwrap();
    }
    until(async || node.metric("import_bytes_total") == 10).await;
    until(async || node.bus.snapshot().topic("numbers").unwrap().published == 1).await;
    soon(node.bus.shutdown(LIMIT)).await;
    until(async || node.metric("import_pending_current") == 0).await;
    for _ in 0..2 {
        assert_eq!(soon(node.bridge.shutdown(LIMIT)).await.lost(), 9);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_drained_client_is_not_connected() {
    let server = Server::start().await;
    let client = server.client().await;
    let node = Node::start(new_bus(), client.clone(), |b| b).await;
    client.drain().await.unwrap();
    until(async || client.flush().await.is_err()).await;
    assert_eq!((node.bridge.is_connected(), node.metric("connected")), (false, 0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn each_end_needs_only_its_own_half_of_serde() {
    #[derive(Clone, serde::Serialize)]
    struct Written(u32);
    #[derive(Clone, serde::Deserialize)]
    struct Read(u32);
    const OUT: Topic<Written> = Topic::new("out");
    const IN: Topic<Read> = Topic::new("in");
    const ASKED: Topic<Request<Written, Read>> = Topic::new("asked");
    const SERVED: Topic<Request<Read, Written>> = Topic::new("served");

    let lane = Lane::concurrent("lane").topic(&OUT).topic(&IN).topic(&ASKED).topic(&SERVED);
    let (server, bus) = (Server::start().await, Bus::builder().lane(lane).build().unwrap());
    let (mut events, mut requests) = (listen(&bus, &IN), listen(&bus, &SERVED));
    let node = Node::start(bus, server.client().await, |b| {
        b.export(Export::new(&OUT, "events"))
            .import(Import::new(&IN, "events"))
            .export(Export::requests(&ASKED, "requests"))
            .import(Import::requests(&SERVED, "requests"))
    })
    .await;

    node.publish(&OUT, [Written(7)]).await;
    assert_eq!(take(&mut events, 1).await[0].0, 7);
    let asker = node.bus.publisher(&ASKED).unwrap();
    let (answer, _) = tokio::join!(asker.request(Written(8), LIMIT), async {
        let request = take(&mut requests, 1).await.remove(0);
        request.reply(Written(request.body().0 + 1))
    });
    assert_eq!(answer.unwrap().0, 9);
}
