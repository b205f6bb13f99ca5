//! Cuts off requests that are too large or too slow.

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
    let body = timeout(limit, read(body))
        .await
        .map_err(|_| late(StatusCode::REQUEST_TIMEOUT, "the request's body"))??;
    timeout(limit, next.run(Request::from_parts(head, body.into())))
        .await
        .map_err(|_| late(StatusCode::SERVICE_UNAVAILABLE, "the answer"))
}

async fn read(body: Body) -> Result<Bytes, Refusal> {
    let too_large = || {
        let why = format!("the request's body is over {MAX_BODY_BYTES} bytes\n");
        (StatusCode::PAYLOAD_TOO_LARGE, why)
    };
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    let bytes = axum::body::to_bytes(body, MAX_BODY_BYTES).await;
    bytes.map_err(|error| match error.into_inner() {
        cause if cause.is::<LengthLimitError>() => too_large(),
        cause => {
            let why = format!("the request's body could not be read: {cause}\n");
            (StatusCode::BAD_REQUEST, why)
        }
    })
}
