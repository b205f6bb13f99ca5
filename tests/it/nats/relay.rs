//! A port in front of a server, which can lose what goes through it.
//!
//! It also holds the address while the server is down, so that no other program can take it.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::rig::soon;

pub(crate) struct Relay {
    address: SocketAddr,
    settings: watch::Sender<Settings>,
    /// Since the last cut.
    lost: watch::Sender<Vec<u8>>,
}

#[derive(Clone, Copy, Default)]
struct Settings {
    target: Option<SocketAddr>,
    swallows: bool,
    mutes: bool,
    stalls: bool,
    cuts: u32,
}

impl Relay {
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, (settings, read)) =
            (listener.local_addr().unwrap(), watch::channel(Settings::default()));
        let lost = watch::Sender::new(Vec::new());
        let losses = lost.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, read.clone(), losses.clone()));
            }
        });
        Self { address, settings, lost }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn target(&self) -> Option<SocketAddr> {
        self.settings.borrow().target
    }

    pub(super) fn aim(&self, target: Option<SocketAddr>) {
        self.settings.send_modify(|relay| relay.target = target);
    }

    /// Loses what clients send, until the next [`cut`](Self::cut).
    pub(super) fn swallow(&self) {
        self.settings.send_modify(|relay| relay.swallows = true);
    }

    /// Waits until it has lost these bytes, in either direction.
    pub(super) async fn swallowed(&self, part: &[u8]) {
        let has_part = |lost: &Vec<u8>| lost.windows(part.len()).any(|bytes| bytes == part);
        soon(self.lost.subscribe().wait_for(has_part)).await.unwrap();
    }

    /// Leaves the connections as they are, so it must come between two messages.
    pub(super) fn stop_swallowing(&self) {
        self.settings.send_modify(|relay| relay.swallows = false);
    }

    /// Loses what the server sends, until the next [`cut`](Self::cut).
    pub(super) fn mute(&self) {
        self.settings.send_modify(|relay| relay.mutes = true);
    }

    /// Holds back what the server sends, as a slow network would.
    pub(super) fn stall(&self, stalls: bool) {
        self.settings.send_modify(|relay| relay.stalls = stalls);
    }

    /// Breaks every connection.
    pub(super) fn cut(&self) {
        self.settings.send_modify(|relay| {
            *relay = Settings { target: relay.target, cuts: relay.cuts + 1, ..Settings::default() };
        });
        self.lost.send_modify(Vec::clear);
    }
}

async fn carry(
    mut client: TcpStream,
    mut settings: watch::Receiver<Settings>,
    lost: watch::Sender<Vec<u8>>,
) -> Option<()> {
    let Settings { target, cuts, .. } = *settings.borrow();
    let mut server = TcpStream::connect(target?).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (up, down) = (settings.clone(), settings.clone());
    tokio::select! {
        biased;
        _ = settings.wait_for(|relay| relay.cuts != cuts) => None,
        end = copy(from_client, to_server, up, &lost, cuts, |relay| Some(relay.swallows)) => end,
        end = copy(from_server, to_client, down, &lost, cuts, |relay| (!relay.stalls).then_some(relay.mutes)) => end,
    }
}

/// Copies until the next cut. `loses` is `None` for as long as a chunk must wait.
async fn copy(
    mut from: impl AsyncReadExt + Unpin,
    mut to: impl AsyncWriteExt + Unpin,
    mut settings: watch::Receiver<Settings>,
    lost: &watch::Sender<Vec<u8>>,
    cuts: u32,
    loses: fn(&Settings) -> Option<bool>,
) -> Option<()> {
    let mut chunk = vec![0; 1 << 16];
    loop {
        let length = from.read(&mut chunk).await.ok().filter(|&length| length > 0)?;
        let relay = *settings.wait_for(|relay| loses(relay).is_some()).await.ok()?;
        if relay.cuts != cuts {
            return None;
        }
        if loses(&relay)? {
            lost.send_modify(|lost| lost.extend(&chunk[..length]));
        } else {
            to.write_all(&chunk[..length]).await.ok()?;
        }
    }
}
