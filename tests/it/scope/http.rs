//! The endpoint, on a real server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use lanebus::http::scope_router;
use lanebus::scope::Inventory;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::{cases, fjord};

const ROUTE: &str = "/v1/computeeffectiveaccessscope";
const NO_RULES: &str = r#"{"simpleRules": {}}"#;
const BODY_LIMIT: usize = 2 << 20;

async fn serve(inventory: impl Fn() -> Option<Inventory> + Send + Sync + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, scope_router(inventory)).into_future());
    address
}

/// Sends `rest`, the last header and the body, and gives the status and the JSON of the answer.
async fn exchange(server: SocketAddr, query: &str, rest: &str) -> (u16, Value) {
    let mut stream = TcpStream::connect(server).await.unwrap();
    let request =
        format!("POST {ROUTE}{query} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n{rest}");
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("content-type: application/json"), "{head}");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), serde_json::from_str(body).unwrap())
}

async fn send(server: SocketAddr, query: &str, rest: &str) -> (u16, Value) {
    timeout(Duration::from_secs(20), exchange(server, query, rest)).await.expect("no answer")
}

async fn post(server: SocketAddr, query: &str, body: &str) -> (u16, Value) {
    send(server, query, &format!("content-length: {}\r\n\r\n{body}", body.len())).await
}

fn refusal(message: &str) -> (u16, Value) {
    (400, json!({"code": 3, "message": message, "details": []}))
}

#[tokio::test]
async fn answers_agree_with_stackrox() {
    let current = Arc::new(Mutex::new(None));
    let served = Arc::clone(&current);
    let server = serve(move || served.lock().clone()).await;
    for case in cases::load("http.jsonl").into_iter().chain(cases::load("compute.jsonl")) {
        *current.lock() = Some(case.inventory);
        let query = case.detail.map(|detail| format!("?detail={detail}")).unwrap_or_default();
        let body = case.request.map(|request| request.to_string()).unwrap_or_default();
        let answer = post(server, &query, &body).await;
        let expected = match case.response {
            Some(response) => (200, response),
            None => refusal(answer.1["message"].as_str().expect(&case.name)),
        };
        assert_eq!(answer, expected, "{}", case.name);
        assert!(case.http_status.is_none_or(|status| status == answer.0), "{}", case.name);
    }
}

#[tokio::test]
async fn a_refusal_names_its_cause() {
    let server = serve(|| Some(Inventory::new())).await;
    assert_eq!(
        post(server, "", r#"{"simpleRules": {"includedNamespaces": [{"clusterId": "c"}]}}"#).await,
        refusal("invalid rules: includedNamespaces[0].namespaceName: is required")
    );
    assert_eq!(
        post(server, "?other=1&detail=%3Cb%3E", NO_RULES).await,
        refusal(r#"detail must be MINIMAL, STANDARD or HIGH, not "<b>""#)
    );
    assert_eq!(
        post(server, "?detail=HIGH&detail=1", NO_RULES).await,
        refusal("detail is given twice")
    );
}

#[tokio::test]
async fn the_body_may_reach_the_limit_and_not_pass_it() {
    let server = serve(|| Some(Inventory::new())).await;
    let largest = NO_RULES.to_owned() + &" ".repeat(BODY_LIMIT - NO_RULES.len());
    assert_eq!(post(server, "", &largest).await, (200, json!({"clusters": []})));

    let too_large = refusal("the body is over 2097152 bytes");
    let announced = format!("content-length: {}\r\n\r\n", BODY_LIMIT + 1);
    assert_eq!(send(server, "", &announced).await, too_large);
    let chunked = format!("transfer-encoding: chunked\r\n\r\n{:x}\r\n{largest} ", BODY_LIMIT + 1);
    assert_eq!(send(server, "", &chunked).await, too_large);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_never_ends_is_cut_off() {
    let server = serve(|| Some(Inventory::new())).await;
    // Paused time runs ahead of the sockets, so the deadline for a hang is on the real clock.
    let (_alive, watchdog) = std::sync::mpsc::channel::<()>();
    let (expire, expired) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || expire.send(watchdog.recv_timeout(Duration::from_secs(20))));
    tokio::select! {
        answer = exchange(server, "", "content-length: 10\r\n\r\n{") => {
            assert_eq!(answer, refusal("the body took over 30s"));
        }
        _ = expired => panic!("no answer"),
    }
}

#[tokio::test]
async fn no_inventory_yet_is_not_an_empty_answer() {
    let (status, body) = post(serve(|| None).await, "", NO_RULES).await;
    assert_eq!((status, &body["code"]), (503, &json!(14)));
}

#[tokio::test]
async fn requests_are_computed_off_the_async_workers() {
    let worker = std::thread::current().id();
    let server = serve(move || {
        (std::thread::current().id() != worker).then(|| Inventory::from_parts([fjord()], []))
    });
    assert_eq!(post(server.await, "", NO_RULES).await.1["clusters"][0]["name"], "fjord");
}
