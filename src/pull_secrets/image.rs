//! Image names, reduced to the host and repository that credentials are matched against.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use oci_spec::distribution::{ParseError, Reference};

use super::error::{Error, ErrorKind};
use crate::common::quoted::Quoted;

const MAX_BYTES: usize = 1024;
const DOCKER_HUB: &str = "docker.io";

/// A valid image name, with Docker Hub's short forms spelt out and the tag and digest left off.
///
/// Credentials never depend on those two, so they count neither for equality nor for `Display`.
///
/// ```
/// use lanebus::pull_secrets::ImageName;
///
/// let image: ImageName = "nginx:1.27".parse()?;
/// assert_eq!((image.host(), image.repository()), ("docker.io", "library/nginx"));
/// assert_eq!(image.to_string(), "docker.io/library/nginx");
/// assert!("reg.acme.test/App".parse::<ImageName>().is_err());
/// # Ok::<(), lanebus::pull_secrets::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ImageName {
    host: String,
    repository: String,
}

impl ImageName {
    /// The registry's host, with its port if the name gave one.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The path within the registry, such as `library/nginx`.
    pub fn repository(&self) -> &str {
        &self.repository
    }

    pub(super) fn is_on_docker_hub(&self) -> bool {
        self.host == DOCKER_HUB
    }

    fn new(host: &str, repository: &str) -> Self {
        Self { host: host.to_owned(), repository: repository.to_owned() }
    }

    /// `oci-spec` holds the grammar. The rest is where kubelet's parser differs from it.
    fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("it is longer than {MAX_BYTES} bytes"));
        }
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("it has a space or a character that is not printable ASCII".into());
        }
        if text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err("64 hexadecimal digits are an image's ID, not its name".into());
        }
        if let Some((host, rest)) = text.split_once('/')
            && let (address, port) = split_port(host)
            && is_ipv6_literal(address)
        {
            let colon = if address == host { "" } else { ":" };
            let stand_in = reference(&format!("localhost{colon}{port}/{rest}"))?;
            return Ok(Self::new(host, stand_in.repository()));
        }
        let reference = reference(text)?;
        Ok(match reference.repository().split_once('/') {
            // Docker Hub has no upper-case accounts, so `Builder/app` is on the host `Builder`.
            Some((host, rest)) if has_upper_case(host) => Self::new(host, rest),
            _ => Self::new(reference.registry(), reference.repository()),
        })
    }
}

impl FromStr for ImageName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).map_err(|cause| {
            let name = Quoted(&redact(text)).to_string();
            Error::new(ErrorKind::InvalidImage, format!("{name} is not an image name: {cause}"))
        })
    }
}

impl fmt::Display for ImageName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.host, self.repository)
    }
}

fn reference(text: &str) -> Result<Reference, String> {
    Reference::try_from(text).map_err(|error| match error {
        ParseError::ReferenceInvalidFormat if text.contains("://") => {
            "it must not start with a scheme".into()
        }
        ParseError::ReferenceInvalidFormat
            if Reference::try_from(text.to_ascii_lowercase()).is_ok() =>
        {
            "the repository must be in lower case".into()
        }
        ParseError::ReferenceInvalidFormat => {
            "expected [host[:port]/]repository[:tag][@digest]".into()
        }
        other => other.to_string(),
    })
}

fn has_upper_case(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_uppercase())
}

/// Hides the `user:password@` or the `?token=` of a URL that was given by mistake.
fn redact(text: &str) -> String {
    let starts_digest = |at: usize| {
        ["@sha256:", "@sha384:", "@sha512:"].iter().any(|start| text[at..].starts_with(start))
    };
    let login = text.rmatch_indices('@').find(|&(at, _)| !starts_digest(at));
    elide_around(text, login.map_or(0, |(at, _)| at))
}

/// Puts `…` for what comes before `start`, and for a query or a fragment.
pub(super) fn elide_around(text: &str, start: usize) -> String {
    let end = text.find(['?', '#']).map_or(text.len(), |mark| mark + 1);
    let login = if start > 0 { "…" } else { "" };
    let query = if end < text.len() { "…" } else { "" };
    format!("{login}{}{query}", text.get(start..end).unwrap_or(""))
}

/// Splits `host:port`. The port is empty if there is none.
pub(super) fn split_port(authority: &str) -> (&str, &str) {
    match authority.rsplit_once(':') {
        Some(parts) if !authority.ends_with(']') => parts,
        _ => (authority, ""),
    }
}

pub(super) fn is_ipv6_literal(host: &str) -> bool {
    host.strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .is_some_and(|address| !address.contains('.') && address.parse::<Ipv6Addr>().is_ok())
}
