//! The headers that a bridge writes and reads. Other programs see them, so they cannot change.

use std::time::Duration;

use async_nats::header::{IntoHeaderName, NATS_MESSAGE_ID};
use async_nats::{HeaderMap, HeaderName, Message};

use crate::HandlerError;

const ORIGIN: &str = "Lanebus-Origin";
const TIMEOUT: &str = "Lanebus-Timeout-Ms";
const PERMANENT: &str = "Lanebus-Permanent";
// These two are the convention of NATS services, which other clients know.
const ERROR: &str = "Nats-Service-Error";
const ERROR_CODE: &str = "Nats-Service-Error-Code";
// The server's own.
const MARKER_REASON: &str = "Nats-Marker-Reason";

const LONGEST_ERROR: usize = 1024;

/// Stands for one topic of one running bridge, so that an import knows its own export's messages.
#[derive(Debug, Clone)]
pub(super) struct Origin(String);

impl Origin {
    /// Takes the random part of a fresh inbox.
    pub(super) fn from_inbox(inbox: &str) -> Self {
        Self(inbox.rsplit('.').next().unwrap_or(inbox).to_owned())
    }

    pub(super) fn mark(&self, headers: &mut HeaderMap) {
        headers.insert(const { HeaderName::from_static(ORIGIN) }, self.0.as_str());
    }

    /// How one export's message IDs begin. They show the origin, which saves a header.
    pub(super) fn id_prefix(&self, route: usize) -> String {
        format!("{}.{route}", self.0)
    }

    pub(super) fn sent(&self, message: &Message) -> bool {
        let id = header(message, NATS_MESSAGE_ID).and_then(|id| id.split('.').next());
        let marked = header(message, const { HeaderName::from_static(ORIGIN) });
        marked.or(id) == Some(&self.0)
    }
}

pub(super) fn header(message: &Message, name: impl IntoHeaderName) -> Option<&str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}

/// The server acts on its own headers, in a stream and again in its copies, and a bridge on these.
pub(super) fn is_reserved(name: &HeaderName) -> bool {
    let name: &str = name.as_ref();
    name.split_once('-').is_some_and(|(owner, _)| {
        owner.eq_ignore_ascii_case("Nats") || owner.eq_ignore_ascii_case("Lanebus")
    })
}

/// Whether a stream wrote this itself, to say that it has removed a subject's last message.
pub(super) fn is_delete_marker(message: &Message) -> bool {
    message.payload.is_empty() && header(message, MARKER_REASON).is_some()
}

pub(super) fn set_timeout(headers: &mut HeaderMap, left: Duration) {
    if let Ok(millis) = u64::try_from(left.as_nanos().div_ceil(1_000_000)) {
        headers.insert(TIMEOUT, millis.to_string());
    }
}

pub(super) fn timeout(request: &Message) -> Option<Duration> {
    let millis = header(request, HeaderName::from_static(TIMEOUT))?;
    millis.parse().ok().map(Duration::from_millis)
}

pub(super) fn error_headers(error: &HandlerError) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(ERROR, one_line(&error.to_string()));
    headers.insert(ERROR_CODE, if error.is_permanent() { "400" } else { "500" });
    if error.is_permanent() {
        headers.insert(PERMANENT, "true");
    }
    headers
}

/// The error that a reply carries in place of a response.
pub(super) fn error(reply: &Message) -> Option<HandlerError> {
    let text = one_line(header(reply, HeaderName::from_static(ERROR))?);
    Some(match header(reply, HeaderName::from_static(PERMANENT)) {
        Some("true") => HandlerError::permanent(text),
        _ => text.into(),
    })
}

/// A line break would end a header, and let the rest of the text pose as another.
fn one_line(text: &str) -> String {
    text[..text.floor_char_boundary(LONGEST_ERROR)].replace(char::is_control, " ")
}
