//! The public half of an identity.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{X509Certificate, X509Version};

use super::clock::system_time;
use super::error::Error;
use super::names::Names;
use super::{crypto, path, pem};

pub(super) const CHAIN_FILE: &str = "tls.crt";
pub(super) const KEY_FILE: &str = "tls.key";
pub(super) const CA_FILE: &str = "ca.crt";
pub(super) const NEXT_KEY_FILE: &str = "next.key";

const MAX_CHAIN: usize = 16;

/// How the common name of each root that a local CA generates begins.
pub(super) const GENERATED_NAME: &str = "lanebus local CA ";

/// A certificate with its chain and its CA bundle, and without its key. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Certificate(Arc<Parsed>);

#[derive(PartialEq, Eq)]
struct Parsed {
    chain: Vec<CertificateDer<'static>>,
    ca_bundle: Vec<CertificateDer<'static>>,
    names: Names,
    not_before: SystemTime,
    not_after: SystemTime,
    first_ca_to_end: Option<Range<SystemTime>>,
    fingerprint: [u8; 32],
}

impl Certificate {
    /// The certificate itself, then its intermediates.
    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.0.chain
    }

    /// The chain as `tls.crt` holds it.
    pub fn chain_pem(&self) -> String {
        pem::encode_certificates(self.chain())
    }

    /// The CAs to trust. Empty if none came with the certificate.
    pub fn ca_bundle(&self) -> &[CertificateDer<'static>] {
        &self.0.ca_bundle
    }

    /// The CA bundle as `ca.crt` holds it.
    pub fn ca_bundle_pem(&self) -> String {
        pem::encode_certificates(self.ca_bundle())
    }

    /// The subject alternative names, sorted: DNS names in lower case, then IP addresses, then URIs.
    pub fn names(&self) -> Vec<String> {
        self.0.names.to_strings()
    }

    /// When it becomes valid.
    pub fn not_before(&self) -> SystemTime {
        self.0.not_before
    }

    /// When it expires.
    pub fn not_after(&self) -> SystemTime {
        self.0.not_after
    }

    /// When peers stop accepting it: the earliest end among the certificate, its intermediates and the
    /// root in its CA bundle that it chains to.
    pub fn chain_not_after(&self) -> SystemTime {
        self.first_ca_to_end().map_or(self.not_after(), |ca| ca.end.min(self.not_after()))
    }

    /// The SHA-256 digest of the certificate, in lower-case hexadecimal.
    pub fn fingerprint(&self) -> String {
        self.digest().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// `public_key` is the DER `SubjectPublicKeyInfo` that the first certificate must hold.
    pub(super) fn from_pem(
        chain: &[u8],
        ca_bundle: &[u8],
        public_key: &[u8],
    ) -> Result<Self, Error> {
        let mut chain = read_certificates(chain).map_err(|error| error.at(CHAIN_FILE))?;
        // Joining `cert.pem` and `fullchain.pem` repeats the first certificate.
        chain.dedup();
        let leaf = check_chain(&chain, public_key).map_err(|error| error.at(CHAIN_FILE))?;
        let names = leaf.subject_alternative_name().map_err(|error| {
            Error::invalid(format!("{CHAIN_FILE}: the certificate's names are malformed: {error}"))
        })?;
        let ca_bundle = read_certificates(ca_bundle).map_err(|error| error.at(CA_FILE))?;
        Ok(Self(Arc::new(Parsed {
            first_ca_to_end: path::first_ca_to_end(
                &leaf,
                &parse_all(chain[1..].iter().chain(&ca_bundle)),
                chain.len() - 1,
            ),
            names: Names::from_x509(names.iter().flat_map(|names| &names.value.general_names)),
            not_before: system_time(leaf.validity().not_before),
            not_after: system_time(leaf.validity().not_after),
            fingerprint: crypto::sha256(&chain[0]),
            ca_bundle,
            chain,
        })))
    }

    /// The dates of that one of its intermediates and its root.
    pub(super) fn first_ca_to_end(&self) -> Option<&Range<SystemTime>> {
        self.0.first_ca_to_end.as_ref()
    }

    /// False for a CA of the user's own, and for anything but a CA.
    pub(super) fn is_generated_root(&self) -> bool {
        parse(&self.chain()[0]).is_ok_and(|it| has_generated_name(&it))
    }

    /// Whether one of `cas` signed the certificate or an intermediate.
    pub(super) fn chains_to_one_of(&self, cas: &[CertificateDer<'_>]) -> bool {
        let cas = parse_all(cas);
        parse_all(self.chain()).iter().any(|it| path::first_ca_to_end(it, &cas, 0).is_some())
    }

    pub(super) fn name_set(&self) -> &Names {
        &self.0.names
    }

    pub(super) fn digest(&self) -> [u8; 32] {
        self.0.fingerprint
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificate")
            .field("names", &self.0.names)
            .field("not_before", &self.not_before())
            .field("not_after", &self.not_after())
            .field("fingerprint", &self.fingerprint())
            .finish_non_exhaustive()
    }
}

pub(super) fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    match x509_parser::parse_x509_certificate(der) {
        Ok((_, certificate)) => Ok(certificate),
        Err(error) => Err(Error::invalid(format!("not an X.509 certificate: {error}"))),
    }
}

