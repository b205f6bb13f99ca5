//! A port that outlasts the server's restarts, and can fail as a network does.

use std::future::pending;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Network {
    Up,
    /// Connections are closed.
    Down,
    /// Connections stay open, and nothing ever passes on them again.
    Silent,
}

pub(super) struct Relay {
    address: SocketAddr,
    target: watch::Sender<Option<SocketAddr>>,
    network: watch::Sender<Network>,
}

impl Relay {
    pub(super) fn start(runtime: &Runtime) -> Self {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let ((target, targets), (network, networks)) =
            (watch::channel(None), watch::channel(Network::Up));
        runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, *targets.borrow(), networks.clone()));
            }
        });
        Self { address, target, network }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn lead_to(&self, target: Option<SocketAddr>) {
        self.target.send_replace(target);
    }

    pub(super) fn set(&self, network: Network) {
        self.network.send_replace(network);
    }
}

async fn carry(
    mut client: TcpStream,
    target: Option<SocketAddr>,
    mut network: watch::Receiver<Network>,
) {
    let copy = async {
        let mut server = TcpStream::connect(target?).await.ok()?;
        server.set_nodelay(true).and(client.set_nodelay(true)).ok()?;
        tokio::io::copy_bidirectional(&mut client, &mut server).await.ok()
    };
    let is_silent = tokio::select! {
        biased;
        fault = network.wait_for(|it| *it != Network::Up) => fault.is_ok_and(|it| *it == Network::Silent),
        _ = copy => false,
    };
    if is_silent {
        pending::<()>().await;
    }
}
