//! Subject alternative names, in one spelling so that they compare.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use rcgen::{DistinguishedName, DnType, SanType};
use rustls::pki_types::DnsName;
use x509_parser::extensions::GeneralName;

use super::error::Error;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Dns(String),
    Ip(IpAddr),
    Uri(String),
    /// A kind that nobody can ask for or allow here. It is kept so that it fails comparisons.
    Unsupported(String),
}

impl Name {
    fn parse(text: &str) -> Result<Self, Error> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Ip(address));
        }
        if text.contains("://") && is_uri(text) {
            return Ok(Self::Uri(text.to_owned()));
        }
        let host = text.strip_suffix('.').unwrap_or(text);
        if is_dns_name(host) {
            return Ok(Self::Dns(host.to_ascii_lowercase()));
        }
        Err(Error::invalid_option(format!(
            "{text:?} is not a DNS name (in ASCII, without a port), an IP address or a URI"
        )))
    }

    fn from_x509(name: &GeneralName<'_>) -> Self {
        let known = match *name {
            GeneralName::DNSName(host) if is_dns_name(host) => {
                Some(Self::Dns(host.to_ascii_lowercase()))
            }
            GeneralName::URI(uri) if is_uri(uri) => Some(Self::Uri(uri.to_owned())),
            GeneralName::IPAddress(octets) => <[u8; 4]>::try_from(octets)
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
                .map(Self::Ip)
                .ok(),
            _ => None,
        };
        known.unwrap_or_else(|| Self::Unsupported(name.to_string()))
    }

    /// As in TLS, a wildcard stands for exactly one label.
    fn covers(&self, other: &Self) -> bool {
        if let (Self::Dns(pattern), Self::Dns(host)) = (self, other)
            && let Some(parent) = pattern.strip_prefix("*.")
        {
            return host.split_once('.').is_some_and(|(_, rest)| rest == parent);
        }
        self == other
    }

    fn to_san(&self) -> Result<SanType, rcgen::Error> {
        match self {
            Self::Dns(host) => Ok(SanType::DnsName(host.as_str().try_into()?)),
            Self::Ip(address) => Ok(SanType::IpAddress(*address)),
            Self::Uri(uri) => Ok(SanType::URI(uri.as_str().try_into()?)),
            Self::Unsupported(_) => Err(rcgen::Error::InvalidNameType),
        }
    }
}

/// Enough that its text cannot be taken for a DNS name or an IP address.
fn is_uri(text: &str) -> bool {
    text.contains(':')
        && text.parse::<IpAddr>().is_err()
        && text.bytes().all(|byte| byte.is_ascii_graphic())
}

fn is_dns_name(host: &str) -> bool {
    DnsName::try_from(host.strip_prefix("*.").unwrap_or(host)).is_ok()
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dns(text) | Self::Uri(text) | Self::Unsupported(text) => f.write_str(text),
            Self::Ip(address) => address.fmt(f),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Names(BTreeSet<Name>);

impl Names {
    pub(super) fn parse(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let names = names.into_iter().map(|name| Name::parse(name.as_ref()));
        let names = Self(names.collect::<Result<_, _>>()?);
        if names.is_empty() {
            return Err(Error::invalid_option(
                "at least one DNS name, IP address or URI is needed",
            ));
        }
        Ok(names)
    }

    pub(super) fn from_x509<'a>(names: impl IntoIterator<Item = &'a GeneralName<'a>>) -> Self {
        Self(names.into_iter().map(Name::from_x509).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// For the names of a certificate. A CA's pattern of allowed names may be wider.
    pub(super) fn check_wildcards(&self) -> Result<(), Error> {
        let is_too_wide = |name: &&Name| matches!(name, Name::Dns(host) if host.strip_prefix("*.").is_some_and(|it| !it.contains('.')));
        self.0.iter().find(is_too_wide).map_or(Ok(()), |name| {
            Err(Error::invalid_option(format!(
                "{:?} would never match, since rustls and OpenSSL need two labels after a star, as in \"*.svc.internal\"",
                name.to_string()
            )))
        })
    }

    pub(super) fn first_not_covered_by(&self, allowed: &Self) -> Option<&Name> {
        self.0.iter().find(|name| !allowed.0.iter().any(|pattern| pattern.covers(name)))
    }

    pub(super) fn to_strings(&self) -> Vec<String> {
        self.0.iter().map(Name::to_string).collect()
    }

    /// Parameters that hold these names, with the first that fits as the common name.
    pub(super) fn to_params(&self) -> Result<rcgen::CertificateParams, rcgen::Error> {
        const MAX_COMMON_NAME: usize = 64;
        let mut params = rcgen::CertificateParams::default();
        params.subject_alt_names = self.0.iter().map(Name::to_san).collect::<Result<_, _>>()?;
        params.distinguished_name = DistinguishedName::new();
        if let Some(name) = self.to_strings().into_iter().find(|name| name.len() <= MAX_COMMON_NAME)
        {
            params.distinguished_name.push(DnType::CommonName, name);
        }
        Ok(params)
    }
}

/// Quoted and escaped, since names from a peer end up in logs.
impl fmt::Debug for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_strings().fmt(f)
    }
}
