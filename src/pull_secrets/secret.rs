//! Pull secrets, and the names of Kubernetes objects.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::docker_config;
use super::error::{Error, ErrorKind};
use super::integration::{Entry, Source};
use crate::common::quoted::Quoted;

/// Names a secret or a service account: its cluster's ID, its namespace and its name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectRef {
    pub(super) cluster: Arc<str>,
    pub(super) namespace: Arc<str>,
    pub(super) name: Arc<str>,
}

impl ObjectRef {
    /// All three are compared exactly.
    pub fn new(
        cluster: impl Into<String>,
        namespace: impl Into<String>,
        name: impl Into<String>,
    ) -> Self {
        Self {
            cluster: cluster.into().into(),
            namespace: namespace.into().into(),
            name: name.into().into(),
        }
    }

    /// The cluster's ID.
    pub fn cluster(&self) -> &str {
        &self.cluster
    }

    /// The namespace.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// The object's name.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// For messages: `"shop/regcred" in cluster "prod"`.
impl fmt::Display for ObjectRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = format!("{}/{}", self.namespace, self.name);
        write!(f, "{} in cluster {}", Quoted(&path), Quoted(&self.cluster))
    }
}

/// The types of secret that hold registry credentials. Parses from a secret's `type` field.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SecretType {
    /// `kubernetes.io/dockerconfigjson`: the registries are under `auths`.
    DockerConfigJson,
    /// `kubernetes.io/dockercfg`: the older form, with the registries at the top level.
    Dockercfg,
}

impl SecretType {
    /// The value of the secret's `type` field.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::DockerConfigJson => "kubernetes.io/dockerconfigjson",
            Self::Dockercfg => "kubernetes.io/dockercfg",
        }
    }

    /// The key in the secret's `data` that holds the body.
    pub fn data_key(self) -> &'static str {
        match self {
            Self::DockerConfigJson => ".dockerconfigjson",
            Self::Dockercfg => ".dockercfg",
        }
    }
}

impl FromStr for SecretType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let known @ [current, legacy] = [Self::DockerConfigJson, Self::Dockercfg];
        known.into_iter().find(|known| known.as_str() == text).ok_or_else(|| {
            let message = format!("the type {} is neither {current} nor {legacy}", Quoted(text));
            Error::new(ErrorKind::UnknownSecretType, message)
        })
    }
}

impl fmt::Display for SecretType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A pull secret, read into its registry entries.
///
/// It keeps no copy of the body. Its passwords cannot be printed or serialised: only a
/// [`Store`](super::Store) that it is applied to gives them out.
#[derive(Debug, Clone)]
pub struct PullSecret {
    source: ObjectRef,
    pub(super) entries: Arc<[Arc<Entry>]>,
    errors: Arc<[Error]>,
    pub(super) is_managed_elsewhere: bool,
}

impl PullSecret {
    /// Reads `body`: the value under [`SecretType::data_key`], after base64 decoding.
    ///
    /// What cannot be read is listed in [`errors`](Self::errors), and the rest is kept. A secret
    /// that cannot be read at all is still worth applying: its workloads have lost the old
    /// credentials, and [`Store::explain`](super::Store::explain) can then say why.
    pub fn parse(source: ObjectRef, secret_type: SecretType, body: &[u8]) -> Self {
        let (mut entries, mut errors) = (Vec::new(), Vec::new());
        for read in docker_config::read(secret_type, body).unwrap_or_else(|bad| vec![Err(bad)]) {
            let source = Source::Secret(source.clone());
            match read {
                Ok((registry, credentials)) => {
                    entries.push(Arc::new(Entry { source, registry, credentials }));
                }
                Err(error) => errors.push(error.at(source)),
            }
        }
        Self { source, entries: entries.into(), errors: errors.into(), is_managed_elsewhere: false }
    }

    /// Marks it as kept current by something other than the cluster, such as cloud IAM, so that
    /// a resync does not remove it. The mark lasts until the secret's next update.
    #[must_use]
    pub fn managed_elsewhere(mut self) -> Self {
        self.is_managed_elsewhere = true;
        self
    }

    /// Which secret this is.
    pub fn source(&self) -> &ObjectRef {
        &self.source
    }

    /// One error for each entry that was refused, or one for the whole body.
    pub fn errors(&self) -> &[Error] {
        &self.errors
    }
}
