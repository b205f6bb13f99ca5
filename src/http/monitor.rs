//! The settings of the routes, and the two ways to put them to work.

use std::collections::HashSet;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::Router;
use prometheus::Registry;

use super::access::{Access, Token};
use super::error::Error;
use super::readiness::{self, Check};
use super::routes::{self, Watched};
use super::server::Server;
use crate::{Bus, RetryTicker};

/// Where [`Monitor::serve`] listens: `127.0.0.1:9464`.
pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9464);

/// A failed probe often restarts the process, so this is generous.
const DEFAULT_CALL_LIMIT: Duration = Duration::from_secs(600);
const LONGEST_REQUEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// A bus's HTTP routes, being set up. They do not keep the bus alive.
///
/// ```
/// use lanebus::{Bus, http::Monitor, prometheus::Registry};
/// use std::time::Duration;
///
/// # let (bus, token) = (Bus::builder().build()?, "5c1f0e");
/// let registry = Registry::new();
/// let server = Monitor::new(&bus)
///     .registry(&registry)
///     .call_limit(Duration::from_secs(30))
///     .token(token)
///     .serve_on("127.0.0.1:0".parse()?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
#[derive(Debug)]
pub struct Monitor {
    watched: Watched,
    bus_metrics: Registry,
    extra: Option<Router>,
    /// `None` until the user chooses.
    access: Option<Result<Access, Error>>,
    request_timeout: Duration,
}

impl Monitor {
    /// Begins setting up the routes of `bus`.
    pub fn new(bus: &Bus) -> Self {
        let bus_metrics = Registry::new();
        bus.register_metrics(&bus_metrics).expect("an empty registry has nothing to clash with");
        Self {
            watched: Watched {
                bus: bus.downgrade(),
                tickers: Vec::new(),
                registries: Vec::new(),
                call_limit: DEFAULT_CALL_LIMIT,
                checks: Vec::new(),
                #[cfg(feature = "kubernetes")]
                watches: Default::default(),
                #[cfg(feature = "certs")]
                certificates: Default::default(),
                has_readyz: false,
            },
            bus_metrics,
            extra: None,
            access: None,
            request_timeout: Duration::from_secs(10),
        }
    }

    /// Adds a registry to `/metrics`, with whatever is registered in it later. The bus's series
    /// appear once, whether or not it has them too.
    pub fn registry(mut self, registry: &Registry) -> Self {
        self.watched.registries.push(registry.clone());
        self
    }

    /// Adds a ticker to the status page and the snapshot; those that drive the bus are there anyway.
    ///
    /// The routes do not keep it running, and it leaves them when its last clone is dropped. For
    /// its metrics, see [`RetryTicker::register_metrics`].
    pub fn ticker(mut self, ticker: &RetryTicker) -> Self {
        self.watched.tickers.push(ticker.downgrade());
        self
    }

    /// Adds a check to `/readyz`, which answers 503 while any fails, and to the gauge
    /// `readiness_check_passing`. Each needs a name of its own.
    ///
    /// The route needs no token and shows the name and the error, so keep secrets out of both. The check
    /// runs at each request, and must not block.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicBool, Ordering};
    ///
    /// static HAS_POLICIES: AtomicBool = AtomicBool::new(false);
    ///
    /// # let bus = lanebus::Bus::builder().build()?;
    /// let monitor = lanebus::http::Monitor::new(&bus).readiness("policies", || {
    ///     if HAS_POLICIES.load(Ordering::Acquire) { Ok(()) } else { Err("none has arrived yet") }
    /// });
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn readiness<E: Display>(
        mut self,
        name: impl Into<String>,
        check: impl Fn() -> Result<(), E> + Send + Sync + 'static,
    ) -> Self {
        self.watched.checks.push(Check::new(name.into(), check));
        self.watched.has_readyz = true;
        self
    }

    /// Adds a watcher's watches to the status page and the snapshot. `/readyz` fails while one of them
    /// is stale or not yet synced. To wait for the lists to take effect too, add a
    /// [check](Self::readiness) that passes after a flush.
    ///
    /// The routes do not keep it running. For its metrics, see
    /// [`Watcher::register_metrics`](crate::kubernetes::Watcher::register_metrics).
    #[cfg(feature = "kubernetes")]
    pub fn watcher(mut self, watcher: &crate::kubernetes::Watcher) -> Self {
        self.watched.watches.add(watcher);
        self.watched.has_readyz = true;
        self
    }

