//! The configuration file. `docs/agent.toml` is a sample, with every key.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lanebus::scope::{self, Rules};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::input::{self, Place, Problem};
use crate::logging;

pub(crate) const DEFAULT_STALE_AFTER: Duration = Duration::from_secs(60);

const MAX_BYTES: usize = 16 << 20;
const MAX_SECRET_BYTES: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(default = "Config::default_state_dir")]
    pub(crate) state_dir: PathBuf,
    #[serde(default = "Config::default_grace")]
    pub(crate) grace: Span,
    pub(crate) cluster: Cluster,
    #[serde(default)]
    pub(crate) input: Input,
    #[serde(default)]
    pub(crate) log: logging::Options,
    #[serde(default)]
    pub(crate) http: Http,
    #[serde(default)]
    pub(crate) scopes: BTreeMap<String, Rules>,
    #[serde(default)]
    pub(crate) certificates: BTreeMap<Name, Certificate>,
    #[serde(default)]
    pub(crate) ca: Ca,
    pub(crate) kubernetes: Option<Kubernetes>,
    pub(crate) nats: Option<Nats>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(crate) struct Cluster {
    #[serde(deserialize_with = "not_empty")]
    name: String,
    id: Option<String>,
    #[serde(default)]
    labels: BTreeMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Input {
    pub(crate) files: Vec<PathBuf>,
    pub(crate) stdin: bool,
    pub(crate) exit_at_end: bool,
    pub(crate) stale_after: Option<Span>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Kubernetes {
    pub(crate) kubeconfig: Option<PathBuf>,
    pub(crate) context: Option<String>,
    pub(crate) pull_secrets: bool,
    pub(crate) timeout: Option<Span>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Ca {
    pub(crate) lifetime: Option<Span>,
    pub(crate) secret: Option<SecretName>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Http {
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) without_token: bool,
    pub(crate) call_limit: Option<Span>,
}

#[derive(Deserialize)]
#[serde(try_from = "CertificateKeys")]
pub(crate) enum Certificate {
    /// Signed by the agent's own CA, and kept in the Secret or else the state directory.
    Issued {
        names: Vec<String>,
        lifetime: Option<Span>,
        secret: Option<SecretName>,
    },
    /// Kept in this directory by something else.
    Followed(PathBuf),
    FollowedSecret(SecretName),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct CertificateKeys {
    names: Option<Vec<String>>,
    lifetime: Option<Span>,
    secret: Option<SecretName>,
    follow: Option<PathBuf>,
    follow_secret: Option<SecretName>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(crate) struct Nats {
    #[serde(rename = "url", deserialize_with = "urls_without_login")]
    pub(crate) urls: Vec<String>,
    pub(crate) user: Option<String>,
    pub(crate) password_file: Option<PathBuf>,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) export_inventory: Option<String>,
    pub(crate) import_inventory: Option<String>,
    pub(crate) stream: Option<String>,
    pub(crate) stream_subjects: Option<Vec<String>>,
    pub(crate) stream_replicas: Option<usize>,
    pub(crate) resend_interval: Option<Span>,
}

/// A length of time with its unit, such as `90s` or `1h 30m`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Span(pub(crate) Duration);

/// A name that is safe as a directory's.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Name(pub(crate) String);

/// `NAMESPACE/NAME`.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct SecretName {
    pub(crate) namespace: String,
    pub(crate) name: String,
}

impl Config {
    /// What a file would give that named only the cluster.
    pub(crate) fn of_cluster(name: String) -> Self {
        Self {
            state_dir: Self::default_state_dir(),
            grace: Self::default_grace(),
            cluster: Cluster { name, id: None, labels: BTreeMap::new() },
            input: Input::default(),
            log: logging::Options::default(),
            http: Http::default(),
            scopes: BTreeMap::new(),
            certificates: BTreeMap::new(),
            ca: Ca::default(),
            kubernetes: None,
            nats: None,
        }
    }
    /// Paths in the file are relative to the file.
    pub(crate) fn read(path: &Path) -> Result<Self, Problem> {
        let mut config = Self::parse(&input::read_text(path, MAX_BYTES)?, &Place::file(path))?;
        let base = path.parent().unwrap_or(Path::new(""));
        for path in config.paths() {
            *path = base.join(&path);
        }
        Ok(config)
    }

    pub(crate) fn parse(text: &str, file: &Place) -> Result<Self, Problem> {
        // The error's own display shows the line, where someone may have put a password.
        toml::from_str(text).map_err(|error| {
            let cause = without_value(error.message());
            match error.span().and_then(|span| text.get(..span.start)) {
                Some(before) => file.problem_after(before, cause),
                None => file.problem(cause),
            }
        })
    }

    fn paths(&mut self) -> Vec<&mut PathBuf> {
        let mut paths = vec![&mut self.state_dir];
        paths.extend(&mut self.input.files);
        paths.extend(&mut self.http.token_file);
        paths.extend(self.kubernetes.iter_mut().flat_map(|it| &mut it.kubeconfig));
        for certificate in self.certificates.values_mut() {
            if let Certificate::Followed(dir) = certificate {
                paths.push(dir);
            }
        }
        if let Some(nats) = &mut self.nats {
            let files = [&mut nats.password_file, &mut nats.token_file, &mut nats.ca_file];
            paths.extend(files.into_iter().flatten());
        }
        paths
    }

    fn default_state_dir() -> PathBuf {
        "state".into()
    }

    fn default_grace() -> Span {
        Span(Duration::from_secs(10))
    }
}

/// A token or a password from a file of its own, less the line end that editors add.
pub(crate) fn read_secret(path: &Path) -> Result<String, Problem> {
    let text = input::read_text(path, MAX_SECRET_BYTES)?;
    match text.trim_end_matches(['\r', '\n']) {
        "" => Err(Place::file(path).problem("is empty")),
        secret => Ok(secret.into()),
    }
}

/// Serde quotes text that it finds in the wrong place, as in `nats = "nats://user:password@…"`.
fn without_value(message: &str) -> String {
    match message.rsplit_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid type: string") => {
            format!("invalid type: string, expected {expected}")
        }
        _ => message.replace(char::is_control, " "),
    }
}

impl Default for Kubernetes {
    fn default() -> Self {
        Self { kubeconfig: None, context: None, pull_secrets: true, timeout: None }
    }
}

impl Certificate {
    /// None, if it is followed.
    pub(crate) fn issued_names(&self) -> &[String] {
        if let Self::Issued { names, .. } = self { names } else { &[] }
    }
}

impl Cluster {
    pub(crate) fn rename(&mut self, name: String) {
        self.name = name;
    }
    pub(crate) fn to_cluster(&self) -> scope::Cluster {
        let id = self.id.as_ref().filter(|id| !id.is_empty());
        scope::Cluster::new(id.unwrap_or(&self.name), &self.name).with_labels(&self.labels)
    }
}

impl TryFrom<CertificateKeys> for Certificate {
    type Error = &'static str;

    fn try_from(keys: CertificateKeys) -> Result<Self, Self::Error> {
        match (keys.names, keys.lifetime, keys.secret, keys.follow, keys.follow_secret) {
            (Some(names), lifetime, secret, None, None) if !names.is_empty() => {
                Ok(Self::Issued { names, lifetime, secret })
            }
            (None, None, None, Some(dir), None) => Ok(Self::Followed(dir)),
            (None, None, None, None, Some(secret)) => Ok(Self::FollowedSecret(secret)),
            _ => Err(
                "a certificate needs either `names`, with a `lifetime` and a `secret` if you like, or `follow`, or `follow_secret`",
            ),
        }
    }
}

impl TryFrom<String> for SecretName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_plain = |part: &str| {
            let is_allowed =
                |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
            !part.is_empty() && part.chars().all(is_allowed)
        };
        match text.split_once('/') {
            Some((namespace, name)) if is_plain(namespace) && is_plain(name) => {
                Ok(Self { namespace: namespace.into(), name: name.into() })
            }
            _ => Err(
                "a Secret is given as \"NAMESPACE/NAME\", in lower-case letters, digits, `-` and `.`",
            ),
        }
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        (humantime::parse_duration(&text).map(Self))
            .map_err(|error| format!("not a time such as \"30s\" or \"12h\": {error}"))
    }
}

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
        if name.starts_with(char::is_alphanumeric) && name.chars().all(is_plain) {
            Ok(Self(name))
        } else {
            Err(
                "this names a directory, so it must be a letter or digit, then those, `-`, `_` or `.`",
            )
        }
    }
}

fn not_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = Some(String::deserialize(deserializer)?).filter(|text| !text.is_empty());
    text.ok_or_else(|| D::Error::custom("must not be empty"))
}

/// One server's address, or a list of them. An address ends up in logs and errors.
fn urls_without_login<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "must be a URL, or a list of them")]
    enum Urls {
        One(String),
        Several(Vec<String>),
    }

    let urls = match Urls::deserialize(deserializer)? {
        Urls::One(url) => vec![url],
        Urls::Several(urls) => urls,
    };
    if urls.is_empty() || urls.iter().any(String::is_empty) {
        return Err(D::Error::custom("must not be empty"));
    }
    if urls.iter().any(|url| url.contains('@')) {
        let why = "must hold no login; use `user` and `password_file`, or `token_file`";
        return Err(D::Error::custom(why));
    }
    Ok(urls)
}
