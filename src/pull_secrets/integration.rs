//! Integrations: a registry key, its credentials and where they came from.

use std::fmt;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use super::image::ImageName;
use super::object_ref::ObjectRef;
use super::registry_key::RegistryKey;
use super::tls::{TlsDecision, TlsPolicy};
use crate::common::quoted::Quoted;

/// A user name and a password, which is wiped from memory when dropped.
///
/// `Debug` shows neither, since some registries take a token as the user name.
#[derive(Clone)]
pub struct Credentials {
    username: String,
    password: SecretString,
}

impl Credentials {
    /// Either may be empty.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        Self { username: username.into(), password: password.into().into() }
    }

    /// The user name.
    pub fn username(&self) -> &str {
        &self.username
    }

    /// The password. Send it to the registry and nowhere else.
    pub fn expose_password(&self) -> &str {
        self.password.expose_secret()
    }

    // Not `PartialEq`, which would invite checking a login with a comparison that leaks timing.
    pub(super) fn same_as(&self, other: &Self) -> bool {
        self.username == other.username && self.expose_password() == other.expose_password()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// Names an integration, and stays the same across new passwords, restarts and releases.
///
/// It reads `secret/CLUSTER/NAMESPACE/NAME/KEY` or `manual/NAME`. In all parts but the key,
/// `%` and `/` are percent-encoded.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IntegrationId(String);

impl IntegrationId {
    /// The ID as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for IntegrationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug, Clone)]
pub(super) enum Source {
    Secret(ObjectRef),
    Manual(Arc<str>),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secret(secret) => write!(f, "secret {secret}"),
            Self::Manual(name) => write!(f, "manual integration {}", Quoted(name)),
        }
    }
}

/// What the store keeps of an integration.
#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) source: Source,
    pub(super) registry: RegistryKey,
    pub(super) credentials: Credentials,
}

impl Entry {
    /// Whether this gives a scanner nothing that `earlier` did not.
    pub(super) fn repeats(&self, earlier: &Self) -> bool {
        self.registry == earlier.registry && self.credentials.same_as(&earlier.credentials)
    }
}

/// Credentials for one registry key, as they stood when the [`Store`](super::Store) was asked.
#[derive(Clone)]
pub struct Integration {
    entry: Arc<Entry>,
    tls: Arc<TlsPolicy>,
}

impl Integration {
    pub(super) fn new(entry: &Arc<Entry>, tls: &Arc<TlsPolicy>) -> Self {
        Self { entry: Arc::clone(entry), tls: Arc::clone(tls) }
    }

    /// Its stable ID.
    pub fn id(&self) -> IntegrationId {
        let escape = |part: &str| part.replace('%', "%25").replace('/', "%2F");
        IntegrationId(match &self.entry.source {
            Source::Secret(secret) => {
                let place = [secret.cluster(), secret.namespace(), secret.name()].map(escape);
                format!("secret/{}/{}", place.join("/"), self.registry())
            }
            Source::Manual(name) => format!("manual/{}", escape(name)),
        })
    }

    /// The secret that it came from, or `None` if it was added manually.
    pub fn secret(&self) -> Option<&ObjectRef> {
        match &self.entry.source {
            Source::Secret(secret) => Some(secret),
            Source::Manual(_) => None,
        }
    }

    /// The name that it was added under, or `None` if it came from a secret.
    pub fn manual_name(&self) -> Option<&str> {
        match &self.entry.source {
            Source::Secret(_) => None,
            Source::Manual(name) => Some(name),
        }
    }

    /// The images that it is for.
    pub fn registry(&self) -> &RegistryKey {
        &self.entry.registry
    }

    /// What to log in with.
    pub fn credentials(&self) -> &Credentials {
        &self.entry.credentials
    }

    /// Whether the registry may be reached without TLS, by the store's [`TlsPolicy`].
    ///
    /// It takes the image because one key can cover many hosts. For an image that the key does
    /// not cover, TLS is required. A policy with a probe needs a tokio runtime with its timer.
    ///
    /// Cancelling drops a probe that this call began; the next caller begins another.
    pub async fn tls(&self, image: &ImageName) -> TlsDecision {
        if self.registry().covers(image) {
            self.tls.decide(image).await
        } else {
            TlsDecision::RequiredByDefault
        }
    }
}

impl fmt::Debug for Integration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Integration")
            .field("id", &self.id().as_str())
            .field("registry", &self.registry().as_str())
            .finish_non_exhaustive()
    }
}

/// Credentials that come from no secret. Every workload may use them, after its own.
#[derive(Debug, Clone)]
pub struct ManualIntegration {
    pub(super) name: Arc<str>,
    pub(super) cluster: Option<Arc<str>>,
    registry: RegistryKey,
    credentials: Credentials,
}

impl ManualIntegration {
    /// The name is its identity: another integration of that name replaces it.
    pub fn new(name: impl Into<String>, registry: RegistryKey, credentials: Credentials) -> Self {
        Self { name: name.into().into(), cluster: None, registry, credentials }
    }

    /// Keeps it to one cluster's workloads, as suits a token from that cluster's cloud account.
    #[must_use]
    pub fn only_in_cluster(mut self, cluster: impl Into<String>) -> Self {
        self.cluster = Some(cluster.into().into());
        self
    }

    pub(super) fn to_entry(&self) -> Entry {
        let Self { name, registry, credentials, .. } = self.clone();
        Entry { source: Source::Manual(name), registry, credentials }
    }
}
