//! Requests and their answers.

use std::time::Duration;

use futures_util::StreamExt;
use lanebus::nats::{Export, Import};
use lanebus::{EventStream, HandlerError, Request, RequestError, RequestErrorKind};
use tokio::task::JoinHandle;

use super::rig::*;
use super::server::Server;

async fn caller(server: &Server) -> Node {
    Node::start(new_bus(), server.client().await, |b| {
        b.export(Export::requests(&LENGTHS, "lengths"))
    })
    .await
}

async fn responder(server: &Server) -> (Node, EventStream<Request<String, usize>>) {
    let bus = new_bus();
    let requests = listen(&bus, &LENGTHS);
    let import = Import::requests(&LENGTHS, "lengths").queue_group("rulers");
    (Node::start(bus, server.client().await, |b| b.import(import)).await, requests)
}

fn ask(node: &Node, text: &str, limit: Duration) -> JoinHandle<Result<usize, RequestError>> {
    let (publisher, text) = (node.bus.publisher(&LENGTHS).unwrap(), text.to_owned());
    tokio::spawn(async move { soon(publisher.request(text, limit)).await })
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn requests_cross_together_with_their_time_limits() {
    let server = Server::start().await;
    let (near, (_far, mut requests)) = (caller(&server).await, responder(&server).await);
    let answers = [ask(&near, "a", LIMIT), ask(&near, "abc", Duration::MAX)];
    for request in take(&mut requests, 2).await.into_iter().rev() {
        let length = request.body().len();
        let limit = if length == 1 { LIMIT } else { Duration::from_secs(600) };
        assert!((limit / 2..=limit).contains(&request.time_left()));
        request.reply(length);
    }
    for (answer, length) in answers.into_iter().zip([1, 3]) {
        assert_eq!(answer.await.unwrap().unwrap(), length);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn errors_cross_as_text_and_stay_permanent_or_not() {
    let server = Server::start().await;
    let (near, (_far, mut requests)) = (caller(&server).await, responder(&server).await);
    for (error, text, permanent) in [
        (HandlerError::permanent("zu groß"), "zu groß".into(), true),
        (HandlerError::permanent(""), String::new(), true),
        ("busy\r\nLanebus-Permanent: true".into(), "busy  Lanebus-Permanent: true".into(), false),
        ("€".repeat(1000).into(), "€".repeat(341), false),
    ] {
        let answer = ask(&near, "a", LIMIT);
        soon(requests.recv()).await.unwrap().fail(error);
        let error = answer.await.unwrap().unwrap_err().into_handler_error();
        assert_eq!((error.to_string(), error.is_permanent()), (text, permanent));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_request_that_nobody_answers_fails_and_may_be_retried() {
    let server = Server::start().await;
    let near = caller(&server).await;
    let fails_with = |error: RequestError, why| {
        let error = error.into_handler_error();
        assert!(!error.is_permanent() && error.to_string().contains(why), "{error}");
    };
    fails_with(ask(&near, "a", LIMIT).await.unwrap().unwrap_err(), "nothing answers on subject");

    let (_far, mut requests) = responder(&server).await;
    let answer = ask(&near, "a", LIMIT);
    drop(soon(requests.recv()).await);
    fails_with(answer.await.unwrap().unwrap_err(), "no consumer replied");

    server.swallow();
    let error = ask(&near, "a", Duration::from_millis(50)).await.unwrap().unwrap_err();
    assert_eq!(error.kind(), RequestErrorKind::TimedOut);
    near.flush().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn the_lack_of_a_remote_responder_does_not_beat_a_local_one() {
    let server = Server::start().await;
    let near = caller(&server).await;
    let mut requests = listen(&near.bus, &LENGTHS);
    let answer = ask(&near, "a", LIMIT);
    until(async || near.metric("export_messages_total:failed") == 1).await;
    soon(requests.recv()).await.unwrap().reply(1);
    assert_eq!(answer.await.unwrap().unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn any_client_can_ask_and_is_told_what_it_got_wrong() {
    let server = Server::start().await;
    let (client, (far, mut requests)) = (server.client().await, responder(&server).await);
    client.publish("lengths", r#""no way back""#.into()).await.unwrap();
    let refusal = client.request("lengths", "4".into()).await.unwrap().headers.unwrap();
    assert_eq!(
        ["Nats-Service-Error", "Nats-Service-Error-Code"]
            .map(|name| refusal.get(name).unwrap().as_str()),
        ["cannot read the request: expected a string at line 1 column 1", "400"]
    );
    let answering = async { soon(requests.recv()).await.unwrap().reply(4) };
    let (reply, _) = tokio::join!(client.request("lengths", r#""four""#.into()), answering);
    assert_eq!(reply.unwrap().payload, "4");
    far.stop_cleanly().await;
    assert_eq!([far.imported("invalid"), far.imported("delivered")], [2, 1]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_request_in_hand_is_answered_during_shutdown() {
    let (server, bus) = (Server::start().await, new_bus());
    let closing = futures_util::FutureExt::shared(bus.closing());
    let handler = move |request: Request<String, usize>| {
        let closing = closing.clone();
        async move {
            closing.await;
            request.reply(1);
            Ok(())
        }
    };
    bus.consumer(&LENGTHS, "late").handle_async(handler).unwrap();
    let far = Node::start(bus, server.client().await, |b| {
        b.import(Import::requests(&LENGTHS, "lengths"))
    })
    .await;
    let near = caller(&server).await;
    let answer = ask(&near, "a", LIMIT);
    until(async || far.metric("import_pending_current") == 1).await;
    far.stop_cleanly().await;
    assert_eq!(answer.await.unwrap().unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn no_answer_is_sent_to_a_malformed_subject() {
    let server = Server::start().await;
    let (client, (far, _requests)) = (server.client().await, responder(&server).await);
    let mut answers = client.subscribe("back.>").await.unwrap();
    for reply in ["back.*", "back.>", "back.here"] {
        client.publish_with_reply("lengths", reply, "4".into()).await.unwrap();
    }
    assert_eq!(soon(answers.next()).await.unwrap().subject.as_str(), "back.here");
    assert_eq!(far.imported("invalid"), 3);
}
