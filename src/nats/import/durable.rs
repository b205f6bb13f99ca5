//! The durable consumer on the server: finds or creates it, and checks that it fits.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use async_nats::jetstream::{self, ErrorCode};
use serde::Deserialize;
use serde_json::json;

use crate::nats::connection::Connection;
use crate::nats::error::{Error, ErrorKind};
use crate::nats::streams::StreamConfig;

const DEFAULT_ACK_WAIT: Duration = Duration::from_secs(30);
/// Far above any one import's window, because all that share the consumer share this.
const MOST_UNACKNOWLEDGED: usize = 65_536;
/// The server's own default, for the pulls that a consumer keeps open.
const DEFAULT_MAX_WAITING: u64 = 512;

#[derive(Clone)]
pub(super) struct Durable {
    pub(super) stream: String,
    pub(super) name: String,
    pub(super) subject: String,
    pub(super) ack_wait: Option<Duration>,
}

#[derive(Deserialize)]
pub(super) struct Info {
    config: Config,
    /// See [`StreamConfig::created`].
    #[serde(skip)]
    stream_created: String,
}

impl Info {
    pub(super) fn config(&self) -> &Config {
        &self.config
    }

    pub(super) fn stream_created(&self) -> &str {
        &self.stream_created
    }
}

/// The settings that the server says are in force. It ignores those that it does not know, so what
/// it was asked for proves nothing.
#[derive(Deserialize, Default)]
#[serde(default)]
pub(super) struct Config {
    ack_policy: String,
    /// In nanoseconds, as is `max_expires`.
    ack_wait: u64,
    filter_subject: String,
    filter_subjects: Vec<String>,
    priority_groups: Vec<String>,
    deliver_subject: String,
    headers_only: bool,
    max_deliver: i64,
    max_batch: usize,
    max_expires: u64,
    max_bytes: usize,
}

impl Config {
    pub(super) fn ack_wait(&self) -> Duration {
        Duration::from_nanos(self.ack_wait)
    }

    /// A consumer has one of the two settings.
    fn filters(&self) -> &[String] {
        match &self.filter_subjects[..] {
            [] => std::slice::from_ref(&self.filter_subject),
            filters => filters,
        }
    }

    /// As many of `messages` as one pull may ask for.
    pub(super) fn limit_batch(&self, messages: usize) -> usize {
        if self.max_batch == 0 { messages } else { messages.min(self.max_batch) }
    }

    /// `bytes`, if a pull may have that limit, or else 0 for none: a lower one could shut a large
    /// message out for ever.
    pub(super) fn allow_bytes(&self, bytes: usize) -> usize {
        if (1..bytes).contains(&self.max_bytes) { 0 } else { bytes }
    }

    /// As much of `wait` as one pull may last.
    pub(super) fn limit_wait(&self, wait: Duration) -> Duration {
        if self.max_expires == 0 { wait } else { wait.min(Duration::from_nanos(self.max_expires)) }
    }
}

impl Durable {
    pub(super) async fn look_up(
        &self,
        connection: &Connection,
    ) -> Result<Result<Info, jetstream::Error>, Error> {
        let operation = format!("CONSUMER.INFO.{}.{}", self.stream, self.name);
        connection.ask(operation, &json!({})).await
    }

    /// Never changes a consumer that exists: others may be using it.
    pub(super) async fn ensure(&self, connection: &Connection) -> Result<Info, Error> {
        let Self { stream, name, subject, .. } = self;
        let mut found = self.look_up(connection).await?;
        let of_stream = StreamConfig::fetch(connection, stream).await?;
        let missing = [ErrorCode::CONSUMER_NOT_FOUND, ErrorCode::STREAM_NOT_FOUND];
        if found.as_ref().is_err_and(|error| missing.contains(&error.error_code())) {
            of_stream.check_import(subject)?;
            found = self.create(connection).await?;
            if found.is_err() {
                // Another process may have made it meanwhile.
                found = self.look_up(connection).await?.or(found);
            }
        }
        let why = match found {
            Err(error) => format!("cannot be set up: {error}"),
            Ok(info) => match self.mismatch(&info.config) {
                Some(mismatch) => format!("{mismatch}; change it on the server, or name another"),
                None => return Ok(Info { stream_created: of_stream.created().into(), ..info }),
            },
        };
        Err(Error::new(
            ErrorKind::JetStream,
            format!("consumer {name:?} of stream {stream:?} {why}"),
        ))
    }

    async fn create(
        &self,
        connection: &Connection,
    ) -> Result<Result<Info, jetstream::Error>, Error> {
        let Self { stream, name, subject, .. } = self;
        let mut config = json!({
            "durable_name": name,
            "filter_subject": subject,
            "deliver_policy": "all",
            "ack_policy": "explicit",
            "ack_wait": self.ack_wait.unwrap_or(DEFAULT_ACK_WAIT).as_nanos() as u64,
        });
        if !connection.client.is_server_compatible(2, 10, 0) {
            // Such a server ignores the `action`, and takes this for an update if it has the
            // consumer. But it refuses an update of `max_waiting`, so that is made to differ.
            config["max_waiting"] =
                (DEFAULT_MAX_WAITING + 1 + RandomState::new().hash_one(()) % 8192).into();
        }
        let mut most = MOST_UNACKNOWLEDGED;
        loop {
            config["max_ack_pending"] = most.into();
            let body = json!({"stream_name": stream, "config": config, "action": "create"});
            let operation = format!("CONSUMER.DURABLE.CREATE.{stream}.{name}");
            let created = connection.ask(operation, &body).await?;
            // The server, the account and the stream may each have a limit.
            match created.as_ref().err().and_then(limit_on_unacknowledged) {
                Some(limit) if limit < most => most = limit,
                _ => return Ok(created),
            }
        }
    }

    fn mismatch(&self, config: &Config) -> Option<String> {
        Some(if !config.deliver_subject.is_empty() {
            "is a push consumer".into()
        } else if config.ack_policy != "explicit" {
            format!("has the ack policy {:?}, not \"explicit\"", config.ack_policy)
        } else if config.filters() != std::slice::from_ref(&self.subject) {
            format!("has the filter subject {:?}", config.filters().join(" "))
        } else if !config.priority_groups.is_empty() {
            format!(
                "has the priority groups {:?}, and an import joins none",
                config.priority_groups
            )
        } else if config.headers_only {
            "delivers only headers".into()
        } else if config.max_deliver > 0 {
            "has a `max_deliver`, past which messages would be lost uncounted".into()
        } else if self.ack_wait.is_some_and(|wanted| wanted != config.ack_wait()) {
            format!("has an `ack_wait` of {:?}", config.ack_wait())
        } else {
            return None;
        })
    }
}

/// The limit that a refusal of `max_ack_pending` names. The server gives its own nowhere else.
fn limit_on_unacknowledged(error: &jetstream::Error) -> Option<usize> {
    if error.error_code() != ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS {
        return None;
    }
    error.to_string().split_once("limit of ")?.1.split(' ').next()?.parse().ok()
}
