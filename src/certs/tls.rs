//! Handing the identity in use to rustls.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, RwLock};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption, WebPkiServerVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{
    ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig,
    SignatureScheme,
};

use super::certificate::{self, Certificate};
use super::identity::Identity;
use super::{crypto, path};
use crate::common::collector::Registrations;

const NEVER: Range<SystemTime> = SystemTime::UNIX_EPOCH..SystemTime::UNIX_EPOCH;

/// Gives each new rustls handshake the certificate in use at that moment.
///
/// It is both a [`ResolvesServerCert`] and a [`ResolvesClientCert`], for configurations of your own.
/// Until there is a certificate, it offers none. Open connections are not affected by a change.
pub struct Resolver {
    in_use: RwLock<Option<Arc<InUse>>>,
    provider: Arc<CryptoProvider>,
    /// Those of a refresher that it has outlived.
    series: OnceLock<Registrations>,
}

struct InUse {
    identity: Identity,
    /// The dates of each root in its CA bundle. rustls ignores them, but OpenSSL and Go do not.
    root_dates: Vec<Range<SystemTime>>,
    trust: Mutex<Trust>,
}

/// The verifiers for those roots that were in date at the last handshake.
#[derive(Default)]
struct Trust {
    are_in_date: Vec<bool>,
    /// `None` if there are none.
    verifiers: Option<Verifiers>,
}

#[derive(Clone)]
struct Verifiers {
    of_servers: Arc<dyn ServerCertVerifier>,
    of_clients: Arc<dyn ClientCertVerifier>,
}

impl Resolver {
    /// A server that presents the current certificate and demands one that the current CA bundle signed.
    ///
    /// Session resumption is off, since a resumed session would skip both.
    pub fn mutual_server_config(self: &Arc<Self>) -> ServerConfig {
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default TLS versions")
            .with_client_cert_verifier(Arc::new(CurrentBundle(self.clone())))
            .with_cert_resolver(self.clone());
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config
    }

    /// A client that presents the current certificate and trusts only the current CA bundle.
    /// The server needs a DNS name or an IP address: rustls cannot verify it by a URI, such as a SPIFFE ID.
    ///
    /// Session resumption is off, since a resumed session would skip both.
    pub fn mutual_client_config(self: &Arc<Self>) -> ClientConfig {
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default TLS versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(CurrentBundle(self.clone())))
            .with_client_cert_resolver(self.clone());
        config.resumption = Resumption::disabled();
        config
    }

    pub(super) fn new() -> Self {
        Self {
            in_use: RwLock::new(None),
            provider: Arc::new(crypto::provider()),
            series: OnceLock::new(),
        }
    }

    pub(super) fn keep_series(&self, series: Registrations) {
        self.series.get_or_init(|| series);
    }

    pub(super) fn certificate(&self) -> Option<Certificate> {
        Some(self.in_use()?.identity.certificate().clone())
    }

    pub(super) fn switch_to(&self, identity: Identity) {
        let dates = |root| certificate::parse(root).map_or(NEVER, |root| path::validity(&root));
        let root_dates = identity.certificate().ca_bundle().iter().map(dates).collect();
        *self.in_use.write() =
            Some(Arc::new(InUse { identity, root_dates, trust: Mutex::default() }));
    }

    fn verifiers_at(&self, now: UnixTime) -> Option<Verifiers> {
        let (in_use, now) =
            (self.in_use()?, SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_secs()));
        let are_in_date =
            in_use.root_dates.iter().map(|dates| dates.start <= now && now <= dates.end);
        let mut trust = in_use.trust.lock();
        if !are_in_date.clone().eq(trust.are_in_date.iter().copied()) {
            let roots = in_use.identity.certificate().ca_bundle().iter().zip(are_in_date.clone());
            trust.verifiers = self
                .verifiers_for(roots.filter_map(|(root, is_in_date)| is_in_date.then_some(root)));
            trust.are_in_date = are_in_date.collect();
        }
        trust.verifiers.clone()
    }

    fn verifiers_for<'a>(
        &self,
        ca_bundle: impl Iterator<Item = &'a CertificateDer<'static>>,
    ) -> Option<Verifiers> {
        let mut roots = RootCertStore::empty();
        let (_, unusable) = roots.add_parsable_certificates(ca_bundle.cloned());
        if unusable > 0 {
            tracing::warn!(unusable, "rustls cannot use some certificates of the CA bundle");
        }
        let (roots, provider) = (Arc::new(roots), &self.provider);
        Some(Verifiers {
            of_servers: WebPkiServerVerifier::builder_with_provider(
                roots.clone(),
                provider.clone(),
            )
            .build()
            .ok()?,
            of_clients: WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
                .build()
                .ok()?,
        })
    }

    fn in_use(&self) -> Option<Arc<InUse>> {
        self.in_use.read().clone()
    }

    fn certified_key(&self) -> Option<Arc<CertifiedKey>> {
        Some(self.in_use()?.identity.certified_key().clone())
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").field("certificate", &self.certificate()).finish_non_exhaustive()
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.certified_key()
    }
}

impl ResolvesClientCert for Resolver {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.certified_key()
    }

    fn has_certs(&self) -> bool {
        self.in_use().is_some()
    }
}

/// Passes each peer to rustls's own verifier for the CA bundle in use. With no bundle, it refuses all.
#[derive(Debug)]
struct CurrentBundle(Arc<Resolver>);

impl CurrentBundle {
    fn verifiers(&self, now: UnixTime) -> Result<Verifiers, rustls::Error> {
        self.0.verifiers_at(now).ok_or_else(|| {
            rustls::Error::General(
                "there is no CA bundle to verify the peer with, or no root in it is in date"
                    .to_owned(),
            )
        })
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! handshake_signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let algorithms = &self.0.provider.signature_verification_algorithms;
            verify_tls12_signature(message, certificate, signature, algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let algorithms = &self.0.provider.signature_verification_algorithms;
            verify_tls13_signature(message, certificate, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.provider.signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for CurrentBundle {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server_name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.verifiers(now)?.of_servers.verify_server_cert(
            end_entity,
            intermediates,
            server_name,
            ocsp_response,
            now,
        )
    }

    handshake_signature_methods!();
}

impl ClientCertVerifier for CurrentBundle {
    /// A borrowed list cannot follow a changing bundle, and an empty one lets a client send what it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.verifiers(now)?.of_clients.verify_client_cert(end_entity, intermediates, now)
    }

    handshake_signature_methods!();
}
