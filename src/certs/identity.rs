//! A certificate together with its key.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;

use super::certificate::{Certificate, KEY_FILE};
use super::error::Error;
use super::pem;

/// A [`Certificate`] and the private key that matches it: what a store holds. Cheap to clone.
#[derive(Clone)]
pub struct Identity {
    certificate: Certificate,
    key: Arc<PrivateKeyDer<'static>>,
    certified_key: Arc<CertifiedKey>,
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
