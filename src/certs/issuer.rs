//! The issuer trait, and the two messages that pass through it.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::PrivateKeyDer;
use serde::{Deserialize, Serialize};
use x509_parser::prelude::{FromDer, ParsedExtension, X509CertificationRequest};
use x509_parser::public_key::PublicKey;

use super::ca_info::{CaInfo, CaRollover};
use super::certificate;
use super::error::Error;
use super::names::Names;
use super::pem;

const MIN_RSA_BITS: usize = 2048;

/// Turns a signing request into a certificate. It never sees the private key.
pub trait Issuer: Send + Sync + 'static {
    /// Signs the request, or has it signed. The refresher checks the reply before it uses it.
    ///
    /// The future is dropped when the attempt times out or the refresher stops. That must cost no
    /// more than a certificate that nobody uses.
    fn issue(
        &self,
        request: SigningRequest,
    ) -> impl Future<Output = Result<SigningReply, Error>> + Send;

    /// The CA that it signs with now, if it can tell cheaply. A refresher asks at every check, and has
    /// its certificate reissued if that is from another CA. By default it cannot tell.
    fn ca_info(&self) -> impl Future<Output = Result<Option<CaInfo>, Error>> + Send {
        std::future::ready(Ok(None))
    }
}

impl<I: Issuer> Issuer for Arc<I> {
    fn issue(
        &self,
        request: SigningRequest,
    ) -> impl Future<Output = Result<SigningReply, Error>> + Send {
        I::issue(self, request)
    }

    fn ca_info(&self) -> impl Future<Output = Result<Option<CaInfo>, Error>> + Send {
        I::ca_info(self)
    }
}

pub(super) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>;

/// [`Issuer`] in a form that can be boxed.
pub(super) trait DynIssuer: Send + Sync {
    fn issue_boxed(&self, request: SigningRequest) -> BoxFuture<'_, SigningReply>;
    fn ca_info_boxed(&self) -> BoxFuture<'_, Option<CaInfo>>;
}

impl<I: Issuer> DynIssuer for I {
    fn issue_boxed(&self, request: SigningRequest) -> BoxFuture<'_, SigningReply> {
        Box::pin(self.issue(request))
    }

    fn ca_info_boxed(&self) -> BoxFuture<'_, Option<CaInfo>> {
        Box::pin(self.ca_info())
    }
}

/// What goes to an [`Issuer`]. In JSON: `{"csr": "<PEM>", "lifetime_seconds": 86400}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SigningRequest {
    csr: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    lifetime_seconds: Option<u64>,
    /// It asks only for the signer's CA, and has no `csr`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ca_query: bool,
}

impl SigningRequest {
    /// Wraps a PKCS#10 request in PEM. It is checked when it is read, not here.
    pub fn new(csr_pem: impl Into<String>) -> Self {
        Self { csr: csr_pem.into(), lifetime_seconds: None, ca_query: false }
    }

    /// Asks for a lifetime, in whole seconds. The issuer may give another.
    #[must_use]
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime_seconds = Some(lifetime.as_secs());
        self
    }

    /// The PKCS#10 request in PEM.
    pub fn csr_pem(&self) -> &str {
        &self.csr
    }

    /// The lifetime asked for, if any.
    pub fn lifetime(&self) -> Option<Duration> {
        self.lifetime_seconds.map(Duration::from_secs)
    }

    /// The subject alternative names asked for. One that is not a well-formed DNS name, IP address
    /// or URI comes with its kind, as in `RFC822Name(a@example.com)`.
    ///
    /// # Errors
    ///
    /// A permanent one, if the request is malformed, has a weak key or is not signed by it.
    pub fn names(&self) -> Result<Vec<String>, Error> {
        Ok(self.verify()?.names.to_strings())
    }

    pub(super) fn ca_query() -> Self {
        Self { ca_query: true, ..Self::new("") }
    }

    pub(super) fn is_ca_query(&self) -> bool {
        self.ca_query
    }

    /// Makes a new ECDSA P-256 key and a request for it.
    pub(super) fn generate(
        names: &Names,
        lifetime: Option<Duration>,
    ) -> Result<(PrivateKeyDer<'static>, Self), Error> {
        let generate = || {
            let key = rcgen::KeyPair::generate()?;
            let csr = names.to_params()?.serialize_request(&key)?;
            Ok::<_, rcgen::Error>((key, csr))
        };
        let (key, csr) =
            generate().map_err(|error| Error::retryable(error).at("making a signing request"))?;
        let request = Self {
            lifetime_seconds: lifetime.as_ref().map(Duration::as_secs),
            ..Self::new(pem::encode(pem::REQUEST, csr.der()))
        };
        Ok((PrivateKeyDer::Pkcs8(key.serialize_der().into()), request))
    }

    pub(super) fn verify(&self) -> Result<VerifiedRequest, Error> {
        pem::signing_request(self.csr.as_bytes())
            .and_then(|der| VerifiedRequest::from_der(&der))
            .map_err(|error| error.at("signing request").into_permanent())
    }
}

