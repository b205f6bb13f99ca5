//! Requests to the API server, with limits on silence and size.
//!
//! They go through `Client::send`, because kube's other calls log a body that they cannot decode.
//! For the same reason no error here quotes the server: it may echo a Secret.

use std::iter::successors;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::StatusCode;
use kube::Client;
use kube::client::{AuthError, Body};

use super::error::{Error, ErrorKind};

/// For a page of a list, and for one watch event. etcd's default limit for an object is 1.5 MiB.
const MAX_BYTES: usize = 64 << 20;

/// As kube's request builders give it.
pub(super) type Request = Result<hyper::Request<Vec<u8>>, kube::core::request::Error>;

pub(super) struct Response {
    status: StatusCode,
    body: Body,
    unread: BytesMut,
    timeout: Duration,
}

/// `timeout` is the longest silence, both before the answer and within it.
pub(super) async fn send(
    client: &Client,
    request: hyper::Request<Vec<u8>>,
    timeout: Duration,
) -> Result<Response, Error> {
    let response = within(timeout, client.send(request.map(Body::from))).await?;
    let (status, body) = (response.status(), response.into_body());
    Ok(Response { status, body, unread: BytesMut::new(), timeout })
}

pub(super) fn built(request: Request) -> Result<hyper::Request<Vec<u8>>, Error> {
    request.map_err(Error::invalid_option)
}

impl Response {
    pub(super) fn status(&self) -> StatusCode {
        self.status
    }

    /// `verb` is that of the request, as RBAC names it.
    pub(super) fn error_for_status(self, verb: &str) -> Result<Self, Error> {
        if self.status.is_success() { Ok(self) } else { Err(refusal(self.status, verb)) }
    }

    /// The whole body, or `None` if it is too large.
    pub(super) async fn bytes(mut self) -> Result<Option<Bytes>, Error> {
        while self.read_more().await? {
            if self.unread.len() > MAX_BYTES {
                return Ok(None);
            }
        }
        Ok(Some(self.unread.freeze()))
    }

    /// The next line that is not blank, or `None` at the end.
    pub(super) async fn line(&mut self) -> Result<Option<Bytes>, Error> {
        let mut searched = 0;
        loop {
            self.unread.advance(self.unread.len() - self.unread.trim_ascii_start().len());
            if let Some(end) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                return Ok(Some(self.unread.split_to(searched + end).freeze()));
            }
            searched = self.unread.len();
            if searched > MAX_BYTES {
                return Err(too_large());
            }
            if !self.read_more().await? {
                return Ok((searched > 0).then(|| self.unread.split().freeze()));
            }
        }
    }

    /// False at the end.
    async fn read_more(&mut self) -> Result<bool, Error> {
        let frame = within(self.timeout, async { self.body.frame().await.transpose() }).await?;
        if let Some(data) = frame.as_ref().and_then(|frame| frame.data_ref()) {
            self.unread.extend_from_slice(data);
        }
        Ok(frame.is_some())
    }
}

pub(super) fn refusal(status: StatusCode, verb: &str) -> Error {
    let (kind, advice) = match status {
        StatusCode::UNAUTHORIZED => (ErrorKind::Unauthorized, "; check the client's credentials"),
        StatusCode::FORBIDDEN => (ErrorKind::Forbidden, "; check that RBAC grants that verb"),
        StatusCode::NOT_FOUND => (ErrorKind::NotFound, "; check the resource and its namespace"),
        StatusCode::GONE => (ErrorKind::Expired, ""),
        _ => (ErrorKind::Server, ""),
    };
    Error::new(kind, format!("the API server answered `{verb}` with {status}{advice}"))
}

pub(super) fn too_large() -> Error {
    let message = format!("the API server sent an object of over {} MiB", MAX_BYTES >> 20);
    Error::new(ErrorKind::InvalidResponse, message)
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = kube::Result<T>>,
) -> Result<T, Error> {
    let silent =
        |_| Error::new(ErrorKind::TimedOut, format!("the API server was silent for {limit:?}"));
    tokio::time::timeout(limit, work).await.map_err(silent)?.map_err(|error| unreachable(&error))
}

fn unreachable(error: &(dyn std::error::Error + 'static)) -> Error {
    let causes = || successors(Some(error), |error| error.source());
    // A failed credential plugin's error has all its output.
    if causes().any(|cause| cause.is::<AuthError>()) {
        let message = "the client could not get its credentials; check its token file or plugin";
        return Error::new(ErrorKind::Unauthorized, message);
    }
    let root = causes().last().unwrap_or(error);
    Error::new(ErrorKind::Connection, format!("the connection to the API server failed: {root}"))
}
