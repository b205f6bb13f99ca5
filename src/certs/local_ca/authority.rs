//! Making and signing certificates with rcgen. What may be signed is decided by the caller.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyUsagePurpose, SignatureAlgorithm,
};
use rustls::SignatureScheme;
use rustls::pki_types::PrivateKeyDer;
use time::OffsetDateTime;
use x509_parser::prelude::X509Certificate;

use crate::certs::certificate::{self, Certificate, GENERATED_NAME};
use crate::certs::clock::{between, since_epoch};
use crate::certs::error::{Error, ErrorKind};
use crate::certs::identity::Identity;
use crate::certs::issuer::VerifiedRequest;
use crate::certs::{crypto, pem};

/// A certificate starts a tenth of its lifetime early, up to this, for peers whose clocks are behind.
const MAX_BACKDATE: Duration = Duration::from_secs(300);

pub(super) struct Authority {
    issuer: rcgen::Issuer<'static, CaKey>,
    certificate: Certificate,
    /// What follows each new certificate in its chain.
    intermediates_pem: String,
}

impl Authority {
    pub(super) fn new(identity: &Identity, now: SystemTime) -> Result<Self, Error> {
        let mut certificate = identity.certificate().clone();
        let chain = certificate.chain().to_vec();
        let own = certificate::parse(&chain[0])?;
        let may_sign = own
            .key_usage()
            .is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()));
        if !own.is_ca() || !may_sign {
            return Err(Error::invalid_option(
                "the certificate is not a CA: it needs CA:TRUE and keyCertSign",
            ));
        }
        check_unexpired(&certificate, now)?;
        if certificate.ca_bundle().is_empty() {
            let top = pem::encode_certificates(&chain[chain.len() - 1..]);
            certificate = Certificate::from_pem(
                certificate.chain_pem().as_bytes(),
                top.as_bytes(),
                own.public_key().raw,
            )?;
        }
        let key = CaKey::new(identity, own.public_key().subject_public_key.data.to_vec())?;
        let issuer = rcgen::Issuer::from_ca_cert_der(&chain[0], key).map_err(|error| {
            Error::invalid_option(format!("the CA's certificate cannot be used: {error}"))
        })?;

        // rcgen keeps one attribute of each type, so it would misspell `DC=corp, DC=example`.
        let trial = CertificateParams::default()
            .signed_by(issuer.key(), &issuer)
            .map_err(signing_failed)?;
        if certificate::parse(trial.der())?.issuer().as_raw() != own.subject().as_raw() {
            return Err(Error::invalid_option(
                "a CA whose subject repeats an attribute, such as DC or OU, is not supported",
            ));
        }

        let intermediates: Vec<_> =
            chain.iter().filter(|der| !certificate.ca_bundle().contains(der)).cloned().collect();
        Ok(Self {
            issuer,
            certificate,
            intermediates_pem: pem::encode_certificates(&intermediates),
        })
    }

    pub(super) fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Gives the chain, in PEM.
    pub(super) fn sign(
        &self,
        request: &VerifiedRequest,
        now: SystemTime,
        lifetime: Duration,
        latest_end: SystemTime,
    ) -> Result<String, Error> {
        check_unexpired(&self.certificate, now)?;
        let public_key =
            rcgen::SubjectPublicKeyInfo::from_der(&request.public_key).map_err(|error| {
                Error::new(
                    ErrorKind::Denied,
                    format!("the request's key is not supported: {error}"),
                )
            })?;
        // Of what it will really get, or one that is cut short would be due on arrival.
        let backdate = (lifetime.min(between(now, latest_end)) / 10).min(MAX_BACKDATE);
        let backdate = Duration::from_secs(backdate.as_secs());
        let not_before = (now - backdate).max(self.certificate.not_before());
        let lifetime = lifetime.min(between(not_before, latest_end));

        let mut params = request.names.to_params().map_err(signing_failed)?;
        set_serial_and_dates(&mut params, not_before, lifetime)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let leaf = params.signed_by(&public_key, &self.issuer).map_err(signing_failed)?;
        Ok(pem::encode(pem::CERTIFICATE, leaf.der()) + &self.intermediates_pem)
    }
}

