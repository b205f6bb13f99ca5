//! The integration tests, in one binary so that they link once.

#[cfg(feature = "agent")]
mod agent;
mod api;
mod backoff;
mod bus;
#[cfg(all(feature = "certs", unix))]
mod certs;
mod channel;
mod chaos;
#[cfg(feature = "http")]
mod http;
// The agent chooses the client's TLS, and has all the features that these use.
#[cfg(feature = "agent")]
mod kubernetes;
#[cfg(feature = "agent")]
mod kubernetes_cluster;
#[cfg(feature = "nats")]
mod nats;
#[cfg(feature = "pull-secrets")]
mod pull_secrets;
mod request;
#[cfg(feature = "scope")]
mod scope;
#[cfg(unix)]
mod sensor;
mod support;
mod ticker;