/// For certificates that have been parsed before.
fn parse_all<'a>(
    all: impl IntoIterator<Item = &'a CertificateDer<'a>>,
) -> Vec<X509Certificate<'a>> {
    all.into_iter().filter_map(|der| parse(der).ok()).collect()
}

/// The certificates of a PEM file, each known to parse.
pub(super) fn read_certificates(input: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let checked = pem::certificates(input)?.into_iter().map(|(line, der)| {
        parse(&der).map_err(|error| error.at(format_args!("line {line}")))?;
        Ok(der)
    });
    checked.collect()
}

/// Checks the chain's shape, not its signatures, and returns its first certificate.
fn check_chain<'a>(
    chain: &'a [CertificateDer<'_>],
    public_key: &[u8],
) -> Result<X509Certificate<'a>, Error> {
    if chain.is_empty() {
        return Err(Error::invalid("no certificate found"));
    }
    if chain.len() > MAX_CHAIN {
        return Err(Error::invalid(format!(
            "a chain of {} certificates is over the limit of {MAX_CHAIN}",
            chain.len()
        )));
    }
    let mut chain = chain.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
    let wrong_order =
        |detail: String| Error::invalid(format!("the chain is in the wrong order: {detail}"));
    match chain.iter().position(|certificate| certificate.public_key().raw == public_key) {
        Some(0) => {}
        Some(index) => {
            return Err(wrong_order(format!(
                "the key's own certificate must come first, but is number {}",
                index + 1
            )));
        }
        None => {
            return Err(Error::invalid("the certificate does not match the private key"));
        }
    }
    for (index, certificate) in chain.iter().enumerate() {
        let issued_it =
            |other: &X509Certificate<'_>| other.subject().as_raw() == certificate.issuer().as_raw();
        if let Some(skipped @ 1..) = chain[index + 1..].iter().position(issued_it) {
            return Err(wrong_order(format!(
                "certificate {} must be followed by its issuer, which is number {}",
                index + 1,
                index + skipped + 2
            )));
        }
    }
    let leaf = chain.swap_remove(0);
    if leaf.version() != X509Version::V3 {
        return Err(Error::invalid(
            "the certificate is not X.509 version 3, which rustls needs; issue it with a subjectAltName",
        ));
    }
    Ok(leaf)
}

pub(super) fn has_generated_name(root: &X509Certificate<'_>) -> bool {
    let mut names = root.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    root.subject().as_raw() == root.issuer().as_raw()
        && names.any(|it| it.starts_with(GENERATED_NAME))
}
