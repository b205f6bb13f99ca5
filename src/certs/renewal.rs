//! The event that announces a change.

use std::sync::Arc;

use super::certificate::Certificate;

/// Published when a refresher takes another certificate or CA bundle into use. It holds no key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Renewal {
    pub(super) name: Arc<str>,
    pub(super) certificate: Certificate,
    pub(super) source: Source,
}

impl Renewal {
    /// The refresher's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The certificate now in use, with its chain and CA bundle.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Where it came from.
    pub fn source(&self) -> Source {
        self.source
    }
}

/// Where the certificate of a [`Renewal`] came from.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    /// The issuer signed it for this refresher.
    Issuer,
    /// It was found in the store: at the start, or after something else changed the store.
    Store,
}
