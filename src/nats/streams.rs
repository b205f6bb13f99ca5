//! What exports and imports both ask of JetStream's API.

use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::connection::{Connection, PATIENCE};
use super::error::{Error, ErrorKind};
use super::names;

impl Connection {
    /// Calls JetStream's API. The inner error is the server's refusal.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        operation: String,
        body: &serde_json::Value,
    ) -> Result<Result<T, jetstream::Error>, Error> {
        let why =
            match tokio::time::timeout(PATIENCE, self.jetstream.request(operation, body)).await {
                Ok(Ok(Response::Ok(answer))) => return Ok(Ok(answer)),
                Ok(Ok(Response::Err { error })) if error.code() != 503 => return Ok(Err(error)),
                Ok(Ok(Response::Err { error })) => error.to_string(),
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer in {PATIENCE:?}"),
            };
        let message = format!(
            "cannot reach JetStream: {why}; check that the server is up, and has it enabled"
        );
        Err(Error::new(ErrorKind::Unavailable, message))
    }

    /// The parts of a stream's configuration that decide whether a route can use it.
    pub(super) async fn stream(&self, name: &str) -> Result<StreamConfig, Error> {
        #[derive(Deserialize)]
        struct Info {
            config: StreamConfig,
        }

        let why = match self.ask(format!("STREAM.INFO.{name}"), &serde_json::json!({})).await? {
            Ok(Info { config }) => return Ok(config),
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                format!("the server has no stream {name:?}; create it first")
            }
            Err(error) => format!("cannot look up stream {name:?}: {error}"),
        };
        Err(Error::new(ErrorKind::JetStream, why))
    }
}

#[derive(Deserialize)]
pub(super) struct StreamConfig {
    name: String,
    #[serde(default)]
    subjects: Vec<String>,
    #[serde(default)]
    pub(super) no_ack: bool,
    /// Streams that this one copies, whose subjects are not among its own.
    #[serde(default)]
    sources: Vec<serde_json::Value>,
    mirror: Option<serde_json::Value>,
}

impl StreamConfig {
    pub(super) fn copies_others(&self) -> bool {
        self.mirror.is_some() || !self.sources.is_empty()
    }

    pub(super) fn check_takes(&self, pattern: &str) -> Result<(), Error> {
        let Self { name, subjects, .. } = self;
        if subjects.iter().any(|taken| names::overlap(taken, pattern)) {
            return Ok(());
        }
        let why = format!("stream {name:?} takes only {subjects:?}; add the subject to it");
        Err(Error::new(ErrorKind::JetStream, why))
    }
}
