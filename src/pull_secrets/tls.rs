//! Decides whether a registry may be reached without TLS.

use super::image::ImageName;
use super::probe::{ProbeAnswer, TlsProbe};
use super::registry_key::RegistryKey;

/// Which registries may be reached without TLS. By default, none.
///
/// `http://` in a secret's key counts for nothing: whoever writes a secret does not get to
/// choose how the scanner connects.
#[derive(Debug, Default)]
pub struct TlsPolicy {
    required: Vec<RegistryKey>,
    plaintext: Vec<RegistryKey>,
    pub(super) probe: Option<TlsProbe>,
}

/// Whether TLS is required, and on what grounds.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TlsDecision {
    /// No choice covers the registry, and no probe was asked.
    RequiredByDefault,
    /// [`TlsPolicy::require_tls`] covers the registry.
    RequiredByChoice,
    /// The probe found that the registry speaks TLS.
    RequiredByProbe,
    /// The probe failed, panicked or timed out, which is no evidence.
    RequiredAfterFailedProbe,
    /// [`TlsPolicy::allow_plaintext`] covers the registry.
    PlaintextByChoice,
    /// The probe found that the registry speaks only plain HTTP.
    PlaintextByProbe,
}

impl TlsDecision {
    /// Whether the registry may be reached without TLS.
    pub fn allows_plaintext(self) -> bool {
        matches!(self, Self::PlaintextByChoice | Self::PlaintextByProbe)
    }
}

impl TlsPolicy {
    /// Requires TLS everywhere.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets the images that this key covers be reached without TLS.
    #[must_use]
    pub fn allow_plaintext(mut self, registry: RegistryKey) -> Self {
        self.plaintext.push(registry);
        self
    }

    /// Requires TLS for the images that this key covers, whatever else allows plain text.
    ///
    /// A workload chooses how its image is spelt, so here the host's case does not matter, and
    /// `:443` is the same as no port.
    #[must_use]
    pub fn require_tls(mut self, registry: RegistryKey) -> Self {
        self.required.push(registry);
        self
    }

    /// Asks this probe about the hosts that no choice covers.
    #[must_use]
    pub fn probe(mut self, probe: TlsProbe) -> Self {
        self.probe = Some(probe);
        self
    }

    pub(super) async fn decide(&self, image: &ImageName) -> TlsDecision {
        if self.required.iter().any(|key| key.covers_any_spelling(image)) {
            return TlsDecision::RequiredByChoice;
        }
        if self.plaintext.iter().any(|key| key.covers(image)) {
            return TlsDecision::PlaintextByChoice;
        }
        let Some(probe) = &self.probe else {
            return TlsDecision::RequiredByDefault;
        };
        match probe.answer(image.host()).await {
            Some(ProbeAnswer::Tls) => TlsDecision::RequiredByProbe,
            Some(ProbeAnswer::PlaintextOnly) => TlsDecision::PlaintextByProbe,
            None => TlsDecision::RequiredAfterFailedProbe,
        }
    }
}
