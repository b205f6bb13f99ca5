//! Asking for a certificate, and judging what comes back.

use std::time::{Duration, SystemTime};

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::certificate::Certificate;
use super::checks;
use super::error::Error;
use super::identity::Identity;
use super::issuer::{DynIssuer, SigningReply, SigningRequest};
use super::names::Names;
use super::schedule::Window;

/// The standing order for one certificate: what to ask for, whom, and when.
pub(super) struct Order {
    pub(super) issuer: Box<dyn DynIssuer>,
    pub(super) names: Names,
    pub(super) lifetime: Option<Duration>,
    pub(super) window: Window,
    pub(super) pinned_cas: Option<Vec<CertificateDer<'static>>>,
}

impl Order {
    /// Makes a new key, and gets the issuer's reply for it.
    pub(super) async fn place(&self) -> Result<(PrivateKeyDer<'static>, SigningReply), Error> {
        let (key, request) = SigningRequest::generate(&self.names, self.lifetime)?;
        Ok((key, self.issuer.issue_boxed(request).await?))
    }

    /// The identity that a reply makes, if it is fit to replace `in_use`.
    pub(super) fn accept(
        &self,
        key: PrivateKeyDer<'static>,
        reply: &SigningReply,
        in_use: Option<&Certificate>,
        now: SystemTime,
    ) -> Result<Identity, Error> {
        let identity = Identity::with_key(
            reply.chain_pem().as_bytes(),
            key,
            reply.ca_bundle_pem().as_bytes(),
        )?;
        let new = identity.certificate();
        self.check(new, now)?;
        let is_as_good =
            |old: &Certificate| old.not_after() >= new.not_after() && self.check(old, now).is_ok();
        if self.window.schedule(new).due() <= now && in_use.is_some_and(is_as_good) {
            return Err(Error::invalid(
                "the certificate is already due for renewal, and ends no later than the one in use",
            ));
        }
        Ok(identity)
    }

    /// Whether a certificate, issued or stored, fills this order.
    pub(super) fn check(&self, certificate: &Certificate, now: SystemTime) -> Result<(), Error> {
        checks::names(certificate, &self.names)?;
        checks::dates(certificate, now)?;
        checks::chain(certificate, now)?;
        if let Some(pinned) = &self.pinned_cas {
            checks::bundle_pinned(certificate, pinned)?;
        }
        Ok(())
    }
}
