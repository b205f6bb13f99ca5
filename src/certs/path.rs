//! Follows a certificate up to its root, to find the CA that ends first.

use std::ops::Range;
use std::time::SystemTime;

use x509_parser::error::X509Error;
use x509_parser::prelude::X509Certificate;

use super::clock::system_time;

/// Far more than a real chain needs. A bundle may hold thousands of CAs of one name.
const MAX_SIGNATURE_CHECKS: usize = 100;

/// The dates of whichever CA ends first on the path from `leaf` through `cas`. Of several paths it
/// takes the one that lasts longest, as a peer would. `None` if none of them signed it.
pub(super) fn first_ca_to_end(
    leaf: &X509Certificate<'_>,
    cas: &[X509Certificate<'_>],
) -> Option<Range<SystemTime>> {
    Search { cas, path: Vec::new(), checks_left: MAX_SIGNATURE_CHECKS }.above(leaf)
}

struct Search<'a> {
    cas: &'a [X509Certificate<'a>],
    /// The indexes of the CAs below the present one.
    path: Vec<usize>,
    checks_left: usize,
}

impl Search<'_> {
    fn above(&mut self, child: &X509Certificate<'_>) -> Option<Range<SystemTime>> {
        if child.subject().as_raw() == child.issuer().as_raw() {
            return None;
        }
        let mut best: Option<Range<SystemTime>> = None;
        for (index, ca) in self.cas.iter().enumerate() {
            if self.path.contains(&index) || !self.has_signed(ca, child) {
                continue;
            }
            self.path.push(index);
            let own = validity(ca);
            let first = self.above(ca).filter(|higher| higher.end < own.end).unwrap_or(own);
            self.path.pop();
            best = best.filter(|best| best.end >= first.end).or(Some(first));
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

pub(super) fn validity(certificate: &X509Certificate<'_>) -> Range<SystemTime> {
    system_time(certificate.validity().not_before)..system_time(certificate.validity().not_after)
}
