//! A certificate authority inside the process.

mod authority;
mod history;
mod rollover;
mod signer;

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use self::signer::{Signer, Storage};
use super::ca_info::CaInfo;
use super::certificate::Certificate;
use super::clock::Clock;
use super::error::{Error, ErrorKind};
use super::identity::Identity;
use super::issuer::{Issuer, SigningReply, SigningRequest};
use super::names::Names;

const DAY: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_LIFETIME: Duration = DAY;
const DEFAULT_MAX_LIFETIME: Duration = DAY.saturating_mul(366);

const DEFAULT_CA_LIFETIME: Duration = DAY.saturating_mul(3653);
/// The steps of a rollover are a tenth of it apart at the least, in whole seconds.
const CA_LIFETIMES: RangeInclusive<Duration> = Duration::from_secs(20)..=DAY.saturating_mul(36_525);

/// X.509 dates are whole seconds, so a shorter certificate could be over when it arrives.
const MIN_LIFETIME: Duration = Duration::from_secs(2);

/// An [`Issuer`] that signs in this process, and only the names it was told to allow.
///
/// Of a request it takes the public key and the subject alternative names, and nothing else. What
/// it signs serves a TLS server or client, and is never a CA. Clones share the CA.
///
/// One that was generated moves to a new root by itself, well before its end: see [`CaRollover`](super::CaRollover).
#[derive(Clone)]
pub struct LocalCa {
    signer: Arc<Signer>,
    allowed: Arc<Names>,
    max_lifetime: Duration,
    clock: Clock,
}

impl LocalCa {
    /// Starts a CA that will sign these DNS names, IP addresses and URIs.
    ///
    /// `*.example.com` allows itself and any one label in place of the star.
    pub fn builder(allowed: impl IntoIterator<Item = impl AsRef<str>>) -> LocalCaBuilder {
        LocalCaBuilder {
            allowed: Names::parse(allowed),
            max_lifetime: DEFAULT_MAX_LIFETIME,
            ca_lifetime: DEFAULT_CA_LIFETIME,
            clock: Clock::system(),
        }
    }

    /// The CA's own certificate, as of its last use. Peers should trust its
    /// [`ca_bundle`](Certificate::ca_bundle), which has a new root as soon as there is one.
    pub fn certificate(&self) -> &Certificate {
        self.signer.certificate()
    }

    /// Signs a request: [`Issuer::issue`] for code that is not async. At a step of a rollover, a CA
    /// in a directory blocks on the disk.
    ///
    /// # Errors
    ///
    /// A permanent one, if the request is malformed or has a name that is not allowed, or if the CA
    /// has expired.
    pub fn sign(&self, request: &SigningRequest) -> Result<SigningReply, Error> {
        let denied = |reason: String| Err(Error::new(ErrorKind::Denied, reason));
        let verified = request.verify()?;
        if verified.names.is_empty() {
            return denied("the signing request has no subject alternative name".to_owned());
        }
        if let Some(name) = verified.names.first_not_covered_by(&self.allowed) {
            return denied(format!("the local CA is not allowed to sign {:?}", name.to_string()));
        }
        if let Err(error) = verified.names.check_wildcards() {
            return denied(error.to_string());
        }
        let lifetime =
            request.lifetime().unwrap_or(DEFAULT_LIFETIME).clamp(MIN_LIFETIME, self.max_lifetime);
        self.signer.sign(&verified, self.clock.now(), lifetime)
    }

    async fn off_thread_if_on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if self.signer.is_on_disk() => {
                let ca = self.clone();
                runtime.spawn_blocking(move || work(&ca)).await.map_err(Error::retryable)?
            }
            _ => work(self),
        }
    }

    /// The issuer of a refresher that was given none.
    pub(super) fn embedded(names: Names, clock: Clock) -> Result<Self, Error> {
        LocalCaBuilder {
            allowed: Ok(names),
            max_lifetime: Duration::MAX,
            ca_lifetime: DEFAULT_CA_LIFETIME,
            clock,
        }
        .generate()
    }
}

impl Issuer for LocalCa {
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        self.off_thread_if_on_disk(move |ca| ca.sign(&request)).await
    }

    async fn ca_info(&self) -> Result<Option<CaInfo>, Error> {
        self.off_thread_if_on_disk(|ca| ca.signer.check(ca.clock.now()).map(Some)).await
    }
}

impl fmt::Debug for LocalCa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalCa")
            .field("certificate", self.certificate())
            .field("allowed", &self.allowed)
            .finish_non_exhaustive()
    }
}

