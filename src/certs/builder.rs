//! A refresher's settings.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::pki_types::CertificateDer;

use super::bus::Driver;
use super::certificate::read_certificates;
use super::clock::Clock;
use super::error::Error;
use super::issuer::{DynIssuer, Issuer};
use super::keeper::Settings;
use super::local_ca::{LocalCa, check_lifetime};
use super::names::Names;
use super::order::Order;
use super::refresher::Refresher;
use super::schedule::Window;
use super::state::State;
use super::store::{DynStore, MemoryStore, Store};
use crate::{Backoff, Bus};

const CHECK_INTERVALS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(60);
const FOLLOWER_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5 * 60);

/// Settings for a [`Refresher`]. [`start`](Self::start) reports any that cannot work.
#[must_use]
pub struct RefresherBuilder {
    name: String,
    /// `None` for a follower.
    names: Option<Result<Names, Error>>,
    issuing: Issuing,
    store: Box<dyn DynStore>,
    check_interval: Duration,
    timeout: Duration,
    backoff: Option<Backoff>,
    clock: Clock,
    paused: bool,
}

/// The settings that a follower has no use for.
#[derive(Default)]
struct Issuing {
    issuer: Option<Box<dyn DynIssuer>>,
    lifetime: Option<Duration>,
    window: Option<Result<Window, Error>>,
    pinned_cas: Option<Result<Vec<CertificateDer<'static>>, Error>>,
}

impl Refresher {
    /// Starts a refresher for a certificate with these DNS names, IP addresses and URIs.
    ///
    /// `name` tells it from others in topics, metrics and logs, and must have been given to
    /// [`lane`](super::lane).
    pub fn builder(
        name: impl Into<String>,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> RefresherBuilder {
        RefresherBuilder::new(name.into(), Some(Names::parse(names)))
    }

    /// Starts a refresher that never issues or writes, and uses what something else puts in `store`.
    ///
    /// It takes any certificate that matches its key and is in date.
    pub fn follower(name: impl Into<String>, store: impl Store) -> RefresherBuilder {
        RefresherBuilder::new(name.into(), None)
            .store(store)
            .check_interval(FOLLOWER_CHECK_INTERVAL)
    }
}

impl RefresherBuilder {
    fn new(name: String, names: Option<Result<Names, Error>>) -> Self {
        Self {
            name,
            names,
            issuing: Issuing::default(),
            store: Box::new(MemoryStore::new()),
            check_interval: *CHECK_INTERVALS.end(),
            timeout: DEFAULT_TIMEOUT,
            backoff: None,
            clock: Clock::system(),
            paused: false,
        }
    }

    /// Who signs. Default: a [`LocalCa`] of its own for these names, new at each start.
    pub fn issuer(mut self, issuer: impl Issuer) -> Self {
        self.issuing.issuer = Some(Box::new(issuer));
        self
    }

    /// Where the certificate is kept. Default: a [`MemoryStore`].
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = Box::new(store);
        self
    }

