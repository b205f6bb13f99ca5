//! Connects to the server, with its login and its TLS.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use lanebus::nats::ClientErrors;
use lanebus::nats::async_nats::{Client, ConnectOptions, Event};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::START_DELAY_LIMIT;
use crate::config;
use crate::error::Result;
use crate::input::{self, Place};

const MAX_CA_BYTES: usize = 16 << 20;

pub(super) async fn connect(options: &config::Nats, errors: &ClientErrors) -> Result<Client> {
    let attempt = settings(options, errors)?.connect(&options.urls);
    // JetStream routes need the server at the start. Core ones can wait for it.
    if options.stream.is_some() {
        return Ok(attempt.await?);
    }
    // A client that retries calls even an untrusted certificate "IO error", so the first try is apart.
    match tokio::time::timeout(START_DELAY_LIMIT, attempt).await {
        Ok(Ok(client)) => return Ok(client),
        Ok(Err(error)) => report(error),
        Err(_) => report("the server has not answered"),
    }
    Ok(settings(options, errors)?.retry_on_initial_connect().connect(&options.urls).await?)
}

fn report(problem: impl Display) {
    tracing::warn!(problem = problem.to_string(), "trouble with NATS");
}

fn settings(options: &config::Nats, errors: &ClientErrors) -> Result<ConnectOptions> {
    let mut client = ConnectOptions::new().name("lanebus-agent");
    client = match (&options.user, &options.password_file, &options.token_file) {
        (None, None, None) => client,
        (Some(user), Some(file), None) => {
            client.user_and_password(user.clone(), config::read_secret(file)?)
        }
        (None, None, Some(file)) => client.token(config::read_secret(file)?),
        _ => return Err("give `user` with `password_file`, or else `token_file`".into()),
    };
    if let Some(file) = &options.ca_file {
        client = client.require_tls(true).tls_client_config(trusting(file)?);
    }
    let errors = errors.clone();
    Ok(client.event_callback(move |event| {
        errors.record(&event);
        match event {
            Event::Connected => tracing::info!("connected to NATS"),
            event => report(event),
        }
        std::future::ready(())
    }))
}

/// Given only the path, the client would take a bad file for an outage, and retry for ever.
fn trusting(ca_file: &Path) -> Result<ClientConfig> {
    let (text, file) = (input::read_text(ca_file, MAX_CA_BYTES)?, Place::file(ca_file));
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(text.as_bytes()) {
        if !certificate.is_ok_and(|certificate| roots.add(certificate).is_ok()) {
            return Err(file.problem(format!("certificate {} is damaged", roots.len() + 1)).into());
        }
    }
    if roots.is_empty() {
        return Err(file.problem("holds no certificate in PEM").into());
    }
    #[allow(deprecated, reason = "for lacking post-quantum key exchange; the client uses ring too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(tls.with_root_certificates(roots).with_no_client_auth())
}
