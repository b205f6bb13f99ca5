//! What a refresher's handle and its running checks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::certificate::Certificate;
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
    /// The last certificate announced.
    announced: watch::Sender<Option<Certificate>>,
    paused: AtomicBool,
    /// A count, so that a request made during a renewal is not taken as met by it.
    refreshes_asked: AtomicU64,
    next_renewal: Mutex<Option<SystemTime>>,
    last_error: Mutex<Option<Error>>,
}

impl State {
    pub(super) fn new(name: &str, paused: bool) -> Self {
        Self {
            name: name.into(),
            resolver: Arc::new(Resolver::new()),
            metrics: Metrics::new(name),
            announced: watch::Sender::default(),
            paused: AtomicBool::new(paused),
            refreshes_asked: AtomicU64::new(0),
            next_renewal: Mutex::new(None),
            last_error: Mutex::new(None),
        }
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
        Some(Renewal { name: self.name.clone(), certificate: certificate.clone(), source })
    }

    pub(super) fn set_announced(&self, certificate: Certificate) {
        self.announced.send_replace(Some(certificate));
    }

    /// Waits for the first announcement, and returns the latest.
    pub(super) async fn announced(&self) -> Certificate {
        let mut announced = self.announced.subscribe();
        loop {
            if let Some(certificate) = announced.borrow_and_update().clone() {
                return certificate;
            }
            // Cannot fail while `self` holds the sender.
            let _ = announced.changed().await;
        }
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

    pub(super) fn last_error(&self) -> Option<Error> {
        self.last_error.lock().clone()
    }

    pub(super) fn set_last_error(&self, error: Option<Error>) {
        *self.last_error.lock() = error;
    }

    pub(super) fn next_renewal(&self) -> Option<SystemTime> {
        *self.next_renewal.lock()
    }

    pub(super) fn set_next_renewal(&self, due: Option<SystemTime>) {
        *self.next_renewal.lock() = due;
        self.metrics.set_next_renewal(due);
    }
}
