//! What a refresher's handle and its running checks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::error::Error;
use super::identity::Identity;
use super::metrics::{Metrics, Outcome};
use super::renewal::{Renewal, Source};
use super::tls::Resolver;

#[derive(Debug)]
pub(super) struct State {
    pub(super) name: Arc<str>,
    pub(super) resolver: Arc<Resolver>,
    pub(super) metrics: Metrics,
    pub(super) progress: watch::Sender<Progress>,
    paused: AtomicBool,
    /// A count, so that a request made during a renewal is not taken as met by it.
    refreshes_asked: AtomicU64,
    next_renewal: Mutex<Option<SystemTime>>,
}

/// What a handle can wait for.
#[derive(Debug, Default)]
pub(super) struct Progress {
    /// Whether a certificate has been announced.
    pub(super) ready: bool,
    pub(super) stopped: Option<Error>,
}

impl State {
    pub(super) fn new(name: &str, paused: bool) -> Result<Self, Error> {
        Ok(Self {
            name: name.into(),
            resolver: Arc::new(Resolver::new()),
            metrics: Metrics::new(name).map_err(Error::config)?,
            progress: watch::Sender::default(),
            paused: AtomicBool::new(paused),
            refreshes_asked: AtomicU64::new(0),
            next_renewal: Mutex::new(None),
        })
    }

    /// Takes the identity into use, and returns the event to announce unless it was in use already.
    pub(super) fn switch_to(&self, identity: &Identity, source: Source) -> Option<Renewal> {
        let certificate = identity.certificate();
        if self.resolver.certificate().as_ref() == Some(certificate) {
            return None;
        }
        self.resolver.switch_to(identity.clone());
        self.metrics.set_in_use(certificate);
        self.metrics.count(match source {
            Source::Issuer => Outcome::Renewed,
            Source::Store => Outcome::Loaded,
        });
        tracing::info!(certificate = ?self.name, ?source, fingerprint = %certificate.fingerprint(), "certificate in use");
        Some(Renewal {
            name: self.name.clone(),
            certificate: certificate.clone(),
            source,
        })
    }

    /// The first reason stands.
    pub(super) fn stop(&self, reason: Error) {
        self.progress.send_modify(|progress| {
            progress.stopped.get_or_insert(reason);
        });
        self.set_next_renewal(None);
    }

    pub(super) fn is_paused(&self) -> bool {
        self.paused.load(Ordering::SeqCst)
    }

    /// Returns whether it was paused before.
    pub(super) fn set_paused(&self, paused: bool) -> bool {
        self.paused.swap(paused, Ordering::SeqCst)
    }

    pub(super) fn ask_for_refresh(&self) {
        self.refreshes_asked.fetch_add(1, Ordering::SeqCst);
    }

    pub(super) fn refreshes_asked(&self) -> u64 {
        self.refreshes_asked.load(Ordering::SeqCst)
    }

    pub(super) fn next_renewal(&self) -> Option<SystemTime> {
        *self.next_renewal.lock()
    }

    pub(super) fn set_next_renewal(&self, due: Option<SystemTime>) {
        let mut next_renewal = self.next_renewal.lock();
        *next_renewal = due.filter(|_| self.progress.borrow().stopped.is_none());
        self.metrics.set_next_renewal(*next_renewal);
    }
}