/// Settings for a [`LocalCa`]. The last call says where its key comes from, and reports a bad setting.
#[must_use]
#[derive(Clone)]
pub struct LocalCaBuilder {
    allowed: Result<Names, Error>,
    ca_lifetime: Duration,
    max_lifetime: Duration,
    clock: Clock,
}

impl LocalCaBuilder {
    /// The longest lifetime it gives. Default: 366 days. A request that names none gets one day, or this.
    pub fn max_lifetime(mut self, longest: Duration) -> Self {
        self.max_lifetime = longest;
        self
    }

    /// The lifetime of each root that it generates, from 20 s to 100 years. Default: ten years. Certificates
    /// are cut short where the rollover needs it. A new root lasts at least twice as long as the old one has left.
    pub fn ca_lifetime(mut self, lifetime: Duration) -> Self {
        self.ca_lifetime = lifetime;
        self
    }

    /// Replaces the wall clock, for tests.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Clock::new(now);
        self
    }

    /// Makes a new CA, whose key lives only in memory.
    pub fn generate(self) -> Result<LocalCa, Error> {
        self.finish(Storage::Memory, Self::first_root)
    }

    /// Uses the CA kept in `dir`, and generates it there the first time. Blocks on the disk.
    ///
    /// The directory is laid out and guarded as a [`DirStore`](super::DirStore) with the owner
    /// `local-ca`. A damaged or expired CA is an error and is never replaced, since peers trust it.
    #[cfg(unix)]
    pub fn open(self, dir: impl Into<std::path::PathBuf>) -> Result<LocalCa, Error> {
        let store = super::dir::DirStore::new(dir, super::dir::CA_OWNER);
        self.finish(Storage::Directory(store.clone()), |settings| {
            store.load_or_create(|| settings.first_root())
        })
    }

    /// Uses a root or an intermediate of your own, which is never replaced.
    ///
    /// Its CA bundle goes out with each certificate. If that is empty, the last of its chain does.
    pub fn import(self, ca: Identity) -> Result<LocalCa, Error> {
        self.finish(Storage::Imported, |_| Ok(ca))
    }

    /// For a CA whose store is someone else's to write.
    pub(super) fn of_stored(&self, ca: Identity) -> Result<LocalCa, Error> {
        self.finish(Storage::Store, |_| Ok(ca))
    }

    /// What its store should hold now.
    pub(super) fn advance(&self, stored: Option<&Identity>) -> Result<Identity, Error> {
        self.check()?;
        match stored {
            Some(ca) => rollover::advance(ca, self.clock.now(), self.ca_lifetime),
            None => self.first_root(),
        }
    }

    /// It starts early, for peers whose clocks are behind.
    fn first_root(&self) -> Result<Identity, Error> {
        let backdate = (self.ca_lifetime / 10).min(DAY);
        authority::generate_root(self.clock.now() - backdate, self.ca_lifetime, None)
    }

    fn check(&self) -> Result<&Names, Error> {
        let allowed = self.allowed.as_ref().map_err(Error::clone)?;
        check_lifetime(self.max_lifetime)?;
        if !CA_LIFETIMES.contains(&self.ca_lifetime) {
            let why =
                format!("a CA's lifetime of {:?} is not from 20 s to 100 years", self.ca_lifetime);
            return Err(Error::invalid_option(why));
        }
        Ok(allowed)
    }

    fn finish(
        &self,
        storage: Storage,
        identity: impl FnOnce(&Self) -> Result<Identity, Error>,
    ) -> Result<LocalCa, Error> {
        let allowed = Arc::new(self.check()?.clone());
        let signer =
            Arc::new(Signer::new(storage, identity(self)?, self.ca_lifetime, self.clock.now())?);
        Ok(LocalCa { signer, allowed, max_lifetime: self.max_lifetime, clock: self.clock.clone() })
    }
}

impl fmt::Debug for LocalCaBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalCaBuilder")
            .field("allowed", &self.allowed)
            .field("max_lifetime", &self.max_lifetime)
            .finish_non_exhaustive()
    }
}

pub(super) fn check_lifetime(lifetime: Duration) -> Result<(), Error> {
    if lifetime < MIN_LIFETIME {
        return Err(Error::invalid_option(format!(
            "a lifetime of {lifetime:?} is under the minimum of {MIN_LIFETIME:?}"
        )));
    }
    Ok(())
}
