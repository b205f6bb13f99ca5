//! How events become payloads, and payloads events.

use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};

use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::Span;

use super::error::BoxError;
use super::wire;

/// The half of a codec that makes payloads: of an export's events or requests, or of an import's
/// responses. Errors are logged, so keep the value out of them.
///
/// ```
/// use lanebus::nats::{Decoder, Encoder};
/// use std::error::Error;
///
/// struct Text;
///
/// impl Encoder<String> for Text {
///     fn encode(&self, line: &String) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>> {
///         Ok(line.clone().into_bytes())
///     }
/// }
///
/// impl Decoder<String> for Text {
///     fn decode(&self, payload: &[u8]) -> Result<String, Box<dyn Error + Send + Sync>> {
///         Ok(str::from_utf8(payload)?.to_owned())
///     }
/// }
/// ```
pub trait Encoder<T>: Send + Sync + 'static {
    /// The payload for a value. An error or a panic costs that one value.
    fn encode(&self, value: &T) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>>;

    /// Adds headers to the message of an exported event or request; none by default. On a
    /// [traced](crate::Lane::traced) lane it runs in the export's `handle` span, so it can write
    /// that span's trace context.
    ///
    /// A name that begins with `Nats-` or `Lanebus-`, or a panic, costs that one value.
    fn write_headers(&self, value: &T, headers: &mut HeaderMap) {
        let _ = (value, headers);
    }
}

/// The half of a codec that reads payloads; [`Encoder`] has an example. Errors are logged, so keep
/// the payload out of them.
pub trait Decoder<T>: Send + Sync + 'static {
    /// The value in a payload. An error or a panic costs that one message.
    fn decode(&self, payload: &[u8]) -> Result<T, Box<dyn Error + Send + Sync>>;

    /// The span in which to publish an imported event or request that has these headers; none by
    /// default. On a [traced](crate::Lane::traced) lane each handler's span follows from it.
    ///
    /// It is not called for a message with no headers. A panic costs only the span.
    fn span_from_headers(&self, headers: &HeaderMap) -> Span {
        let _ = headers;
        Span::none()
    }
}

/// The default codec: the value's own JSON, with nothing around it. To build on it, make one with
/// `Json::default()`.
///
/// It skips a byte-order mark, and refuses nesting 128 levels deep. Its errors give the place and
/// what was expected there, but not the value that was found.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Json;

impl<T: Serialize> Encoder<T> for Json {
    fn encode(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }
}

impl<T: DeserializeOwned> Decoder<T> for Json {
    fn decode(&self, payload: &[u8]) -> Result<T, BoxError> {
        let json = payload.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(payload);
        serde_json::from_slice(json).map_err(|error| without_values(&error).into())
    }
}

/// serde quotes the value that did not fit, which may be a secret.
fn without_values(error: &serde_json::Error) -> String {
    let text = error.to_string();
    if !error.is_data() || text.starts_with("missing field") {
        return text;
    }
    let quotes_its_type = ["invalid ", "unknown "].iter().any(|start| text.starts_with(start));
    match text.rsplit_once(", expected ").filter(|_| quotes_its_type) {
        Some((_, expected)) => format!("expected {expected}"),
        None => format!("unfit value at line {} column {}", error.line(), error.column()),
    }
}

pub(super) fn encode<T: 'static>(codec: &dyn Encoder<T>, value: &T) -> Result<Bytes, BoxError> {
    contained(|| codec.encode(value)).map(Bytes::from)
}

pub(super) fn decode<T: 'static>(codec: &dyn Decoder<T>, payload: &[u8]) -> Result<T, BoxError> {
    contained(|| codec.decode(payload))
}

pub(super) fn write_headers<T: 'static>(
    codec: &dyn Encoder<T>,
    value: &T,
    headers: &mut HeaderMap,
) -> Result<(), BoxError> {
    contained(|| {
        codec.write_headers(value, headers);
        Ok(())
    })?;
    match headers.iter().find(|(name, _)| wire::is_reserved(name)) {
        Some((name, _)) => Err(format!("the codec wrote the reserved header {name:.80}").into()),
        None => Ok(()),
    }
}

pub(super) fn span<T: 'static>(codec: &dyn Decoder<T>, message: &Message) -> Span {
    let span = |headers| contained(|| Ok(codec.span_from_headers(headers))).ok();
    message.headers.as_ref().and_then(span).unwrap_or_else(Span::none)
}

fn contained<T>(work: impl FnOnce() -> Result<T, BoxError>) -> Result<T, BoxError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("the codec panicked".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Login {
        pin: u32,
    }

    fn refusal(payload: &str) -> String {
        decode::<Login>(&Json, payload.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn errors_give_the_place_but_not_the_value() {
        assert_eq!(refusal(r#"{"pin":"a, expected b"}"#), "expected u32 at line 1 column 22");
        assert_eq!(refusal("{}"), "missing field `pin` at line 1 column 2");
        assert_eq!(refusal("hunter2"), "expected value at line 1 column 1");
    }

    #[test]
    fn a_payload_from_a_windows_file_is_read() {
        let login = decode::<Login>(&Json, "\u{feff}{\"pin\": 7}\r\n".as_bytes());
        assert_eq!(login.unwrap(), Login { pin: 7 });
    }

    #[test]
    fn deep_nesting_is_refused() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        let read = |depth| decode::<serde_json::Value>(&Json, nested(depth).as_bytes());
        assert!(read(127).is_ok());
        assert!(read(128).unwrap_err().to_string().contains("recursion limit"));
    }
}
