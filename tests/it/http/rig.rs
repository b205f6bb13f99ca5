//! What the HTTP tests share.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use lanebus::channel::{self, Receiver, Sender};
use lanebus::http::{Monitor, Server};
use lanebus::snapshot::{ConsumerSnapshot, TopicSnapshot};
use lanebus::{Bus, HandlerError, Lane, Topic};
use serde_json::Value;

/// Only a hang takes this long.
pub(super) const PATIENCE: Duration = Duration::from_secs(90);

/// The period of a job that is to run at once.
pub(super) const SOON: Duration = Duration::from_millis(1);

pub(super) const TOKEN: &str = "9f2c-open-sesame";

/// Markup, and what Prometheus's text format and Mermaid would take for syntax.
pub(super) const ODD_NAME: &str = "<b>\"x\"</b> \\n &lt; }] <img src=x onerror=alert(1)>\n|";

pub(super) const JOBS: Topic<u32> = Topic::new("jobs");

pub(super) fn one_lane_bus() -> Bus {
    let lane = Lane::blocking("main").capacity(2).topic(&JOBS);
    Bus::builder().lane(lane).build().unwrap()
}

pub(super) fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub(super) fn serve(monitor: Monitor) -> Server {
    monitor.serve_on(any_port()).unwrap()
}

pub(super) fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub(super) fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

/// Polls, for states that nothing announces: a snapshot's, or another program's.
#[track_caller]
pub(super) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub(super) fn await_topic(bus: &Bus, topic: &str, holds: impl Fn(&TopicSnapshot) -> bool) {
    eventually(&format!("{topic} is as expected"), || holds(bus.snapshot().topic(topic).unwrap()));
}

#[track_caller]
pub(super) fn await_call(bus: &Bus, topic: &str, consumer: &str) {
    let is_running = |consumer: &ConsumerSnapshot| consumer.running_calls > 0;
    await_topic(bus, topic, |topic| topic.consumer(consumer).is_some_and(is_running));
}

/// Publishes an event from another thread, and leaves that waiting.
pub(super) fn leave_waiting(bus: &Bus, topic: &Topic<u32>, event: u32) {
    let publisher = bus.publisher(topic).unwrap();
    thread::spawn(move || publisher.publish_blocking(event));
    await_topic(bus, topic.name(), |topic| topic.waiting_publishers > 0);
}

/// Publishes from another thread until a publisher has to wait, and leaves that one waiting.
pub(super) fn flood(bus: &Bus, topic: &Topic<u32>) {
    let publisher = bus.publisher(topic).unwrap();
    thread::spawn(move || (0..100).try_for_each(|event| publisher.publish_blocking(event)));
    await_topic(bus, topic.name(), |topic| topic.waiting_publishers > 0);
}

/// A component's method that does nothing.
pub(super) async fn ignore<S>(_: &mut S, _: &u32) -> Result<(), HandlerError> {
    Ok(())
}

/// A component's job that lasts until the gate that it holds is dropped.
pub(super) async fn stall(gate: &mut Receiver<()>) -> Result<(), HandlerError> {
    _ = gate.recv().await;
    Ok(())
}

/// The same, for an event.
pub(super) async fn stall_on(gate: &mut Receiver<()>, _: &u32) -> Result<(), HandlerError> {
    stall(gate).await
}

#[track_caller]
pub(super) fn await_job(bus: &Bus, component: &str) {
    eventually(&format!("{component} runs a job"), || {
        bus.snapshot().component(component).unwrap().job_running_for.is_some()
    });
}

/// Leaves a cancelled consumer of `topic` in a call, until `gate` is dropped.
pub(super) fn cancel_during_a_call(bus: &Bus, topic: &Topic<u32>, gate: &Gate) {
    let consumer = bus.consumer(topic, "gone").handle(gate.handler()).unwrap();
    bus.publisher(topic).unwrap().publish_blocking(0).unwrap();
    await_call(bus, topic.name(), "gone");
    thread::spawn(move || consumer.cancel_blocking());
    await_topic(bus, topic.name(), |topic| topic.consumer("gone").is_none());
}

/// Holds up whoever waits at it, until it is dropped.
pub(super) struct Gate {
    _shut: Sender<()>,
    opened: Receiver<()>,
}

impl Gate {
    pub(super) fn new() -> Self {
        let (_shut, opened) = channel::bounded(0);
        Self { _shut, opened }
    }

    /// As a component's state, for [`stall`].
    pub(super) fn state(&self) -> Receiver<()> {
        self.opened.clone()
    }

    pub(super) fn waiter(&self) -> impl Fn() + Clone + Send + Sync + use<> {
        let opened = self.opened.clone();
        move || _ = opened.recv_blocking()
    }

    pub(super) fn handler<T>(&self) -> impl Fn(&T) -> Result<(), HandlerError> + Send + use<T> {
        let wait = self.waiter();
        move |_| {
            wait();
            Ok(())
        }
    }
}

#[derive(Debug)]
pub(super) struct Answer {
    pub(super) status: u16,
    /// In lower case.
    pub(super) head: String,
    pub(super) body: String,
}

impl Answer {
    pub(super) fn read_from(mut stream: TcpStream) -> Self {
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("an HTTP response");
        Self {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.to_lowercase(),
            body: body.to_owned(),
        }
    }

    pub(super) fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }
}

/// Sends exactly these bytes, as no HTTP client would for the requests that matter here.
pub(super) fn begin(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

pub(super) fn send(server: &Server, request: &str) -> Answer {
    Answer::read_from(begin(server.local_addr(), request))
}

pub(super) fn get(server: &Server, path: &str) -> Answer {
    get_with(server, path, "Host: localhost")
}

pub(super) fn get_with(server: &Server, path: &str, header: &str) -> Answer {
    send(server, &format!("GET {path} HTTP/1.1\r\n{header}\r\n\r\n"))
}

/// For the programs that the tests start.
pub(super) fn client() -> ureq::Agent {
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
    config.timeout_global(Some(PATIENCE)).build().into()
}

/// A server in another process, which is killed when this is dropped.
pub(super) struct Program {
    child: Child,
    pub(super) url: String,
}

impl Program {
    /// Starts it, and waits for it to print `before_port` and then its port on loopback.
    pub(super) fn start(mut command: Command, before_port: &'static str) -> Self {
        let (output, input) = std::io::pipe().unwrap();
        let child = command.stdout(input.try_clone().unwrap()).stderr(input).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let mut program = Self { child, url: String::new() };
        drop(command);

        let (lines, printed) = mpsc::channel();
        // Reads to the end, so that the program never blocks on a full pipe.
        thread::spawn(move || {
            for line in BufReader::new(output).lines().map_while(Result::ok) {
                _ = lines.send(line);
            }
        });
        let mut log = String::new();
        while let Ok(line) = printed.recv_timeout(PATIENCE) {
            if let Some((_, rest)) = line.split_once(before_port) {
                let port: String = rest.chars().take_while(char::is_ascii_digit).collect();
                program.url = format!("http://127.0.0.1:{port}");
                return program;
            }
            log += &(line + "\n");
        }
        panic!("it never said where it listens:\n{log}");
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
