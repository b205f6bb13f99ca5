//! A certificate authority inside the process.

mod authority;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use self::authority::Authority;
use super::certificate::Certificate;
use super::clock::Clock;
use super::error::{Error, ErrorKind};
use super::identity::Identity;
use super::issuer::{Issuer, SigningReply, SigningRequest};
use super::names::Names;

const DAY: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_LIFETIME: Duration = DAY;
const DEFAULT_MAX_LIFETIME: Duration = DAY.saturating_mul(366);

/// X.509 dates are whole seconds, so a shorter certificate could be over when it arrives.
const MIN_LIFETIME: Duration = Duration::from_secs(2);

/// An [`Issuer`] that signs in this process, and only the names it was told to allow.
///
/// Of a request it takes the public key and the subject alternative names, and nothing else. What
/// it signs serves a TLS server or client, and is never a CA. Clones share the CA.
#[derive(Clone)]
pub struct LocalCa {
    authority: Arc<Authority>,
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
            clock: Clock::system(),
        }
    }

    /// The CA's own certificate. Peers should trust its [`ca_bundle`](Certificate::ca_bundle).
    pub fn certificate(&self) -> &Certificate {
        self.authority.certificate()
    }

    /// Signs a request: [`Issuer::issue`] for code that is not async.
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
        let lifetime =
            request.lifetime().unwrap_or(DEFAULT_LIFETIME).clamp(MIN_LIFETIME, self.max_lifetime);
        self.authority.sign(&verified, self.clock.now(), lifetime)
    }

    /// The issuer of a refresher that was given none.
    pub(super) fn embedded(names: Names, clock: Clock) -> Result<Self, Error> {
        LocalCaBuilder { allowed: Ok(names), max_lifetime: Duration::MAX, clock }.generate()
    }
}

impl Issuer for LocalCa {
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        self.sign(&request)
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
    max_lifetime: Duration,
    clock: Clock,
}

impl LocalCaBuilder {
    /// The longest lifetime it gives. Default: 366 days. A request that names none gets one day, or this.
    pub fn max_lifetime(mut self, longest: Duration) -> Self {
        self.max_lifetime = longest;
        self
    }

    /// Replaces the wall clock, for tests.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Clock::new(now);
        self
    }

    /// Makes a new CA, valid for ten years, whose key lives only in memory.
    pub fn generate(self) -> Result<LocalCa, Error> {
        self.finish(authority::generate)
    }

    /// Uses the CA kept in `dir`, and generates it there the first time. Blocks on the disk.
    ///
    /// The directory is laid out and guarded as a [`DirStore`](super::DirStore) with the owner
    /// `local-ca`. A damaged or expired CA is an error and is never replaced, since peers trust it.
    #[cfg(unix)]
    pub fn open(self, dir: impl Into<std::path::PathBuf>) -> Result<LocalCa, Error> {
        let store = super::dir::DirStore::new(dir, "local-ca");
        self.finish(|now| store.load_or_create(|| authority::generate(now)))
    }

    /// Uses a root or an intermediate of your own.
    ///
    /// Its CA bundle goes out with each certificate. If that is empty, the last of its chain does.
    pub fn import(self, ca: Identity) -> Result<LocalCa, Error> {
        self.finish(|_| Ok(ca))
    }

    /// A new root, for a caller that keeps it. A bad setting is reported first.
    pub(super) fn generate_identity(&self) -> Result<Identity, Error> {
        let identity = authority::generate(self.clock.now())?;
        self.clone().import(identity.clone()).map(|_| identity)
    }

    fn finish(
        self,
        identity: impl FnOnce(SystemTime) -> Result<Identity, Error>,
    ) -> Result<LocalCa, Error> {
        let allowed = Arc::new(self.allowed?);
        check_lifetime(self.max_lifetime)?;
        let now = self.clock.now();
        let authority = Arc::new(Authority::new(&identity(now)?, now)?);
        Ok(LocalCa { authority, allowed, max_lifetime: self.max_lifetime, clock: self.clock })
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
