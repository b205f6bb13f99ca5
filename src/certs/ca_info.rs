//! What an issuer can tell of its CA without signing anything.

use std::time::{Duration, SystemTime};

use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use super::certificate::{self, Certificate};
use super::clock::since_epoch;
use super::error::Error;

/// The last second of the year 9999, past which a certificate has no dates.
const LATEST_TIMESTAMP: u64 = 253_402_300_799;

/// The CA that an [`Issuer`](super::Issuer) signs with now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CaInfo {
    bundle: Vec<CertificateDer<'static>>,
    /// If it is known which CA signs.
    signer: Option<CertificateDer<'static>>,
    rollover: Option<CaRollover>,
}

impl CaInfo {
    /// From the CA bundle that the issuer would put in a reply.
    ///
    /// # Errors
    ///
    /// If it is malformed or empty.
    pub fn new(ca_bundle_pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        match certificate::read_certificates(ca_bundle_pem.as_ref()) {
            Ok(bundle) if bundle.is_empty() => Err(Error::invalid("no certificate found")),
            bundle => bundle.map(|bundle| Self { bundle, signer: None, rollover: None }),
        }
        .map_err(|error| error.at("the issuer's CA bundle"))
    }

    pub(super) fn of_signer(
        signer: CertificateDer<'static>,
        bundle: Vec<CertificateDer<'static>>,
        rollover: Option<CaRollover>,
    ) -> Self {
        Self { bundle, signer: Some(signer), rollover }
    }

    pub(super) fn with_details(
        self,
        signer: Option<CertificateDer<'static>>,
        rollover: Option<CaRollover>,
    ) -> Self {
        Self { signer, rollover, ..self }
    }

    /// Empty if it is not known.
    pub(super) fn signer(&self) -> &[CertificateDer<'static>] {
        self.signer.as_slice()
    }

    pub(super) fn bundle(&self) -> &[CertificateDer<'static>] {
        &self.bundle
    }

    pub(super) fn rollover(&self) -> Option<&CaRollover> {
        self.rollover.as_ref()
    }

    /// False if the certificate's bundle lacks one of this one's CAs, or another CA signed it.
    pub(super) fn is_reflected_in(&self, certificate: &Certificate) -> bool {
        let signers = self.signer.as_ref().map_or(&*self.bundle, std::slice::from_ref);
        self.bundle.iter().all(|ca| certificate.ca_bundle().contains(ca))
            && certificate.chains_to_one_of(signers)
    }
}

/// Notice that a generated CA is moving to a new root. A refresher publishes it on
/// [`ca_rollovers`](super::ca_rollovers) ahead of time.
///
/// In JSON: `{"ca_bundle": "<PEM>", "in_bundles_at": 1790000000, "signs_at": 1850000000}`, in Unix time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CaRollover {
    ca_bundle: String,
    in_bundles_at: u64,
    signs_at: u64,
}

impl CaRollover {
    pub(super) fn new(ca_bundle: String, in_bundles_at: SystemTime, signs_at: SystemTime) -> Self {
        let [in_bundles_at, signs_at] =
            [in_bundles_at, signs_at].map(|it| since_epoch(it).as_secs());
        Self { ca_bundle, in_bundles_at, signs_at }
    }

    /// The old root and the new one.
    pub fn ca_bundle_pem(&self) -> &str {
        &self.ca_bundle
    }

    /// When the new root enters the bundle of each certificate issued. A refresher that
    /// [pins its CAs](super::RefresherBuilder::pin_cas) must pin both roots by then.
    pub fn in_bundles_at(&self) -> SystemTime {
        time_of(self.in_bundles_at)
    }

    /// When the new root begins to sign. A peer that holds a copy of the old one must have both by then.
    pub fn signs_at(&self) -> SystemTime {
        time_of(self.signs_at)
    }

    /// `None` if a remote signer sent something else.
    pub(super) fn roots(&self) -> Option<Vec<CertificateDer<'static>>> {
        certificate::read_certificates(self.ca_bundle.as_bytes()).ok().filter(|it| !it.is_empty())
    }
}

fn time_of(timestamp: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(timestamp.min(LATEST_TIMESTAMP))
}
