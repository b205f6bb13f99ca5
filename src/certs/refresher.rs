//! The handle to one running certificate.

use std::sync::Arc;
use std::time::SystemTime;

use super::bus::Driver;
use super::certificate::Certificate;
use super::error::{Error, ErrorKind};
use super::state::State;
use super::tls::Resolver;
use crate::common::collector::Registrations;
use crate::common::race::race;

/// Keeps one certificate fresh.
///
/// It runs until it is stopped, its last clone is dropped, its bus shuts down or it meets a
/// permanent error. Its [`Resolver`] then goes on serving the last certificate.
#[must_use = "the refresher stops when its last clone is dropped"]
#[derive(Debug, Clone)]
pub struct Refresher {
    state: Arc<State>,
    driver: Arc<Driver>,
    series: Arc<Series>,
}

/// A refresher's series, which go with its last clone unless its certificate may then expire unnoticed.
#[derive(Debug)]
struct Series {
    registrations: Registrations,
    state: Arc<State>,
    driver: Arc<Driver>,
}

impl Drop for Series {
    fn drop(&mut self) {
        let resolver = &self.state.resolver;
        if !self.driver.is_stopped() && Arc::strong_count(resolver) > 1 {
            resolver.keep_series(std::mem::take(&mut self.registrations));
        }
    }
}

impl Refresher {
    pub(super) fn new(state: Arc<State>, driver: Driver) -> Self {
        let (driver, registrations) = (Arc::new(driver), Registrations::default());
        let series =
            Series { registrations, state: Arc::clone(&state), driver: Arc::clone(&driver) };
        Self { state, driver, series: Arc::new(series) }
    }

    /// The name it was built with.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// Waits until a certificate has been taken into use, and returns the current one.
    ///
    /// It waits through retries and pauses, so give it a timeout if you need one. Cancelling it
    /// costs nothing.
    ///
    /// # Errors
    ///
    /// Why the refresher stopped, if it did so without a certificate.
    pub async fn ready(&self) -> Result<Certificate, Error> {
        let announced = async { Ok(self.state.announced().await) };
        race(announced, async { Err(self.stopped().await) }).await
    }

    /// The certificate in use, if there is one yet.
    pub fn certificate(&self) -> Option<Certificate> {
        self.state.resolver.certificate()
    }

    /// What rustls needs to serve this certificate and each one after it.
    pub fn resolver(&self) -> Arc<Resolver> {
        self.state.resolver.clone()
    }

    /// When renewal is due, which is in the past while it is failing or paused.
    ///
    /// `None` without a good certificate, for a follower, and once stopped.
    pub fn next_renewal(&self) -> Option<SystemTime> {
        self.state.next_renewal().filter(|_| !self.is_stopped())
    }

    /// The latest failure of the issuer, the store or the checks, until a whole check has had none.
    pub fn last_error(&self) -> Option<Error> {
        self.state.last_error()
    }

    /// Whether its newest certificate is missing from the store, because saving it has failed.
    pub fn is_failing_to_save(&self) -> bool {
        self.state.metrics.has_failed_saves()
    }

    #[cfg(feature = "http")]
    pub(crate) fn status_source(&self) -> super::status::StatusSource {
        super::status::StatusSource::new(Arc::downgrade(&self.state))
    }

    /// Renews now, due or not; a follower reads its store now.
    ///
    /// During a pause or the backoff after a failure, it takes effect when that ends.
    pub fn refresh(&self) {
        self.state.ask_for_refresh();
        self.driver.trigger();
    }

    /// Offline mode: cancels a request under way, and asks the issuer for nothing more.
    ///
    /// The store is still read, so a stored certificate is used. A follower keeps the one it has.
    pub fn pause(&self) {
        if !self.state.set_paused(true) {
            self.driver.restart();
        }
    }

    /// Ends a pause, and at once does whatever fell due during it, with the backoff reset.
    pub fn resume(&self) {
        if self.state.set_paused(false) {
            self.driver.restart();
        }
    }

    /// Whether it is paused.
    pub fn is_paused(&self) -> bool {
        self.state.is_paused()
    }

    /// Cancels a running attempt and leaves the bus, after which the name can be started again.
    ///
    /// Once it has been polled, cancelling it leaves the refresher stopped, but perhaps on the bus
    /// until it is dropped.
    pub async fn stop(&self) {
        self.driver.stop().await;
    }

    /// Whether it has been stopped, for any reason.
    pub fn is_stopped(&self) -> bool {
        self.driver.is_stopped()
    }

    /// Waits until it has stopped, and says why: a permanent error, or one of the kind
    /// [`Stopped`](ErrorKind::Stopped). Cancelling it costs nothing.
    pub async fn stopped(&self) -> Error {
        self.driver.stopped().await
    }

    /// Adds this certificate's series to a registry, until the refresher's last clone is dropped. If that happens
    /// while it is running, they stay for as long as its [`Resolver`] does, so that the alerts still see the end.
    /// Refreshers with different names can share one.
    ///
    /// # Errors
    ///
    /// If the registry already has them, as from an earlier refresher of this name. To replace one,
    /// [`stop`](Self::stop) it and then drop it.
    pub fn register_metrics(&self, registry: &prometheus::Registry) -> Result<(), Error> {
        let descs = self.state.metrics.register(registry).map_err(|error| {
            let name = self.name();
            let why = format!("cannot register the metrics of certificate {name:?}: {error}");
            Error::new(ErrorKind::Metrics, why)
        })?;
        self.series.registrations.add(registry, descs);
        Ok(())
    }
}
