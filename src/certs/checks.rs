//! What a certificate must pass before it replaces another.

use std::time::{Duration, SystemTime};

use rustls::pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, KeyUsage};

use super::certificate::{self, Certificate};
use super::clock::{between, since_epoch, system_time};
use super::crypto;
use super::error::Error;
use super::names::Names;

/// A start further off than this is a wrong clock, not skew that is worth waiting out.
const MAX_WAIT_FOR_START: Duration = Duration::from_secs(3600);

/// Passes a certificate that is valid now or soon will be.
pub(super) fn dates(certificate: &Certificate, now: SystemTime) -> Result<(), Error> {
    let (not_before, not_after) = (certificate.not_before(), certificate.not_after());
    let problem = if not_after <= not_before {
        "ends before it begins".to_owned()
    } else if not_after <= now {
        format!("expired {} s ago", between(not_after, now).as_secs())
    } else if between(now, not_before) > MAX_WAIT_FOR_START {
        format!(
            "is not valid for another {} s; is a clock wrong?",
            between(now, not_before).as_secs()
        )
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("the certificate {problem}")))
}

pub(super) fn names(certificate: &Certificate, wanted: &Names) -> Result<(), Error> {
    let found = certificate.name_set();
    if found != wanted {
        return Err(Error::invalid(format!("the certificate names {found:?}, not {wanted:?}")));
    }
    Ok(())
}

/// A bundle that goes while the certificate stays is a file caught half written. Using it would
/// refuse every peer.
pub(super) fn bundle_not_lost(
    certificate: &Certificate,
    in_use: &Certificate,
) -> Result<(), Error> {
    let lost = certificate.ca_bundle().is_empty() && !in_use.ca_bundle().is_empty();
    if lost && certificate.chain() == in_use.chain() {
        return Err(Error::invalid("the CA bundle has gone missing or is empty"));
    }
    Ok(())
}

/// Peers are trusted by the bundle, and no signature covers it: whoever relays a genuine
/// certificate could add a CA of their own.
pub(super) fn bundle_pinned(
    certificate: &Certificate,
    pinned: &[CertificateDer<'static>],
) -> Result<(), Error> {
    match certificate.ca_bundle().iter().find(|ca| !pinned.contains(ca)) {
        Some(stranger) => Err(Error::invalid(format!(
            "the CA bundle holds {:?}, which is not among the pinned CAs",
            certificate::parse(stranger)?.subject().to_string()
        ))),
        None => Ok(()),
    }
}

/// Verifies the chain up to its CA bundle, for a TLS server or client, as of its first use.
pub(super) fn chain(certificate: &Certificate, now: SystemTime) -> Result<(), Error> {
    let first_use = now.max(certificate.not_before());
    // webpki ignores a root's own dates, but OpenSSL and Go peers do not.
    let in_date = |root: &&CertificateDer<'_>| {
        certificate::parse(root)
            .is_ok_and(|root| first_use <= system_time(root.validity().not_after))
    };
    let anchors: Vec<_> = certificate
        .ca_bundle()
        .iter()
        .filter(in_date)
        .filter_map(|root| webpki::anchor_from_trusted_cert(root).ok())
        .collect();
    if anchors.is_empty() {
        return Err(Error::invalid("there is no unexpired CA to verify the chain with"));
    }
    let algorithms = crypto::provider().signature_verification_algorithms.all;
    let verify = |usage: KeyUsage| {
        let (leaf, intermediates) = (&certificate.chain()[0], &certificate.chain()[1..]);
        let time = UnixTime::since_unix_epoch(since_epoch(first_use));
        EndEntityCert::try_from(leaf)?
            .verify_for_usage(algorithms, &anchors, intermediates, time, usage, None, None)
            .map(drop)
    };
    match verify(KeyUsage::server_auth()) {
        Err(webpki::Error::RequiredEkuNotFoundContext(_)) => verify(KeyUsage::client_auth()),
        verdict => verdict,
    }
    .map_err(|error| Error::invalid(format!("the chain does not verify: {error}")))
}
