//! Follows a certificate up to its root, to find the CA that ends first.

use std::cmp::min_by_key;
use std::ops::Range;
use std::time::SystemTime;

use x509_parser::error::X509Error;
use x509_parser::prelude::X509Certificate;

use super::clock::system_time;

/// Far more than a real chain needs. A bundle may hold thousands of CAs of one name.
const MAX_SIGNATURE_CHECKS: usize = 100;

/// The dates of whichever CA ends first on the path from `leaf` through `cas`, of which the first `sent`
/// go to peers with it. Of several paths it takes one that reaches the others, and of those the one that
/// lasts longest, as a peer would. `None` if none of them signed it.
pub(super) fn first_ca_to_end(
    leaf: &X509Certificate<'_>,
    cas: &[X509Certificate<'_>],
    sent: usize,
) -> Option<Range<SystemTime>> {
    Search { cas, sent, path: Vec::new(), checks_left: MAX_SIGNATURE_CHECKS }
        .above(leaf)
        .map(|path| path.first_to_end)
}

/// From some certificate upwards.
struct Path {
    reaches_bundle: bool,
    first_to_end: Range<SystemTime>,
}

struct Search<'a> {
    cas: &'a [X509Certificate<'a>],
    sent: usize,
    /// The indexes of the CAs below the present one.
    path: Vec<usize>,
    checks_left: usize,
}

impl Search<'_> {
    fn above(&mut self, child: &X509Certificate<'_>) -> Option<Path> {
        if is_root(child) {
            return None;
        }
        let (mut best, mut is_signer_sent) = (None, false);
        for (index, ca) in self.cas.iter().enumerate() {
            // A peer has the roots, but of the intermediates only those that it is sent.
            let is_unknown_to_peers = index >= self.sent && is_signer_sent && !is_root(ca);
            if is_unknown_to_peers || self.path.contains(&index) || !self.has_signed(ca, child) {
                continue;
            }
            is_signer_sent |= index < self.sent;
            self.path.push(index);
            let mut path = Path { reaches_bundle: index >= self.sent, first_to_end: validity(ca) };
            if let Some(higher) = self.above(ca) {
                path.reaches_bundle |= higher.reaches_bundle;
                path.first_to_end = min_by_key(path.first_to_end, higher.first_to_end, |it| it.end);
            }
            self.path.pop();
            let rank = |it: &Path| (it.reaches_bundle, it.first_to_end.end);
            best = best.filter(|best| rank(best) >= rank(&path)).or(Some(path));
        }
        best
    }

    fn has_signed(&mut self, ca: &X509Certificate<'_>, child: &X509Certificate<'_>) -> bool {
        if ca.subject().as_raw() != child.issuer().as_raw() || self.checks_left == 0 {
            return false;
        }
        self.checks_left -= 1;
        // A peer may know an algorithm that ring does not, and then the names must do.
        let verdict = child.verify_signature(Some(ca.public_key()));
        matches!(verdict, Ok(()) | Err(X509Error::SignatureUnsupportedAlgorithm))
    }
}

fn is_root(certificate: &X509Certificate<'_>) -> bool {
    certificate.subject().as_raw() == certificate.issuer().as_raw()
}

pub(super) fn validity(certificate: &X509Certificate<'_>) -> Range<SystemTime> {
    system_time(certificate.validity().not_before)..system_time(certificate.validity().not_after)
}
