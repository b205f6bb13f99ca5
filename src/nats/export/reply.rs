//! Reads a stream's reply to a message.

use std::borrow::Cow;

use async_nats::jetstream::{self, ErrorCode};
use async_nats::{Message, StatusCode};
use serde::Deserialize;

use super::window::{Answer, Stored};

/// From server 2.11 on. Earlier ones call such a message a duplicate of number 0.
const ID_IS_PENDING: ErrorCode = ErrorCode(10158);

pub(super) enum Reply {
    Stored(Stored),
    /// With the cause.
    NotNow(Answer, String),
    Never(jetstream::Error),
    /// Another stream takes the subject: one in another domain, or one that has replaced this one.
    FromOtherStream,
}

impl Reply {
    /// `None` if it is not a stream's: any subscriber to the subject can reply.
    pub(super) fn read(message: &Message, from_stream: &str) -> Option<Self> {
        #[derive(Deserialize)]
        struct Ack<'a> {
            error: Option<jetstream::Error>,
            #[serde(default, borrow)]
            stream: Cow<'a, str>,
            #[serde(default)]
            seq: u64,
            #[serde(default)]
            duplicate: bool,
        }

        if message.status == Some(StatusCode::NO_RESPONDERS) {
            return Some(Self::NotNow(Answer::Refused, "no stream takes the subject".into()));
        }
        let Ack { error, stream, seq, duplicate } =
            serde_json::from_slice(&message.payload).ok()?;
        if !stream.is_empty() && stream != from_stream {
            return Some(Self::FromOtherStream);
        }
        match (error, seq) {
            (Some(error), _) => Some(Self::refusal(error)),
            (None, 0) => duplicate
                .then(|| Self::NotNow(Answer::Pending, "the message's ID is pending".into())),
            (None, sequence) => Some(Self::Stored(Stored { sequence, is_duplicate: duplicate })),
        }
    }

    fn refusal(error: jetstream::Error) -> Self {
        let why = error.to_string();
        let answer = match error.error_code() {
            ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM
            | ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM => {
                return Self::Never(error);
            }
            // All of the store's errors have one code. This one is "message to large", or "too".
            ErrorCode::STREAM_STORE_FAILED if why.contains(" large") => return Self::Never(error),
            ErrorCode::STREAM_STORE_FAILED if why.contains("maximum ") => Answer::Full,
            ID_IS_PENDING => Answer::Pending,
            _ => Answer::Refused,
        };
        Self::NotNow(answer, why)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(payload: &str) -> Option<Reply> {
        let message = Message {
            subject: "inbox".into(),
            reply: None,
            payload: payload.to_owned().into(),
            headers: None,
            status: None,
            description: None,
            length: 0,
        };
        Reply::read(&message, "S")
    }

    fn error(code: u32, description: &str) -> String {
        let error = serde_json::json!({"code": 503, "err_code": code, "description": description});
        serde_json::json!({"error": error, "stream": "S", "seq": 0}).to_string()
    }

    #[test]
    fn each_refusal_says_what_is_known_of_the_id() {
        for (payload, expected) in [
            (r#"{"stream":"S","seq":0,"duplicate": true}"#.into(), Answer::Pending),
            (error(10158, "duplicate message id is in process"), Answer::Pending),
            (error(10077, "maximum bytes exceeded"), Answer::Full),
            (error(10077, "store is closed"), Answer::Refused),
            (error(10167, "too many requests"), Answer::Refused),
        ] {
            let reply = read(&payload);
            assert!(matches!(reply, Some(Reply::NotNow(it, _)) if it == expected), "{payload}");
        }
        assert!(matches!(read(&error(10077, "message to large")), Some(Reply::Never(_))));
    }

    #[test]
    fn the_replies_of_others_are_no_answers() {
        for payload in ["", "ok", "{}"] {
            assert!(read(payload).is_none(), "{payload}");
        }
        assert!(matches!(read(r#"{"stream":"OTHER","seq":7}"#), Some(Reply::FromOtherStream)));
    }
}
