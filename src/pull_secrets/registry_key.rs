//! The key of a registry entry, and kubelet's rules for which images it covers.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;
use std::sync::Arc;

use super::error::{Error, ErrorKind};
use super::image::{ImageName, elide_around, is_ipv6_literal, split_port};
use crate::common::quoted::Quoted;

const MAX_BYTES: usize = 1024;
/// What `https://index.docker.io/v1/`, the key that `docker login` writes, normalises to.
const CLASSIC_HUB_KEY: &str = "index.docker.io";

/// The images that credentials are for: a host, where `*` stands for any part of one DNS label,
/// then an optional port and an optional path prefix.
///
/// ```
/// use lanebus::pull_secrets::RegistryKey;
///
/// let key: RegistryKey = "https://*.acme.test/v2/shop".parse()?;
/// assert_eq!(key.normalized(), "*.acme.test/shop");
/// assert!(key.covers(&"eu.acme.test/shop/cart".parse()?));
/// assert!(!key.covers(&"eu.acme.test:5000/shop/cart".parse()?));
/// # Ok::<(), lanebus::pull_secrets::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct RegistryKey {
    written: Arc<str>,
    normalized: Arc<str>,
}

/// The first part of a key that an image does not fit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mismatch {
    Host,
    Port,
    Path,
}

impl RegistryKey {
    /// The key as it was written, except that a login or a query in it is replaced by `…`.
    pub fn as_str(&self) -> &str {
        &self.written
    }

    /// The key without its scheme, a leading `/v1/` or `/v2/`, or a lone trailing slash.
    pub fn normalized(&self) -> &str {
        &self.normalized
    }

    /// Whether this key's credentials can be offered for the image.
    ///
    /// That includes `index.docker.io` for an image on Docker Hub, which a lookup falls back on
    /// only when no other key fits.
    pub fn covers(&self, image: &ImageName) -> bool {
        self.mismatch(image).is_none() || self.is_hub_fallback_for(image)
    }

    pub(super) fn is_hub_fallback_for(&self, image: &ImageName) -> bool {
        image.is_on_docker_hub() && self.normalized() == CLASSIC_HUB_KEY
    }

    /// Like [`covers`](Self::covers), but however the image spells the same host and port.
    pub(super) fn covers_any_spelling(&self, image: &ImageName) -> bool {
        let (authority, path) = self.authority_and_path();
        let [(pattern, port), (host, image_port)] = [authority, image.host()].map(tls_endpoint);
        self.covers(image)
            || (host_fits(&pattern, &host)
                && port == image_port
                && image.repository().starts_with(path))
    }

    fn authority_and_path(&self) -> (&str, &str) {
        self.normalized.split_once('/').unwrap_or((&self.normalized, ""))
    }

    pub(super) fn mismatch(&self, image: &ImageName) -> Option<Mismatch> {
        let (authority, path) = self.authority_and_path();
        let (pattern, port) = split_port(authority);
        let (image_host, image_port) = split_port(image.host());
        if !host_fits(pattern, image_host) {
            Some(Mismatch::Host)
        } else if port != image_port {
            Some(Mismatch::Port)
        } else if !image.repository().starts_with(path) {
            Some(Mismatch::Path)
        } else {
            None
        }
    }
}

impl FromStr for RegistryKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let written = redact(text);
        match normalize(text) {
            Ok(normalized) => Ok(Self { written: written.into(), normalized: normalized.into() }),
            Err(cause) => Err(Error::new(
                ErrorKind::InvalidRegistry,
                format!("{} is not a registry key: {cause}", Quoted(&written)),
            )),
        }
    }
}

impl fmt::Display for RegistryKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

fn split_scheme(key: &str) -> (&str, &str) {
    ["https://", "http://"]
        .into_iter()
        .find_map(|scheme| Some((scheme, key.strip_prefix(scheme)?)))
        .unwrap_or(("", key))
}

/// kubelet reads a key as a URL, so a login or a query may be there, with a password in it.
fn redact(key: &str) -> String {
    let (scheme, rest) = split_scheme(key);
    format!("{scheme}{}", elide_around(rest, rest.rfind('@').unwrap_or(0)))
}

fn normalize(key: &str) -> Result<String, String> {
    if key.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    if !key.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("it has a space or a character that is not printable ASCII".into());
    }
    let (_, rest) = split_scheme(key);
    if rest.contains("://") {
        return Err("only the schemes https:// and http:// are understood".into());
    }
    let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    if login.contains(['/', '?', '#']) {
        return Err("it has an @ after the host".into());
    }
    let rest = &rest[..rest.find(['?', '#']).unwrap_or(rest.len())];
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    check_authority(authority)?;
    if path.contains('%') {
        return Err("its path has a percent escape; write the character itself".into());
    }
    let has_api_version = path.starts_with("/v1/") || path.starts_with("/v2/");
    let path = if has_api_version { &path["/v1".len()..] } else { path };
    Ok(if path == "/" { authority.to_owned() } else { format!("{authority}{path}") })
}

fn check_authority(authority: &str) -> Result<(), &'static str> {
    let (host, port) = split_port(authority);
    let is_host_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte);
    if host.is_empty() {
        Err("it has no host")
    } else if !port.bytes().all(|byte| byte.is_ascii_digit()) {
        Err("its port is not a number")
    } else if !host.bytes().all(is_host_byte) && !is_ipv6_literal(host) {
        Err("its host is neither a name, in which * is the only wildcard, nor an IP address")
    } else {
        Ok(())
    }
}

/// The host and port that a TLS client would connect to, each in one spelling.
fn tls_endpoint(authority: &str) -> (String, &str) {
    let (host, port) = split_port(authority);
    let host = match host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        Ok(address) => format!("[{address}]"),
        Err(_) => host.to_ascii_lowercase(),
    };
    match port {
        "" => (host, "443"),
        _ => (host, port.trim_start_matches('0')),
    }
}

fn host_fits(pattern: &str, host: &str) -> bool {
    let mut labels = host.split('.');
    pattern.split('.').all(|glob| labels.next().is_some_and(|label| label_fits(glob, label)))
        && labels.next().is_none()
}

fn label_fits(glob: &str, label: &str) -> bool {
    let Some((head, rest)) = glob.split_once('*') else {
        return glob == label;
    };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = label.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
    // Taking each piece at its first occurrence leaves the most room, so nothing backtracks.
    between
        .and_then(|between| {
            middle.split('*').try_fold(between, |rest, piece| Some(rest.split_once(piece)?.1))
        })
        .is_some()
}