    /// The lifetime to ask for, 2 s or more. Default: the issuer's choice.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.issuing.lifetime = Some(lifetime);
        self
    }

    /// The fractions of the issued lifetime between which renewal falls. Default: `0.4..=0.5`.
    pub fn renewal_window(mut self, fractions: RangeInclusive<f64>) -> Self {
        self.issuing.window = Some(Window::new(fractions));
        self
    }

    /// Accepts a certificate only if each CA in its bundle is one of these, so that an issuer can
    /// neither sign with another CA nor have one trusted.
    ///
    /// Before a generated CA [rolls over](super::CaRollover), pin its new root too.
    ///
    /// Default: whoever answers as the issuer is trusted.
    pub fn pin_cas(mut self, pem: impl AsRef<[u8]>) -> Self {
        let cas = match read_certificates(pem.as_ref()) {
            Ok(cas) if cas.is_empty() => Err(Error::invalid_option("no certificate found")),
            cas => cas.map_err(Error::invalid_option),
        };
        self.issuing.pinned_cas = Some(cas.map_err(|error| error.at("pinned CAs")));
        self
    }

    /// The longest time between looks at the store and the wall clock, from 1 s to 1 min.
    ///
    /// Default: 1 min, or 5 s for a follower.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.check_interval = interval;
        self
    }

    /// The time allowed for one attempt, store and issuer together. Default: 5 min.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// The waits after failed attempts. A jump of the wall clock ends one, as does a good
    /// certificate in the store.
    ///
    /// Default: 5 s, factor 3, 10% jitter, cap 10 min. A follower's is its check interval, and
    /// with another it leaves its store alone between attempts.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = Some(backoff);
        self
    }

    /// Starts as if [paused](Refresher::pause), for a program that starts offline.
    pub fn paused(mut self) -> Self {
        self.paused = true;
        self
    }

    /// Replaces the wall clock, for tests. TLS handshakes still use rustls's clock.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Clock::new(now);
        self
    }

    /// Starts the first check at once. [`Refresher::ready`] waits for a certificate.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, the name was not given to [`lane`](super::lane) or is in use, the
    /// bus is shut down, or there is no tokio runtime.
    pub fn start(self, bus: &Bus) -> Result<Refresher, Error> {
        let place = format!("certificate {:?}", self.name);
        self.start_unlabelled(bus).map_err(|error| error.at(place))
    }

    fn start_unlabelled(self, bus: &Bus) -> Result<Refresher, Error> {
        let Self { check_interval, timeout, clock, store, .. } = self;
        if !CHECK_INTERVALS.contains(&check_interval) {
            return Err(Error::invalid_option(format!(
                "a check interval of {check_interval:?} is outside {CHECK_INTERVALS:?}"
            )));
        }
        if timeout.is_zero() {
            return Err(Error::invalid_option("a timeout of zero would fail every attempt"));
        }
        let (order, default_backoff) = match self.names {
            Some(names) => (
                Some(Arc::new(self.issuing.into_order(names?, &clock)?)),
                Backoff::exponential(Duration::from_secs(5))
                    .factor(3.0)
                    .jitter(0.1)
                    .cap(Duration::from_secs(600)),
            ),
            None => {
                self.issuing.refuse_for_follower()?;
                (None, Backoff::exponential(check_interval).cap(check_interval))
            }
        };
        let state = Arc::new(State::new(&self.name, self.paused));
        let settings = Settings { store, order, clock, check_interval, timeout };
        let driver = Driver::start(bus, &state, settings, self.backoff.unwrap_or(default_backoff))?;
        Ok(Refresher::new(state, driver))
    }
}

impl Issuing {
    fn into_order(self, names: Names, clock: &Clock) -> Result<Order, Error> {
        self.lifetime.map(check_lifetime).transpose()?;
        names.check_wildcards()?;
        Ok(Order {
            window: self.window.transpose()?.unwrap_or_default(),
            pinned_cas: self.pinned_cas.transpose()?,
            issuer: match self.issuer {
                Some(issuer) => issuer,
                None => Box::new(LocalCa::embedded(names.clone(), clock.clone())?),
            },
            lifetime: self.lifetime,
            names,
        })
    }

    fn refuse_for_follower(&self) -> Result<(), Error> {
        let settings = [
            ("issuer", self.issuer.is_some()),
            ("lifetime", self.lifetime.is_some()),
            ("renewal_window", self.window.is_some()),
            ("pin_cas", self.pinned_cas.is_some()),
        ];
        match settings.into_iter().find(|&(_, is_set)| is_set) {
            Some((setting, _)) => Err(Error::invalid_option(format!(
                "a follower never issues, so `{setting}` cannot work; remove it, or use `Refresher::builder`"
            ))),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for RefresherBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RefresherBuilder")
            .field("name", &self.name)
            .field("names", &self.names)
            .finish_non_exhaustive()
    }
}
