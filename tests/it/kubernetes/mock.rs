//! An API server in the process, which answers as it is told to.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{StatusCode, Uri};
use futures_util::{StreamExt, stream};
use lanebus::kubernetes::kube::Client;
use serde_json::{Value, json};

use crate::support::{AGES, Timeline};

pub(super) enum Answer {
    Whole(u16, String),
    /// These bytes, and then its end after this long.
    Open(String, Duration),
    Endless,
    Silence,
}

pub(super) struct Mock {
    /// Each one's path and query.
    requests: Arc<Timeline<String>>,
    router: Router,
}

impl Mock {
    /// `answer` gets each request's number, from 0, and its path and query.
    pub(super) fn new(answer: impl Fn(usize, &str) -> Answer + Send + Sync + 'static) -> Self {
        let (requests, answer) = (Arc::new(Timeline::new()), Arc::new(answer));
        let log = Arc::clone(&requests);
        let router = Router::new().route("/readyz", axum::routing::get(async || "ok")).fallback(
            move |uri: Uri| {
                let answer = answer(log.all().len(), &uri.to_string());
                log.note(uri.to_string());
                respond(answer)
            },
        );
        Self { requests, router }
    }

    pub(super) fn client(&self) -> Client {
        Client::new(self.router.clone(), "default")
    }

    pub(super) fn requests(&self) -> Vec<(u64, String)> {
        self.requests.all()
    }
}

async fn respond(answer: Answer) -> (StatusCode, Body) {
    let body = match answer {
        Answer::Whole(status, body) => return (StatusCode::from_u16(status).unwrap(), body.into()),
        Answer::Open(text, time) => {
            // In pieces, as a line may come.
            let pieces = Vec::from_iter(text.as_bytes().chunks(7).map(Bytes::copy_from_slice));
            let end = stream::once(tokio::time::sleep(time)).map(|()| Bytes::new());
            stream::iter(pieces).chain(end).boxed()
        }
        Answer::Endless => stream::repeat(Bytes::from(vec![b'x'; 1 << 20])).boxed(),
        Answer::Silence => std::future::pending().await,
    };
    (StatusCode::OK, Body::from_stream(body.map(Ok::<_, Infallible>)))
}

pub(super) fn object(name: &str) -> Value {
    json!({"metadata": {"name": name, "uid": format!("uid-{name}"), "resourceVersion": "8"}})
}

pub(super) fn list(items: impl IntoIterator<Item = Value>, continue_token: &str) -> Answer {
    let metadata = json!({"resourceVersion": "7", "continue": continue_token});
    Answer::Whole(200, json!({"metadata": metadata, "items": Vec::from_iter(items)}).to_string())
}

pub(super) fn event(event_type: &str, object: Value) -> String {
    format!("{}\n", json!({"type": event_type, "object": object}))
}

/// A watch that says this, and then nothing.
pub(super) fn events(text: impl Into<String>) -> Answer {
    Answer::Open(text.into(), AGES)
}

pub(super) fn is_watch(request: &str) -> bool {
    request.contains("watch=true")
}
