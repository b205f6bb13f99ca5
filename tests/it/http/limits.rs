//! Requests that are slow, oversized or too many.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use lanebus::channel::{self, Sender};
use lanebus::http::axum::body::{Body, Bytes};
use lanebus::http::axum::{Router, routing};
use lanebus::http::{Monitor, Server};
use lanebus::prometheus::{PullingGauge, Registry};

use super::rig::*;

const MAX_BODY_BYTES: usize = 4 << 20;

/// Short, since these tests wait it out.
const BRIEF: Duration = Duration::from_secs(1);
/// Longer than [`PATIENCE`], so that no timeout can pass a test that is about something else.
const AMPLE: Duration = Duration::from_secs(3600);

fn server(request_timeout: Duration) -> Server {
    let measure = |body: Body| async {
        let body = lanebus::http::axum::body::to_bytes(body, usize::MAX).await;
        body.unwrap().len().to_string()
    };
    let routes = Router::new().route("/length", routing::post(measure));
    serve(Monitor::new(&one_lane_bus()).request_timeout(request_timeout).routes(routes))
}

#[track_caller]
fn assert_cut_off(mut stream: TcpStream) {
    match stream.read(&mut [0]) {
        Ok(length) => assert_eq!(length, 0, "it answered"),
        Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset),
    }
}

#[test]
fn a_head_that_never_comes_or_never_ends_is_cut_off() {
    let server = server(BRIEF);
    assert_cut_off(begin(server.local_addr(), ""));

    let mut trickle = begin(server.local_addr(), "GET /metrics HTTP/1.1\r\nX-Slow: ");
    eventually("a trickle is cut off", || trickle.write_all(b"x").is_err());
}

#[test]
fn a_body_that_stalls_gets_408() {
    let answer = send(&server(BRIEF), "POST /length HTTP/1.1\r\nContent-Length: 9\r\n\r\nhalf");
    assert_eq!(answer.status, 408);
    assert_eq!(answer.body, "the request's body took over 1s\n");
}

#[test]
fn an_oversized_head_gets_431_and_nonsense_400() {
    let server = server(AMPLE);
    let padded = |bytes| get_with(&server, "/metrics", &format!("Cookie: {}", "x".repeat(bytes)));
    assert_eq!(padded(31 << 10).status, 200);
    assert_eq!(padded(33 << 10).status, 431);
    assert_eq!(send(&server, "\u{16}\u{3}\u{1} not HTTP\r\n\r\n").status, 400);
}

#[test]
fn an_oversized_body_gets_413_whether_or_not_its_length_is_declared() {
    let server = server(AMPLE);
    let post = |rest: String| send(&server, &format!("POST /length HTTP/1.1\r\n{rest}"));
    let chunked = |bytes| {
        let chunk = "x".repeat(bytes);
        post(format!("Transfer-Encoding: chunked\r\n\r\n{bytes:x}\r\n{chunk}\r\n0\r\n\r\n"))
    };
    assert_eq!(chunked(MAX_BODY_BYTES).body, MAX_BODY_BYTES.to_string());
    assert_eq!(chunked(MAX_BODY_BYTES + 1).status, 413);
    let promised = post(format!("Content-Length: {}\r\n\r\n", MAX_BODY_BYTES + 1));
    assert_eq!(promised.status, 413);
}

#[test]
fn a_stranger_is_refused_before_the_body_is_waited_for() {
    let server = serve(Monitor::new(&one_lane_bus()).token(TOKEN).request_timeout(AMPLE));
    let answer = send(&server, "GET /metrics HTTP/1.1\r\nContent-Length: 9\r\n\r\n");
    assert_eq!(answer.status, 401);
}

#[test]
fn a_client_that_stops_reading_is_cut_off() {
    /// More than the sockets' buffers hold. Its channel closes when the server lets go of it.
    struct Large(Vec<u8>, Sender<()>);
    impl AsRef<[u8]> for Large {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    impl Drop for Large {
        fn drop(&mut self) {
            self.1.close();
        }
    }

    let (held, released) = channel::bounded(0);
    let large =
        move || std::future::ready(Bytes::from_owner(Large(vec![0; 256 << 20], held.clone())));
    let routes = Router::new().route("/large", routing::get(large));
    let server = serve(Monitor::new(&one_lane_bus()).request_timeout(BRIEF).routes(routes));

    let _not_reading = begin(server.local_addr(), "GET /large HTTP/1.1\r\n\r\n");
    assert!(released.recv_blocking_timeout(PATIENCE).unwrap_err().is_closed());
}

#[test]
fn idle_connections_give_way_to_new_ones() {
    let bus = one_lane_bus();
    let server = serve(Monitor::new(&bus).request_timeout(AMPLE));
    let mut idle: Vec<_> = (0..128).map(|_| begin(server.local_addr(), "")).collect();
    assert_eq!(get(&server, "/healthz").status, 200);
    assert_cut_off(idle.remove(0));

    idle[0].write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(Answer::read_from(idle.remove(0)).status, 200);
}

#[test]
fn a_collector_that_hangs_costs_four_threads_and_only_the_scrapes() {
    let (bus, gate, registry) = (one_lane_bus(), Gate::new(), Registry::new());
    let (entered, entries) = channel::unbounded();
    let wait = gate.waiter();
    let hang = move || {
        _ = entered.try_send(());
        wait();
        0.0
    };
    let gauge = PullingGauge::new("hangs", "Never returns.", Box::new(hang)).unwrap();
    registry.register(Box::new(gauge)).unwrap();
    let server = serve(Monitor::new(&bus).registry(&registry).request_timeout(BRIEF));

    let scrape = |_| begin(server.local_addr(), "GET /metrics HTTP/1.1\r\n\r\n");
    for stream in Vec::from_iter((0..8).map(scrape)) {
        assert_eq!(Answer::read_from(stream).body, "the answer took over 1s\n");
    }
    eventually("four scrapes hang", || entries.len() >= 4);
    assert_eq!(get(&server, "/healthz").status, 200);
    assert_eq!(get(&server, "/snapshot.json").status, 200);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, server.stop()).await }).unwrap();
    assert_eq!(entries.len(), 4);
}
