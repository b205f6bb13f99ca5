//! The routes, and what each reads from the bus.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus::Registry;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::access::{self, Access, Denial};
use super::health::{self, Problem};
use super::limits::{self, Refusal};
use super::readiness::Check;
use super::{json, page, scrape};
use crate::snapshot::Snapshot;
use crate::{WeakBus, WeakRetryTicker};

/// Each takes a thread, and a user's collector that hangs never gives it back.
const MAX_SCRAPES: usize = 4;

const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// What the routes report on.
#[derive(Debug)]
pub(super) struct Watched {
    pub(super) bus: WeakBus,
    pub(super) tickers: Vec<WeakRetryTicker>,
    pub(super) registries: Vec<Registry>,
    pub(super) call_limit: Duration,
    pub(super) checks: Vec<Check>,
    #[cfg(feature = "kubernetes")]
    pub(super) watches: super::watches::Watches,
    #[cfg(feature = "certs")]
    pub(super) certificates: super::certificates::Certificates,
    pub(super) has_readyz: bool,
}

#[derive(Clone)]
struct Shared {
    watched: Arc<Watched>,
    access: Access,
    scrapes: Arc<Semaphore>,
}

pub(super) fn router(
    watched: Watched,
    extra: Option<Router>,
    access: Access,
    request_timeout: Duration,
) -> Router {
    // In this order, so that a stranger's body is never kept.
    let guard = (
        from_fn_with_state(access.clone(), access::enforce),
        from_fn_with_state(request_timeout, limits::enforce),
    );
    let mut probes = Router::new().route("/healthz", get(healthz));
    if watched.has_readyz {
        probes = probes.route("/readyz", get(readyz));
    }
    let own = Router::new()
        .route("/metrics", get(metrics))
        .route("/snapshot.json", get(snapshot_json))
        .route("/snapshot.mmd", get(snapshot_mermaid))
        .route_layer(guard.clone())
        .route("/", get(status_page))
        .merge(probes)
        .route_layer(map_response(forbid_caching_and_sniffing))
        .with_state(Shared {
            watched: Arc::new(watched),
            access,
            scrapes: Arc::new(Semaphore::new(MAX_SCRAPES)),
        });
    match extra {
        // Unlike `route_layer`, this also covers their fallback.
        Some(extra) => own.merge(extra.layer(guard)),
        None => own,
    }
}

impl Watched {
    fn snapshot(&self) -> Result<Snapshot, Problem> {
        let mut snapshot = self.bus.upgrade().ok_or(Problem::Stopped)?.snapshot();
        // One that drives this bus is there already.
        let others: Vec<_> = (self.tickers.iter().filter_map(WeakRetryTicker::upgrade))
            .map(|ticker| ticker.snapshot())
            .filter(|ticker| {
                let mut carried = snapshot.tickers.iter();
                !carried.any(|other| other.name == ticker.name && other.topic == ticker.topic)
            })
            .collect();
        snapshot.tickers.extend(others);
        Ok(snapshot)
    }

    /// A line for each readiness check that fails.
    fn unready(&self) -> Vec<String> {
        let problems = self.checks.iter().filter_map(Check::problem);
        #[cfg(feature = "kubernetes")]
        let problems = self.watches.problems().chain(problems);
        problems.collect()
    }

    fn to_json(&self) -> Result<Value, Problem> {
        let mut body = json::snapshot(&self.snapshot()?, self.call_limit);
        body["readiness_problems"] = self.unready().into();
        (body["watches"], body["certificates"]) =
            (Value::Array(Vec::new()), Value::Array(Vec::new()));
        #[cfg(feature = "kubernetes")]
        {
            body["watches"] = self.watches.to_json();
        }
        #[cfg(feature = "certs")]
        {
            body["certificates"] = self.certificates.to_json();
        }
        Ok(body)
    }
}

async fn status_page(State(Shared { access, .. }): State<Shared>, headers: HeaderMap) -> Response {
    match access.check(&headers) {
        Ok(()) => page::response(),
        // A browser cannot be made to send a bearer token, so the page, which has no data of its
        // own, goes with the refusal and asks for one.
        Err(Denial::NoValidToken) => access::challenge(page::response()),
        Err(denial) => denial.into_response(),
    }
}

async fn healthz(State(Shared { watched, .. }): State<Shared>) -> Result<&'static str, Problem> {
    health::check(&watched.snapshot()?, watched.call_limit)?;
    Ok("ok\n")
}

async fn readyz(State(Shared { watched, .. }): State<Shared>) -> Result<Response, Problem> {
    health::check(&watched.snapshot()?, watched.call_limit)?;
    Ok(match watched.unready().join("\n") {
        lines if lines.is_empty() => "ok\n".into_response(),
        lines => (StatusCode::SERVICE_UNAVAILABLE, lines + "\n").into_response(),
    })
}

async fn snapshot_json(State(Shared { watched, .. }): State<Shared>) -> Result<Response, Problem> {
    let body = watched.to_json()?;
    Ok(([(header::CONTENT_TYPE, "application/json")], body.to_string()).into_response())
}

async fn snapshot_mermaid(State(Shared { watched, .. }): State<Shared>) -> Result<String, Problem> {
    Ok(watched.snapshot()?.to_mermaid())
}

async fn metrics(
    State(Shared { watched, scrapes, .. }): State<Shared>,
) -> Result<Response, Refusal> {
    let turn = scrapes.acquire_owned().await;
    let scrape = tokio::task::spawn_blocking(move || {
        // Held here, because the work goes on when a client hangs up.
        let _turn = turn;
        scrape::text(&watched.registries)
    });
    let why = match scrape.await {
        Ok(Ok(text)) => return Ok(([(header::CONTENT_TYPE, METRICS_TYPE)], text).into_response()),
        Ok(Err(error)) => format!("{error}\n"),
        Err(_) => "a collector panicked\n".to_owned(),
    };
    Err((StatusCode::INTERNAL_SERVER_ERROR, why))
}

async fn forbid_caching_and_sniffing(mut response: Response) -> Response {
    response.headers_mut().extend([
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    response
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (StatusCode::SERVICE_UNAVAILABLE, format!("{self}\n")).into_response()
    }
}