/// The only two things that a signer takes from a request.
pub(super) struct VerifiedRequest {
    pub(super) names: Names,
    /// A DER `SubjectPublicKeyInfo`.
    pub(super) public_key: Vec<u8>,
}

impl VerifiedRequest {
    fn from_der(der: &[u8]) -> Result<Self, Error> {
        let (_, csr) = X509CertificationRequest::from_der(der)
            .map_err(|error| Error::invalid(format!("not PKCS#10: {error}")))?;
        csr.verify_signature()
            .map_err(|error| Error::invalid(format!("its signature does not verify: {error}")))?;
        let key = &csr.certification_request_info.subject_pki;
        // The check above takes shorter keys from a request that is signed with SHA-1.
        if matches!(key.parsed(), Ok(PublicKey::RSA(rsa)) if bits(rsa.modulus) < MIN_RSA_BITS) {
            return Err(Error::invalid(format!("its RSA key is under {MIN_RSA_BITS} bits")));
        }
        let names =
            csr.requested_extensions().into_iter().flatten().flat_map(
                |extension| match extension {
                    ParsedExtension::SubjectAlternativeName(names) => {
                        names.general_names.as_slice()
                    }
                    _ => &[],
                },
            );
        Ok(Self { names: Names::from_x509(names), public_key: key.raw.to_vec() })
    }
}

/// The length of a big-endian number.
fn bits(number: &[u8]) -> usize {
    number
        .iter()
        .position(|&byte| byte != 0)
        .map_or(0, |first| 8 * (number.len() - first) - number[first].leading_zeros() as usize)
}

/// What an [`Issuer`] answers. In JSON: `{"chain": "<PEM>", "ca_bundle": "<PEM>"}`, with a
/// `ca_rollover` during one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SigningReply {
    chain: String,
    ca_bundle: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ca_rollover: Option<CaRollover>,
}

impl SigningReply {
    /// The new certificate followed by its intermediates, and the CAs to trust, both in PEM.
    pub fn new(chain_pem: impl Into<String>, ca_bundle_pem: impl Into<String>) -> Self {
        Self { chain: chain_pem.into(), ca_bundle: ca_bundle_pem.into(), ca_rollover: None }
    }

    /// The new certificate followed by its intermediates.
    pub fn chain_pem(&self) -> &str {
        &self.chain
    }

    /// The CAs to trust. The chain must lead to one of them.
    pub fn ca_bundle_pem(&self) -> &str {
        &self.ca_bundle
    }

    /// Notice that the issuer's CA is moving to a new root, while it is.
    pub fn ca_rollover(&self) -> Option<&CaRollover> {
        self.ca_rollover.as_ref()
    }

    /// Its chain is the CA that signs, if that is known. All of it is empty if the issuer cannot tell.
    pub(super) fn answering_ca_query(ca: Option<CaInfo>) -> Self {
        ca.map_or_else(
            || Self::new("", ""),
            |ca| Self::of_ca(pem::encode_certificates(ca.signer()), &ca),
        )
    }

    /// Reads what [`Self::answering_ca_query`] made.
    pub(super) fn into_ca_info(self) -> Result<Option<CaInfo>, Error> {
        if self.ca_bundle.is_empty() {
            return Ok(None);
        }
        let signer = certificate::read_certificates(self.chain.as_bytes())?.into_iter().next();
        Ok(Some(CaInfo::new(self.ca_bundle)?.with_details(signer, self.ca_rollover)))
    }

    pub(super) fn of_ca(chain: String, ca: &CaInfo) -> Self {
        Self {
            chain,
            ca_bundle: pem::encode_certificates(ca.bundle()),
            ca_rollover: ca.rollover().cloned(),
        }
    }
}