    /// Adds a certificate to the status page and the snapshot, with its last error.
    ///
    /// The routes do not keep the refresher running, and it leaves them when it is dropped. For its
    /// metrics, see [`Refresher::register_metrics`](crate::certs::Refresher::register_metrics).
    #[cfg(feature = "certs")]
    pub fn certificate(mut self, refresher: &crate::certs::Refresher) -> Self {
        self.watched.certificates.add(refresher);
        self
    }

    /// `/healthz` fails while a consumer's call, with its retries, or a component's job has run for
    /// longer than this. The call of a consumer that is paused or
    /// [waits on a remote server](crate::ConsumerBuilder::waits_on_remote) does not count, nor does one that waits
    /// for room behind it.
    /// The default is ten minutes, and `Duration::MAX` means never.
    pub fn call_limit(mut self, limit: Duration) -> Self {
        self.watched.call_limit = limit;
        self
    }

    /// The time allowed for each stage of a request: its head, its body, working out the answer
    /// and sending it. The default is 10 s, and the most is an hour.
    pub fn request_timeout(mut self, limit: Duration) -> Self {
        self.request_timeout = limit;
        self
    }

    /// Has every route but `/healthz` and `/readyz` ask for `Authorization: Bearer` with this token.
    ///
    /// It is up to 4,096 visible ASCII characters. White space around it is ignored, so a file's
    /// contents will do.
    pub fn token(mut self, token: impl AsRef<str>) -> Self {
        self.access = Some(Token::new(token.as_ref()).map(Access::Bearer));
        self
    }

    /// Answers anyone who can connect, on any address. It has no effect if a token is set.
    pub fn without_token(mut self) -> Self {
        self.access.get_or_insert(Ok(Access::Anyone));
        self
    }

    /// Adds routes of yours, behind the same token and limits.
    ///
    /// Under [`serve`](Self::serve) they run on the server's one thread, so they must not block it.
    ///
    /// # Panics
    ///
    /// As with [`Router::merge`], a route that is defined twice is a panic, here or on starting.
    pub fn routes(mut self, routes: Router) -> Self {
        self.extra = Some(self.extra.unwrap_or_default().merge(routes));
        self
    }

    /// The routes, to merge or nest in a server of your own.
    ///
    /// That server decides the address and guards its connections. With no [`token`](Self::token),
    /// the routes answer whoever it lets in.
    ///
    /// ```
    /// use lanebus::http::{Monitor, axum::Router};
    ///
    /// # let bus = lanebus::Bus::builder().build()?;
    /// let app: Router = Router::new().nest("/debug/bus", Monitor::new(&bus).router()?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If an option cannot work.
    pub fn router<S: Clone + Send + Sync + 'static>(mut self) -> Result<Router<S>, Error> {
        let Self { request_timeout, .. } = self;
        if self.watched.call_limit.is_zero() {
            let why =
                "a `call_limit` of zero would fail `/healthz` at every call; give a longer one";
            return Err(Error::invalid_option(why));
        }
        if request_timeout.is_zero() || request_timeout > LONGEST_REQUEST_TIMEOUT {
            return Err(Error::invalid_option(format!(
                "`request_timeout` is {request_timeout:?}; give more than zero and at most an hour"
            )));
        }
        let mut names = HashSet::new();
        if let Some(check) = self.watched.checks.iter().find(|check| !names.insert(check.name())) {
            let why = format!(
                "two readiness checks are named {:?}; give each its own name",
                check.name()
            );
            return Err(Error::invalid_option(why));
        }
        readiness::register_gauges(&self.bus_metrics, self.watched.checks.clone())
            .map_err(|error| Error::invalid_option(format!("the readiness checks: {error}")))?;
        let access = self.access.unwrap_or(Ok(Access::Anyone))?;
        self.watched.registries.push(self.bus_metrics);
        Ok(routes::router(self.watched, self.extra, access, request_timeout).with_state(()))
    }

    /// [`serve_on`](Self::serve_on) the [`DEFAULT_ADDRESS`].
    pub fn serve(self) -> Result<Server, Error> {
        self.serve_on(DEFAULT_ADDRESS)
    }

    /// Listens on `address`, and answers from a thread of its own. It needs no tokio runtime, and
    /// goes on answering when handlers have blocked every thread of yours.
    ///
    /// # Errors
    ///
    /// If an option cannot work, the address cannot be had, or it is not loopback and neither
    /// [`token`](Self::token) nor [`without_token`](Self::without_token) was called.
    pub fn serve_on(mut self, address: SocketAddr) -> Result<Server, Error> {
        self.access.get_or_insert_with(|| Access::default_on(address));
        // With no check, a user's own route may have that path.
        self.watched.has_readyz |= self.extra.is_none();
        let request_timeout = self.request_timeout;
        Server::start(address, self.router()?, request_timeout)
    }
}
