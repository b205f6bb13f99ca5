//! The integration tests, in one binary so that they link once.

#[cfg(all(feature = "certs", unix))]
mod certs;
mod chaos;
#[cfg(feature = "http")]
mod http;
#[cfg(feature = "nats")]
mod nats;
#[cfg(feature = "pull-secrets")]
mod pull_secrets;
#[cfg(feature = "scope")]
mod scope;
#[cfg(unix)]
mod sensor;
