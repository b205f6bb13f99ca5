//! How a generated CA moves to a new root. It knows no clock and no store.
//!
//! Each step follows from the roots' own dates, so all who share a CA agree without talking, and a
//! restart changes nothing. In shares of the old root's life, if the first step is on time:
//!
//! ```text
//! 50%   the new root is made and stored, and peers are told
//! 60%   it enters the bundles; no certificate that came with no notice is allowed to end later
//! 80%   it begins to sign; no certificate whose bundle lacks it is allowed to end later
//! 100%  the old root ends, with all that it signed, and leaves the bundles
//! ```

use std::ops::Range;
use std::time::{Duration, SystemTime};

use rustls::pki_types::CertificateDer;

use super::authority;
use crate::certs::ca_info::{CaInfo, CaRollover};
use crate::certs::certificate::{self, Certificate};
use crate::certs::clock::between;
use crate::certs::error::Error;
use crate::certs::identity::Identity;
use crate::certs::path::validity;
use crate::certs::pem;

/// A CA that has lain unused until the last thousandth of its life is left to end: peers would get no warning.
const LEAST_NOTICE_SHARE: u32 = 1000;

/// The times that follow from a new root made at some moment.
struct Plan {
    in_bundles_at: SystemTime,
    signs_at: SystemTime,
}

impl Plan {
    fn new(old: &Certificate, made: SystemTime) -> Self {
        let left = between(made, old.not_after()).as_secs();
        let after = |fifths| made + Duration::from_secs(left * fifths / 5);
        Self { in_bundles_at: after(1), signs_at: after(3) }
    }

    fn of(ca: &Identity) -> Option<Self> {
        Some(Self::new(ca.certificate(), ca.next()?.certificate().not_before()))
    }
}

/// The CA as it should be stored at `now`, with a new root of at least `lifetime` if one is due.
pub(super) fn advance(
    ca: &Identity,
    now: SystemTime,
    lifetime: Duration,
) -> Result<Identity, Error> {
    let ca = settle(ca, now)?;
    if !needs_new_root(&ca, now) {
        return Ok(ca);
    }
    // Its own rollover must not begin before this one is over.
    let lifetime = lifetime.max(between(now, ca.certificate().not_after()) * 2);
    let next = authority::generate_root(now, lifetime, Some(ca.certificate()))?;
    let mut bundle = without_successors(ca.certificate());
    bundle.extend_from_slice(next.certificate().chain());
    ca.with_ca_bundle(&bundle)?.with_next_key(next.key_pem())
}

/// Takes the steps that need nothing new, and so are safe even if they cannot be stored.
pub(super) fn settle(ca: &Identity, now: SystemTime) -> Result<Identity, Error> {
    if !ca.certificate().is_generated_root() {
        return Ok(ca.clone());
    }
    if ca.certificate().ca_bundle().is_empty() {
        return ca.with_ca_bundle(ca.certificate().chain());
    }
    let has_switched = Plan::of(ca).is_some_and(|plan| plan.signs_at <= now);
    let signer = ca.next().filter(|_| has_switched).unwrap_or(ca);
    let mut bundle = ca.certificate().ca_bundle().to_vec();
    bundle.retain(|root| {
        *root == signer.certificate().chain()[0]
            || generated_dates(root).is_none_or(|it| now < it.end)
    });
    let is_unchanged = !has_switched && bundle.len() == ca.certificate().ca_bundle().len();
    if is_unchanged { Ok(ca.clone()) } else { signer.with_ca_bundle(&bundle) }
}

pub(super) fn needs_new_root(ca: &Identity, now: SystemTime) -> bool {
    ca.next().is_none() && time_for_new_root(ca.certificate()).is_some_and(|it| it.contains(&now))
}

/// What goes out with a certificate that is signed at `now`, and the latest that it may end.
pub(super) fn terms(ca: &Identity, now: SystemTime) -> (CaInfo, SystemTime) {
    let own = ca.certificate();
    let plan = Plan::of(ca);
    let (bundle, latest_end) = match (&plan, time_for_new_root(own)) {
        (Some(plan), _) if plan.in_bundles_at <= now => (own.ca_bundle().to_vec(), own.not_after()),
        (Some(plan), _) => (without_successors(own), plan.signs_at),
        // A new root cannot be made earlier than this. A peer that hears of it only by renewing does so in time.
        (None, Some(time)) if now < time.end => {
            (without_successors(own), Plan::new(own, time.start.max(now)).in_bundles_at)
        }
        (None, _) => (own.ca_bundle().to_vec(), own.not_after()),
    };
    let notice = plan.map(|plan| {
        CaRollover::new(
            pem::encode_certificates(own.ca_bundle()),
            plan.in_bundles_at,
            plan.signs_at,
        )
    });
    (CaInfo::of_signer(own.chain()[0].clone(), bundle, notice), latest_end)
}

/// `None` for a CA of the user's own, which may have been put where a generated one is kept.
fn time_for_new_root(ca: &Certificate) -> Option<Range<SystemTime>> {
    let life = between(ca.not_before(), ca.not_after());
    let half = Duration::from_secs(life.as_secs() / 2);
    ca.is_generated_root()
        .then(|| ca.not_before() + half..ca.not_after() - life / LEAST_NOTICE_SHARE)
}

fn generated_dates(root: &CertificateDer<'_>) -> Option<Range<SystemTime>> {
    let root = certificate::parse(root).ok()?;
    certificate::has_generated_name(&root).then(|| validity(&root))
}

/// Its bundle, less the next root and any whose key a store has lost.
fn without_successors(ca: &Certificate) -> Vec<CertificateDer<'static>> {
    let is_successor =
        |root| certificate::parse(root).is_ok_and(|it| authority::is_successor(&it, ca));
    ca.ca_bundle().iter().filter(|root| !is_successor(root)).cloned().collect()
}
