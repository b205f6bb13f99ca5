//! An HTTP/1.1 server on a thread of its own.
//!
//! `axum::serve` would not do: it has no limit on a request's head or on connections.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io, thread};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::error::{Error, ErrorKind};
use crate::channel::{self, Receiver, Sender};

const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_CONNECTIONS: usize = 128;

/// A request's head, its body, working out the answer and sending it.
const STAGES: u32 = 4;

const LINGER: Duration = Duration::from_secs(1);
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

/// A running server, from [`Monitor::serve`](super::Monitor::serve). Dropping it stops it, without
/// waiting.
///
/// It outlives the bus's shutdown, so that the last counts can be scraped.
#[must_use = "the server stops when this is dropped"]
pub struct Server {
    address: SocketAddr,
    // Nothing is sent on either: closing is the signal.
    stop: Sender<()>,
    stopped: Receiver<()>,
}

impl Server {
    pub(super) fn start(
        address: SocketAddr,
        router: Router,
        request_timeout: Duration,
    ) -> Result<Self, Error> {
        let cannot_listen = |error| {
            let message = format!("cannot listen on {address}: {error}; choose another address");
            Error::new(ErrorKind::Listen, message)
        };
        let cannot_spawn =
            |error| Error::new(ErrorKind::Spawn, format!("cannot start the HTTP server: {error}"));
        let runtime = OwnRuntime::new().map_err(cannot_spawn)?;
        let listener = runtime.listen(address).map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;

        let (stop, stop_requested) = channel::bounded(0);
        let (running, stopped) = channel::bounded(0);
        let run = move || {
            runtime.get().spawn(accept(listener, router, request_timeout));
            runtime.get().block_on(stop_requested.recv());
            drop(runtime);
            drop(running);
        };
        let thread = thread::Builder::new().name("lanebus-http".into());
        thread.spawn(run).map_err(cannot_spawn)?;
        Ok(Self { address, stop, stopped })
    }

    /// The address that it listens on, with the port that was chosen if you asked for port 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Cuts off any requests in progress; when this returns, the address is free. Cancelling it
    /// gives up only the wait.
    pub async fn stop(self) {
        self.stop.close();
        self.stopped.recv().await;
    }

    /// As [`stop`](Self::stop), but blocks this thread.
    pub fn stop_blocking(self) {
        self.stop.close();
        self.stopped.recv_blocking();
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.address).finish()
    }
}

/// A runtime whose drop does not wait for blocking work. That wait would last for ever behind a
/// collector that hangs, and is a panic inside the caller's runtime.
struct OwnRuntime(Option<Runtime>);

impl OwnRuntime {
    fn new() -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().thread_name("lanebus-http").build()?;
        Ok(Self(Some(runtime)))
    }

    fn get(&self) -> &Runtime {
        self.0.as_ref().expect("taken only by the drop")
    }

    fn listen(&self, address: SocketAddr) -> io::Result<TcpListener> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let _context = self.get().enter();
        TcpListener::from_std(listener)
    }
}

impl Drop for OwnRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

async fn accept(listener: TcpListener, router: Router, request_timeout: Duration) {
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                // Most likely the process is out of file descriptors, which trying at once won't cure.
                tracing::warn!(%error, "the HTTP server cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        open.retain(|connection| !connection.is_finished());
        // The oldest gives way, so that idle connections cannot keep a probe out.
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(answer(stream, router.clone(), request_timeout)));
        // Or a burst could push out connections that have not yet had a turn.
        tokio::task::yield_now().await;
    }
}

/// Answers one request. With no keep-alive, a single deadline covers a client that stops reading.
async fn answer(mut stream: TcpStream, router: Router, request_timeout: Duration) {
    let exchange = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_header_size(MAX_HEAD_BYTES)
        .timer(TokioTimer::new())
        .header_read_timeout(request_timeout)
        .serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(router));
    match timeout(request_timeout * STAGES, exchange).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) if error.is_parse() => tracing::debug!(%error, "refused an HTTP request"),
        Ok(Err(error)) => return tracing::debug!(%error, "an HTTP connection failed"),
        Err(_) => return tracing::debug!("cut off a slow HTTP client"),
    }
    // Closing with input unread resets the connection, and the client may never see its refusal.
    _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
