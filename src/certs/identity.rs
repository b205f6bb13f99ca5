//! A certificate together with its key.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::certificate::{Certificate, KEY_FILE, NEXT_KEY_FILE};
use super::error::Error;
use super::pem;

/// A [`Certificate`] and the private key that matches it: what a store holds. Cheap to clone.
#[derive(Clone)]
pub struct Identity {
    certificate: Certificate,
    key: Arc<PrivateKeyDer<'static>>,
    certified_key: Arc<CertifiedKey>,
    /// The root that a CA is rolling over to, whose certificate is in the CA bundle.
    next: Option<Arc<Identity>>,
}

impl Identity {
    /// Reads the contents of `tls.crt`, `tls.key` and `ca.crt`; the last may be empty.
    ///
    /// # Errors
    ///
    /// If one of them is malformed, the key is encrypted or does not match, or the chain is in the
    /// wrong order. Dates and signatures are not checked here.
    pub fn from_pem(
        chain: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        ca_bundle: impl AsRef<[u8]>,
    ) -> Result<Self, Error> {
        let key = pem::private_key(key.as_ref()).map_err(|error| error.at(KEY_FILE))?;
        Self::with_key(chain.as_ref(), key, ca_bundle.as_ref())
    }

    /// Everything but the key.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// The private key as `tls.key` holds it, unencrypted.
    pub fn key_pem(&self) -> String {
        pem::encode_key(&self.key)
    }

    /// The key of the root that a generated CA is rolling over to, as `next.key` holds it. A store of
    /// your own must keep this too, if it is for a [`StoredCa`](super::StoredCa).
    pub fn next_key_pem(&self) -> Option<String> {
        self.next().map(Self::key_pem)
    }

    /// Adds what [`next_key_pem`](Self::next_key_pem) gave. Only a generated CA rolls over, so any other
    /// identity ignores it.
    ///
    /// # Errors
    ///
    /// If it is malformed, or is the key of no certificate in the CA bundle.
    pub fn with_next_key(self, key: impl AsRef<[u8]>) -> Result<Self, Error> {
        if !self.certificate.is_generated_root() {
            return Ok(self);
        }
        let key = pem::private_key(key.as_ref()).map_err(|error| error.at(NEXT_KEY_FILE))?;
        let mut roots = self.certificate.ca_bundle().chunks(1).map(pem::encode_certificates);
        let next =
            roots.find_map(|root| Self::with_key(root.as_bytes(), key.clone_key(), &[]).ok());
        let unmatched =
            || Error::invalid("no root in the CA bundle has this key").at(NEXT_KEY_FILE);
        Ok(Self { next: Some(Arc::new(next.ok_or_else(unmatched)?)), ..self })
    }

    pub(super) fn next(&self) -> Option<&Self> {
        self.next.as_deref()
    }

    pub(super) fn with_ca_bundle(&self, bundle: &[CertificateDer<'_>]) -> Result<Self, Error> {
        let (chain, bundle) = (self.certificate.chain_pem(), pem::encode_certificates(bundle));
        let identity = Self::with_key(chain.as_bytes(), self.key.clone_key(), bundle.as_bytes())?;
        Ok(Self { next: self.next.clone(), ..identity })
    }

    pub(super) fn with_key(
        chain: &[u8],
        key: PrivateKeyDer<'static>,
        ca_bundle: &[u8],
    ) -> Result<Self, Error> {
        let unsupported = || {
            Error::invalid(
                "the key is damaged, or is not RSA (2048 to 4096 bits), ECDSA (P-256 or P-384) or Ed25519",
            )
            .at(KEY_FILE)
        };
        let signing_key =
            rustls::crypto::ring::sign::any_supported_type(&key).map_err(|_| unsupported())?;
        let public_key = signing_key.public_key().ok_or_else(unsupported)?;
        let certificate = Certificate::from_pem(chain, ca_bundle, &public_key)?;
        Ok(Self {
            certified_key: Arc::new(CertifiedKey::new(certificate.chain().to_vec(), signing_key)),
            certificate,
            key: Arc::new(key),
            next: None,
        })
    }

    pub(super) fn certified_key(&self) -> &Arc<CertifiedKey> {
        &self.certified_key
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("certificate", &self.certificate).finish_non_exhaustive()
    }
}
