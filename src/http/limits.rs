//! Cuts off requests that are too large or too slow.

use std::fmt;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::LengthLimitError;
use tokio::time::timeout;

/// Above the scope endpoint's own limit, so that it can refuse in its own format.
const MAX_BODY_BYTES: usize = 4 << 20;

pub(super) type Refusal = (StatusCode, String);

pub(super) async fn enforce(
    State(limit): State<Duration>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let late = |status, what| (status, format!("{what} took over {limit:?}\n"));
    let (head, body) = request.into_parts();
    let body = timeout(limit, read(body, MAX_BODY_BYTES))
        .await
        .map_err(|_| late(StatusCode::REQUEST_TIMEOUT, "the request's body"))?
        .map_err(Unread::into_refusal)?;
    timeout(limit, next.run(Request::from_parts(head, body.into())))
        .await
        .map_err(|_| late(StatusCode::SERVICE_UNAVAILABLE, "the answer"))
}

/// Why a body was not read. It displays as the end of a sentence about the body.
pub(super) enum Unread {
    TooLarge { limit: usize },
    Broken(axum::BoxError),
}

pub(super) async fn read(body: Body, limit: usize) -> Result<Bytes, Unread> {
    if body.size_hint().lower() > limit as u64 {
        return Err(Unread::TooLarge { limit });
    }
    axum::body::to_bytes(body, limit).await.map_err(|error| match error.into_inner() {
        cause if cause.is::<LengthLimitError>() => Unread::TooLarge { limit },
        cause => Unread::Broken(cause),
    })
}

impl Unread {
    fn into_refusal(self) -> Refusal {
        let status = match self {
            Self::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Broken(_) => StatusCode::BAD_REQUEST,
        };
        (status, format!("the request's body {self}\n"))
    }
}

impl fmt::Display for Unread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge { limit } => write!(f, "is over {limit} bytes"),
            Self::Broken(cause) => write!(f, "could not be read: {cause}"),
        }
    }
}
