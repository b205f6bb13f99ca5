//! What a route needs to know of its stream.

use async_nats::HeaderMap;
use async_nats::jetstream::ErrorCode;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::connection::Connection;
use super::error::{Error, ErrorKind};
use super::names;

/// What a stream on file counts for a message, besides its subject, header lines and payload.
const MESSAGE_OVERHEAD: usize = 34 + "NATS/1.0\r\n\r\n".len();

/// The parts of a stream's configuration that decide whether a route can use it.
#[derive(Deserialize)]
pub(super) struct StreamConfig {
    name: String,
    #[serde(default)]
    subjects: Vec<String>,
    #[serde(default)]
    no_ack: bool,
    /// Not above 0 if there is no limit.
    #[serde(default)]
    max_bytes: i64,
    /// Streams that this one copies, whose subjects are not among its own.
    #[serde(default)]
    sources: Vec<IgnoredAny>,
    mirror: Option<IgnoredAny>,
    subject_transform: Option<Transform>,
    /// Not a setting: the server gives it beside them.
    #[serde(skip)]
    created: String,
}

#[derive(Deserialize)]
struct Transform {
    #[serde(default)]
    dest: String,
}

impl StreamConfig {
    pub(super) async fn fetch(connection: &Connection, name: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Info {
            config: StreamConfig,
            #[serde(default)]
            created: String,
        }

        let operation = format!("STREAM.INFO.{name}");
        Err(mismatch(match connection.ask(operation, &serde_json::json!({})).await? {
            Ok(Info { config, created }) => return Ok(Self { created, ..config }),
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                format!("the server has no stream {name:?}; create it first")
            }
            Err(error) => format!("cannot look up stream {name:?}: {error}"),
        }))
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// It tells the stream from an earlier one of its name. A consumer's own date would not do: that changes
    /// when a server of 2.10 or before restarts.
    pub(super) fn created(&self) -> &str {
        &self.created
    }

    pub(super) fn check_export(&self, subject: &str) -> Result<(), Error> {
        if self.no_ack {
            let name = &self.name;
            return Err(mismatch(format!(
                "stream {name:?} acknowledges nothing; turn off its `no_ack`"
            )));
        }
        self.check_takes(subject)
    }

    pub(super) fn check_import(&self, pattern: &str) -> Result<(), Error> {
        let copies_others = self.mirror.is_some() || !self.sources.is_empty();
        let transform = self.subject_transform.as_ref();
        if copies_others || transform.is_some_and(|it| names::overlap(&it.results(), pattern)) {
            return Ok(());
        }
        self.check_takes(pattern)
    }

    /// Whether the stream could hold this message, if it held no other.
    pub(super) fn check_fits(
        &self,
        subject: &str,
        headers: &HeaderMap,
        payload: &[u8],
    ) -> Result<(), Error> {
        let Ok(limit @ 1..) = usize::try_from(self.max_bytes) else {
            return Ok(());
        };
        let lines = headers.iter().flat_map(|(name, values)| {
            let name: &str = name.as_ref();
            values.iter().map(move |value| name.len() + value.as_str().len() + ": \r\n".len())
        });
        let size = MESSAGE_OVERHEAD + subject.len() + lines.sum::<usize>() + payload.len();
        if size < limit {
            return Ok(());
        }
        let name = &self.name;
        Err(mismatch(format!(
            "the message takes {size} bytes, and stream {name:?} has a `max_bytes` of {limit}"
        )))
    }

    fn check_takes(&self, pattern: &str) -> Result<(), Error> {
        let Self { name, subjects, .. } = self;
        if subjects.iter().any(|taken| names::overlap(taken, pattern)) {
            return Ok(());
        }
        Err(mismatch(format!("stream {name:?} takes only {subjects:?}; add the subject to it")))
    }
}

impl Transform {
    /// A pattern for all the subjects that it can give. A function may give any number of tokens.
    fn results(&self) -> String {
        let mut tokens: Vec<_> = self.dest.split('.').collect();
        if let Some(first) = tokens.iter().position(|it| it.contains("{{") || it.starts_with('$')) {
            tokens.truncate(first);
            tokens.push(">");
        }
        tokens.join(".")
    }
}

fn mismatch(why: String) -> Error {
    Error::new(ErrorKind::JetStream, why)
}
