//! Runs the user's TLS probe, and remembers its answers.

use std::collections::HashMap;
use std::fmt;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// Workloads choose their images, so the number of hosts has no natural bound.
const MAX_CACHED_HOSTS: usize = 4096;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Probing = Pin<Box<dyn Future<Output = Result<ProbeAnswer, BoxError>> + Send>>;
/// Empty while the probe runs. All who ask about the host meanwhile wait on it.
type Slot = Arc<OnceCell<Probed>>;

/// What a probe saw for itself. Anything less, such as a refused connection or a certificate
/// that does not verify, should be an error.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ProbeAnswer {
    /// The registry speaks TLS.
    Tls,
    /// The registry answered in plain HTTP, and does not speak TLS.
    PlaintextOnly,
}

/// Your function for finding out whether a host speaks TLS, with a time limit and a cache.
pub struct TlsProbe {
    probe: Box<dyn Fn(String) -> Probing + Send + Sync>,
    timeout: Duration,
    answer_lifetime: Duration,
    failure_lifetime: Duration,
    cache: Mutex<HashMap<String, Slot>>,
    pub(super) counts: ProbeCounts,
}

#[derive(Default)]
pub(super) struct ProbeCounts {
    pub(super) tls: AtomicU64,
    pub(super) plaintext: AtomicU64,
    pub(super) error: AtomicU64,
    pub(super) timeout: AtomicU64,
}

struct Probed {
    answer: Option<ProbeAnswer>,
    at: Instant,
    lifetime: Duration,
}

impl Probed {
    fn time_left(&self) -> Duration {
        self.lifetime.saturating_sub(self.at.elapsed())
    }
}

impl TlsProbe {
    /// The function is given the image's host, with its port if it has one, and no credentials.
    pub fn new<F, E>(probe: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<ProbeAnswer, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        Self {
            probe: Box::new(move |host| {
                let probing = probe(host);
                Box::pin(async { probing.await.map_err(Into::into) })
            }),
            timeout: Duration::from_secs(5),
            answer_lifetime: Duration::from_secs(15 * 60),
            failure_lifetime: Duration::from_secs(30),
            cache: Mutex::default(),
            counts: ProbeCounts::default(),
        }
    }

    /// How long one probe may take. Default: 5 seconds.
    #[must_use]
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// How long an answer stands. Default: 15 minutes.
    #[must_use]
    pub fn cache_answers_for(mut self, lifetime: Duration) -> Self {
        self.answer_lifetime = lifetime;
        self
    }

    /// How long a host is left alone after a probe of it fails. Default: 30 seconds.
    #[must_use]
    pub fn cache_failures_for(mut self, lifetime: Duration) -> Self {
        self.failure_lifetime = lifetime;
        self
    }

    /// `None` if the probe gave no answer.
    pub(super) async fn answer(&self, host: &str) -> Option<ProbeAnswer> {
        self.slot(host).get_or_init(|| self.run(host)).await.answer
    }

    fn slot(&self, host: &str) -> Slot {
        let mut cache = self.cache.lock();
        match cache.get(host) {
            Some(slot) if slot.get().is_none_or(|probed| !probed.time_left().is_zero()) => {
                return Arc::clone(slot);
            }
            None if cache.len() >= MAX_CACHED_HOSTS => make_room(&mut cache),
            _ => {}
        }
        let slot = Slot::default();
        cache.insert(host.to_owned(), Arc::clone(&slot));
        slot
    }

    async fn run(&self, host: &str) -> Probed {
        let probing = catching_panics(async { (self.probe)(host.to_owned()).await });
        let (answer, count) = match tokio::time::timeout(self.timeout, probing).await {
            Ok(Ok(answer @ ProbeAnswer::Tls)) => (Some(answer), &self.counts.tls),
            Ok(Ok(answer @ ProbeAnswer::PlaintextOnly)) => (Some(answer), &self.counts.plaintext),
            Ok(Err(error)) => {
                tracing::warn!(
                    host,
                    error = format!("{error:#}"),
                    "the TLS probe failed, so TLS stays required"
                );
                (None, &self.counts.error)
            }
            Err(_) => {
                tracing::warn!(host, limit = ?self.timeout, "the TLS probe timed out, so TLS stays required");
                (None, &self.counts.timeout)
            }
        };
        count.fetch_add(1, Ordering::Relaxed);
        let lifetime = if answer.is_some() { self.answer_lifetime } else { self.failure_lifetime };
        Probed { answer, at: Instant::now(), lifetime }
    }
}

impl fmt::Debug for TlsProbe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsProbe")
            .field("timeout", &self.timeout)
            .field("answer_lifetime", &self.answer_lifetime)
            .field("failure_lifetime", &self.failure_lifetime)
            .finish_non_exhaustive()
    }
}

/// Forgets the quarter of the hosts nearest to expiry, so that the sort is seldom paid for.
fn make_room(cache: &mut HashMap<String, Slot>) {
    let mut slots = Vec::from_iter(cache.drain());
    slots.sort_by_cached_key(|(_, slot)| match slot.get() {
        Some(probed) => probed.time_left(),
        None if Arc::strong_count(slot) > 1 => Duration::MAX,
        // Its probe was cancelled.
        None => Duration::ZERO,
    });
    cache.extend(slots.into_iter().skip(MAX_CACHED_HOSTS / 4));
}

async fn catching_panics<T>(
    future: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let mut future = pin!(future);
    poll_fn(|context| {
        catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(context)))
            .unwrap_or_else(|_| Poll::Ready(Err("it panicked".into())))
    })
    .await
}