/// A new self-signed root.
pub(super) fn generate_root(
    not_before: SystemTime,
    lifetime: Duration,
    succeeds: Option<&Certificate>,
) -> Result<Identity, Error> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    // Unique, so that a bundle can hold two of these CAs without ambiguity.
    params
        .distinguished_name
        .push(DnType::CommonName, format!("{GENERATED_NAME}{}", crypto::random_suffix()?));
    if let Some(old) = succeeds {
        params.distinguished_name.push(DnType::OrganizationalUnitName, successor_mark(old));
    }
    set_serial_and_dates(&mut params, not_before, lifetime)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = rcgen::KeyPair::generate().map_err(signing_failed)?;
    let root =
        pem::encode(pem::CERTIFICATE, params.self_signed(&key).map_err(signing_failed)?.der());
    Identity::with_key(
        root.as_bytes(),
        PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        root.as_bytes(),
    )
}

pub(super) fn is_successor(root: &X509Certificate<'_>, of: &Certificate) -> bool {
    let mark = successor_mark(of);
    root.subject().iter_organizational_unit().any(|unit| unit.as_str().is_ok_and(|it| it == mark))
}

/// Tells a CA's next root from another CA's, which a user may have added to its bundle.
fn successor_mark(old: &Certificate) -> String {
    format!("successor of {}", &old.fingerprint()[..16])
}

fn check_unexpired(ca: &Certificate, now: SystemTime) -> Result<(), Error> {
    if ca.not_after() <= now {
        return Err(Error::new(ErrorKind::Denied, "the local CA's own certificate has expired"));
    }
    Ok(())
}

fn set_serial_and_dates(
    params: &mut CertificateParams,
    not_before: SystemTime,
    lifetime: Duration,
) -> Result<(), Error> {
    let date = |time: SystemTime| {
        let seconds = since_epoch(time).as_secs().try_into().unwrap_or(i64::MAX);
        OffsetDateTime::from_unix_timestamp(seconds)
            .map_err(|_| Error::invalid("the clock is past the year 9999"))
    };
    params.not_before = date(not_before)?;
    params.not_after = date(not_before + lifetime)?;
    params.serial_number = Some(crypto::random_bytes::<16>()?.to_vec().into());
    Ok(())
}

fn signing_failed(error: rcgen::Error) -> Error {
    Error::retryable(error).at("signing a certificate")
}

/// Signs with rustls's key, since rcgen on ring reads only PKCS#8 and a CA's key may be older.
struct CaKey {
    signer: Box<dyn rustls::sign::Signer>,
    algorithm: &'static SignatureAlgorithm,
    public_key: Vec<u8>,
}

impl CaKey {
    fn new(identity: &Identity, public_key: Vec<u8>) -> Result<Self, Error> {
        let schemes = [
            (SignatureScheme::ECDSA_NISTP256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256),
            (SignatureScheme::ECDSA_NISTP384_SHA384, &rcgen::PKCS_ECDSA_P384_SHA384),
            (SignatureScheme::ED25519, &rcgen::PKCS_ED25519),
            (SignatureScheme::RSA_PKCS1_SHA256, &rcgen::PKCS_RSA_SHA256),
        ];
        let (signer, algorithm) = schemes
            .into_iter()
            .find_map(|(scheme, algorithm)| {
                Some((identity.certified_key().key.choose_scheme(&[scheme])?, algorithm))
            })
            .ok_or_else(|| Error::invalid_option("the CA's key cannot sign certificates"))?;
        Ok(Self { signer, algorithm, public_key })
    }
}

impl rcgen::PublicKeyData for CaKey {
    fn der_bytes(&self) -> &[u8] {
        &self.public_key
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

impl rcgen::SigningKey for CaKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.signer.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}
