//! A `nats-server` of the test's own, behind a relay.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use lanebus::nats::async_nats::jetstream::{self, stream};
use lanebus::nats::async_nats::{Client, ConnectOptions};
use tempfile::TempDir;

use super::relay::Relay;
use super::rig::until;

pub(super) const STREAM: &str = "EVENTS";

/// The server to test against: the one that `LANEBUS_NATS_SERVER` names, or else the installed one.
pub(crate) fn program() -> OsString {
    // Debian puts it where only root's PATH looks.
    let debians = "/usr/sbin/nats-server";
    let installed = if Path::new(debians).exists() { debians } else { "nats-server" };
    match std::env::var_os("LANEBUS_NATS_SERVER") {
        // A server runs in a directory of its own.
        Some(path) if Path::new(&path).exists() => std::path::absolute(path).unwrap().into(),
        named => named.unwrap_or(installed.into()),
    }
}

pub(crate) struct Server {
    process: Option<Process>,
    dir: TempDir,
    clients: Relay,
    /// In a cluster, where the other nodes reach this one.
    routes: Option<Relay>,
}

/// Killed when dropped.
pub(super) struct Process(pub(super) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Its faults are those of the clients' relay.
impl Deref for Server {
    type Target = Relay;

    fn deref(&self) -> &Relay {
        &self.clients
    }
}

impl Server {
    pub(super) async fn start() -> Self {
        Self::configured("").await
    }

    pub(super) async fn configured(config: &str) -> Self {
        Self::with_routes(config, None).await
    }

    pub(super) async fn with_routes(config: &str, routes: Option<Relay>) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("nats.conf"), config).unwrap();
        let mut server = Self { process: None, dir, clients: Relay::start().await, routes };
        server.restart();
        server
    }

    pub(crate) fn kill(&mut self) {
        self.routes.iter().chain([&self.clients]).for_each(|relay| relay.aim(None));
        self.process = None;
    }

    pub(super) fn erase_store(&self) {
        std::fs::remove_dir_all(self.dir.path().join("store")).unwrap();
    }

    /// Starts it on the same store.
    pub(super) fn restart(&mut self) {
        self.kill();
        let child = Command::new(program())
            .args(["-c", "nats.conf", "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", "store"])
            .current_dir(self.dir.path())
            .stderr(Stdio::piped())
            .spawn();
        let mut process = Process(child.expect("nats-server is installed"));
        let mut log =
            BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut said = Vec::new();
        while self.routes.iter().chain([&self.clients]).any(|relay| relay.target().is_none()) {
            let line = log.next().unwrap_or_else(|| panic!("nats-server did not start: {said:#?}"));
            let port = |of| line.split_once(of)?.1.parse::<SocketAddr>().ok();
            if let Some(target) = port("client connections on ") {
                self.clients.aim(Some(target));
            } else if let (Some(target), Some(routes)) =
                (port("route connections on "), &self.routes)
            {
                routes.aim(Some(target));
            }
            said.push(line);
        }
        // A test's output is shown only if it fails.
        let address = self.address();
        std::thread::spawn(move || log.for_each(|line| println!("{address} {line}")));
        self.process = Some(process);
    }

    /// Has it hand over its work, close its connections one by one, and exit.
    pub(super) fn enter_lame_duck_mode(&self) {
        self.signal("USR2");
    }

    /// Unlike a kill, this lets it save which messages it has delivered.
    pub(super) async fn stop_gracefully(&mut self) {
        self.signal("INT");
        until(async || self.has_exited()).await;
        self.kill();
    }

    fn signal(&self, name: &str) {
        let id = self.process.as_ref().unwrap().0.id();
        let signal = Command::new("sh").arg("-c").arg(format!("kill -{name} {id}")).status();
        assert!(signal.unwrap().success());
    }

    pub(super) fn has_exited(&mut self) -> bool {
        self.process.as_mut().is_none_or(|process| process.0.try_wait().unwrap().is_some())
    }

    pub(super) async fn client(&self) -> Client {
        options().connect(self.address().to_string()).await.unwrap()
    }

    /// A client that the relay's faults do not touch.
    pub(super) async fn direct_client(&self) -> Client {
        let target = self.target().unwrap();
        ConnectOptions::new().max_reconnects(1).connect(target.to_string()).await.unwrap()
    }

    /// Creates [`STREAM`], on `events.>`.
    pub(super) async fn stream(&self, adjust: impl FnOnce(&mut stream::Config)) -> stream::Stream {
        let mut config = stream::Config {
            name: STREAM.into(),
            subjects: vec!["events.>".into()],
            ..Default::default()
        };
        adjust(&mut config);
        jetstream::new(self.client().await).create_stream(config).await.unwrap()
    }
}

pub(super) fn options() -> ConnectOptions {
    ConnectOptions::new()
        .reconnect_delay_callback(|attempt| Duration::from_millis(20 * attempt.min(2) as u64))
}
