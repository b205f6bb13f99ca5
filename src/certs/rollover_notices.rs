//! Tells a refresher's users that its issuer's CA is rolling over.

use rustls::pki_types::CertificateDer;

use super::ca_info::CaRollover;
use super::state::State;

/// Hands a notice on without waiting. False if it must be tried again.
pub(super) type Publish = Box<dyn Fn(CaRollover) -> bool + Send + Sync>;

pub(super) struct RolloverNotices {
    publish: Publish,
    published: Option<CaRollover>,
}

impl RolloverNotices {
    pub(super) fn new(publish: Publish) -> Self {
        Self { publish, published: None }
    }

    /// Takes the issuer's latest word.
    pub(super) fn update(
        &mut self,
        rollover: Option<&CaRollover>,
        pinned: Option<&[CertificateDer<'static>]>,
        state: &State,
    ) {
        let Some((rollover, roots)) = rollover.and_then(|it| Some((it, it.roots()?))) else {
            return state.metrics.set_rollover(None, 0);
        };
        let unpinned =
            pinned.map_or(0, |pinned| roots.iter().filter(|it| !pinned.contains(it)).count());
        state.metrics.set_rollover(Some(rollover.signs_at()), unpinned);
        if self.published.as_ref() != Some(rollover) && (self.publish)(rollover.clone()) {
            self.published = Some(rollover.clone());
            let date = |time| time::OffsetDateTime::from(time).to_string();
            tracing::warn!(
                certificate = ?state.name,
                pin_by = date(rollover.in_bundles_at()),
                trust_by = date(rollover.signs_at()),
                "the CA is moving to a new root; peers that pin it or hold a copy need the new bundle",
            );
        }
    }
}
