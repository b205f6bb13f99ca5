//! The types of pull secret.

use std::fmt;
use std::str::FromStr;

use super::error::{Error, ErrorKind};
use crate::common::quoted::Quoted;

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
