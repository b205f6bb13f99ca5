//! A `nats-server` of the test's own, behind a relay that can lose what clients send.
//!
//! The relay also holds the port while the server is down, so that no other program can take it.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use lanebus::nats::async_nats::jetstream::{self, stream};
use lanebus::nats::async_nats::{Client, ConnectOptions};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub(super) const STREAM: &str = "EVENTS";

pub(super) struct Server {
    pub(super) address: SocketAddr,
    process: Option<Process>,
    dir: TempDir,
    relay: watch::Sender<Relay>,
}

#[derive(Clone, Copy, Default)]
struct Relay {
    target: Option<SocketAddr>,
    swallows: bool,
    mutes: bool,
    stalls: bool,
    cuts: u32,
}

/// Killed when dropped.
pub(super) struct Process(pub(super) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Server {
    pub(super) async fn start() -> Self {
        Self::configured("").await
    }

    pub(super) async fn configured(config: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("nats.conf"), config).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (relay, settings) = watch::channel(Relay::default());
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, settings.clone()));
            }
        });
        let mut server = Self { address, process: None, dir, relay };
        server.restart();
        server
    }

    pub(super) fn kill(&mut self) {
        self.relay.send_modify(|relay| relay.target = None);
        self.process = None;
    }

    /// Starts it on the same store.
    pub(super) fn restart(&mut self) {
        self.kill();
        let spawn = |program| {
            Command::new(program)
                .args(["-c", "nats.conf", "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", "store"])
                .current_dir(self.dir.path())
                .stderr(Stdio::piped())
                .spawn()
        };
        let child = spawn("nats-server").or_else(|_| spawn("/usr/sbin/nats-server"));
        let mut process = Process(child.expect("nats-server is installed"));
        let mut log =
            BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let target = log.find_map(|line| line.split_once("client connections on ")?.1.parse().ok());
        assert!(target.is_some(), "nats-server did not start");
        std::thread::spawn(move || log.count());
        self.relay.send_modify(|relay| relay.target = target);
        self.process = Some(process);
    }

    /// Loses what clients send, until the next [`cut`](Self::cut).
    pub(super) fn swallow(&self) {
        self.relay.send_modify(|relay| relay.swallows = true);
    }

    /// Loses what the server sends, until the next [`cut`](Self::cut).
    pub(super) fn mute(&self) {
        self.relay.send_modify(|relay| relay.mutes = true);
    }

    /// Holds back what the server sends, as a slow network would.
    pub(super) fn stall(&self, stalls: bool) {
        self.relay.send_modify(|relay| relay.stalls = stalls);
    }

    /// Breaks every connection.
    pub(super) fn cut(&self) {
        self.relay.send_modify(|relay| {
            *relay = Relay { target: relay.target, cuts: relay.cuts + 1, ..Relay::default() };
        });
    }

    pub(super) async fn client(&self) -> Client {
        options().connect(self.address.to_string()).await.unwrap()
    }

    /// A client that the relay's faults do not touch.
    pub(super) async fn direct_client(&self) -> Client {
        let target = self.relay.borrow().target.unwrap();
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

async fn carry(mut client: TcpStream, mut settings: watch::Receiver<Relay>) -> Option<()> {
    let Relay { target, cuts, .. } = *settings.borrow();
    let mut server = TcpStream::connect(target?).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (up, down) = (settings.clone(), settings.clone());
    tokio::select! {
        biased;
        _ = settings.wait_for(|relay| relay.cuts != cuts) => None,
        end = copy(from_client, to_server, up, cuts, |relay| Some(relay.swallows)) => end,
        end = copy(from_server, to_client, down, cuts, |relay| (!relay.stalls).then_some(relay.mutes)) => end,
    }
}

/// Copies until the next cut. `loses` is `None` for as long as a chunk must wait.
async fn copy(
    mut from: impl AsyncReadExt + Unpin,
    mut to: impl AsyncWriteExt + Unpin,
    mut settings: watch::Receiver<Relay>,
    cuts: u32,
    loses: fn(&Relay) -> Option<bool>,
) -> Option<()> {
    let mut chunk = vec![0; 1 << 16];
    loop {
        let length = from.read(&mut chunk).await.ok().filter(|&length| length > 0)?;
        let relay = *settings.wait_for(|relay| loses(relay).is_some()).await.ok()?;
        if relay.cuts != cuts {
            return None;
        }
        if !loses(&relay)? {
            to.write_all(&chunk[..length]).await.ok()?;
        }
    }
}
