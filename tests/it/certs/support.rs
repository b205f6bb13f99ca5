//! Fixtures and small helpers.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use lanebus::certs::{Error, Identity, LocalCa, SigningReply, SigningRequest};

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MINUTE: Duration = Duration::from_secs(60);
pub(super) const HOUR: Duration = Duration::from_secs(3600);
pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);

/// The names in the fixtures' certificates.
pub(super) const NAMES: [&str; 2] = ["localhost", "127.0.0.1"];

pub(super) fn data_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/certs").join(name)
}

pub(crate) fn fixture(name: &str) -> String {
    fs::read_to_string(data_path("pem").join(name)).unwrap()
}

pub(super) fn chain(leaf: &str) -> String {
    fixture(&format!("{leaf}.crt")) + &fixture("intermediate.crt")
}

pub(crate) fn identity(leaf: &str) -> Identity {
    Identity::from_pem(chain(leaf), fixture(&format!("{leaf}.key")), fixture("root.crt")).unwrap()
}

/// A date in 2033, at which test clocks start.
pub(crate) fn epoch() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(2_000_000_000)
}

pub(super) fn new_ca() -> LocalCa {
    LocalCa::builder(NAMES).generate().unwrap()
}

/// A new key in PEM, and a request for it.
pub(super) fn new_request(names: &[&str]) -> (String, SigningRequest) {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::default();
    for &name in names {
        params.subject_alt_names.push(match name.parse() {
            Ok(address) => rcgen::SanType::IpAddress(address),
            Err(_) if name.contains("://") => rcgen::SanType::URI(name.try_into().unwrap()),
            Err(_) => rcgen::SanType::DnsName(name.try_into().unwrap()),
        });
    }
    let csr = params.serialize_request(&key).unwrap();
    (
        to_pem("PRIVATE KEY", &key.serialize_der()),
        SigningRequest::new(to_pem("CERTIFICATE REQUEST", csr.der())),
    )
}

pub(super) fn issue(ca: &LocalCa, names: &[&str], lifetime: Duration) -> Identity {
    let (key, request) = new_request(names);
    with_key(&ca.sign(&request.with_lifetime(lifetime)).unwrap(), &key)
}

pub(super) fn with_key(reply: &SigningReply, key: &str) -> Identity {
    Identity::from_pem(reply.chain_pem(), key, reply.ca_bundle_pem()).unwrap()
}

pub(super) fn to_pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", base64(der))
}

pub(super) fn base64(bytes: &[u8]) -> String {
    base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes)
}

/// Asserts a failure whose message holds `expected`.
#[track_caller]
pub(super) fn fails_with<T: std::fmt::Debug>(result: Result<T, Error>, expected: &str) -> Error {
    let error = result.unwrap_err();
    assert!(error.to_string().contains(expected), "{expected:?} is not in: {error}");
    error
}

/// Updates a directory as kubelet updates a mounted Secret.
pub(super) fn mount(dir: &Path, files: &[(&str, &str)]) {
    use std::os::unix::fs::symlink;
    let old = fs::read_link(dir.join("..data")).ok();
    let new = tempfile::Builder::new().prefix("..2033_05_18_").tempdir_in(dir).unwrap().keep();
    for (name, contents) in files {
        fs::write(new.join(name), contents).unwrap();
    }
    symlink(new.file_name().unwrap(), dir.join("..data_tmp")).unwrap();
    fs::rename(dir.join("..data_tmp"), dir.join("..data")).unwrap();
    match old {
        Some(old) => fs::remove_dir_all(dir.join(old)).unwrap(),
        None => files
            .iter()
            .for_each(|(name, _)| symlink(format!("..data/{name}"), dir.join(name)).unwrap()),
    }
}

pub(super) fn mount_identity(dir: &Path, identity: &Identity) {
    let certificate = identity.certificate();
    let (chain, key, ca) =
        (certificate.chain_pem(), identity.key_pem(), certificate.ca_bundle_pem());
    mount(dir, &[("tls.crt", &chain), ("tls.key", &key), ("ca.crt", &ca)]);
}

/// A name and a key, for certificates with chosen ends. Each may sign, and may serve `localhost`.
pub(super) struct Party(&'static str, rcgen::KeyPair);

impl Party {
    pub(super) fn new(name: &'static str) -> Self {
        Self(name, rcgen::KeyPair::generate().unwrap())
    }

    pub(super) fn key_pem(&self) -> String {
        to_pem("PRIVATE KEY", &self.1.serialize_der())
    }

    /// Its certificate, in PEM. That of `leaf` is the only one that is no CA.
    pub(super) fn signed_by(&self, signer: &Self, ends: SystemTime) -> String {
        let mut params = self.params();
        params.not_after = ends.into();
        let issuer = rcgen::Issuer::new(signer.params(), &signer.1);
        to_pem("CERTIFICATE", params.signed_by(&self.1, &issuer).unwrap().der())
    }

    fn params(&self) -> rcgen::CertificateParams {
        let mut params = rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, self.0);
        if self.0 != "leaf" {
            params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        }
        params
    }
}
