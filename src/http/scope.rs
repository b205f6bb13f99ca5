//! StackRox's endpoint for effective access scopes.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{RawQuery, State};
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use serde_json::json;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::limits;
use crate::scope::{Detail, Inventory, Rules, Scope};

const ROUTE: &str = "/v1/computeeffectiveaccessscope";
const JSON: [(HeaderName, &str); 1] = [(header::CONTENT_TYPE, "application/json")];

/// Room for some 20,000 namespace rules.
const MAX_BODY_BYTES: usize = 2 << 20;
const BODY_TIME_LIMIT: Duration = Duration::from_secs(30);

/// Each takes a thread, and memory in proportion to the inventory.
const MAX_COMPUTATIONS: usize = 4;

/// Each holds its body, and then its answer until the client has taken it.
const MAX_REQUESTS: usize = 32;
const ADMISSION_TIME_LIMIT: Duration = Duration::from_secs(30);

/// A router for `POST /v1/computeeffectiveaccessscope`, with `?detail=`.
///
/// Each request applies the rules in its body to what `inventory` returns then. While that is
/// `None`, the answer is 503. The work is done on tokio's blocking threads, four requests at a time.
/// At most 32 are held in memory; another waits up to 30 seconds, and then gets a 503.
///
/// The answer names every cluster and namespace, and this router asks for no credentials: mount it
/// behind whatever guards the rest of the server.
///
/// ```
/// use lanebus::scope::{Cluster, Inventory};
///
/// let inventory = Inventory::from_parts([Cluster::new("c1", "fjord")], []);
/// let app: axum::Router = lanebus::http::scope_router(move || Some(inventory.clone()));
/// ```
pub fn scope_router<S>(
    inventory: impl Fn() -> Option<Inventory> + Send + Sync + 'static,
) -> Router<S>
where
    S: Clone + Send + Sync + 'static,
{
    Router::new().route(ROUTE, post(answer)).with_state(Endpoint::new(inventory))
}

#[derive(Clone)]
struct Endpoint {
    inventory: Arc<dyn Fn() -> Option<Inventory> + Send + Sync>,
    places: Arc<Semaphore>,
    turns: Arc<Semaphore>,
}

impl Endpoint {
    fn new(inventory: impl Fn() -> Option<Inventory> + Send + Sync + 'static) -> Self {
        Self {
            inventory: Arc::new(inventory),
            places: Arc::new(Semaphore::new(MAX_REQUESTS)),
            turns: Arc::new(Semaphore::new(MAX_COMPUTATIONS)),
        }
    }
}

/// An answer's bytes, which keep the request's place until they are sent or dropped.
struct Unsent {
    json: Vec<u8>,
    _place: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

async fn answer(
    State(endpoint): State<Endpoint>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Response, Refusal> {
    let Endpoint { inventory, places, turns } = endpoint;
    let Ok(Ok(place)) = timeout(ADMISSION_TIME_LIMIT, places.acquire_owned()).await else {
        return Err(Refusal::Busy);
    };
    let body = read_body(body).await?;
    let detail = detail_in(query.as_deref().unwrap_or_default())?;
    let turn = turns.acquire_owned().await.map_err(|_| Refusal::Internal)?;
    let work = tokio::task::spawn_blocking(move || {
        // Held here, because the work goes on when a client hangs up.
        let _turn = turn;
        let rules = Rules::from_request_json(body).map_err(Refusal::invalid)?;
        let scope = Scope::compute(&rules, &inventory().ok_or(Refusal::NoInventory)?);
        let json = serde_json::to_vec(&scope.report(detail)).map_err(|_| Refusal::Internal)?;
        let unsent = Bytes::from_owner(Unsent { json, _place: place });
        Ok((JSON, unsent).into_response())
    });
    work.await.map_err(|_| Refusal::Internal)?
}

fn detail_in(query: &str) -> Result<Detail, Refusal> {
    let mut given = form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name == "detail");
    match (given.next(), given.next()) {
        (None, _) => Ok(Detail::default()),
        (Some((_, detail)), None) => detail.parse().map_err(Refusal::invalid),
        (Some(_), Some(_)) => Err(Refusal::invalid("detail is given twice")),
    }
}

async fn read_body(body: Body) -> Result<Bytes, Refusal> {
    match timeout(BODY_TIME_LIMIT, limits::read(body, MAX_BODY_BYTES)).await {
        Ok(read) => read.map_err(|unread| Refusal::invalid(format_args!("the body {unread}"))),
        Err(_) => Err(Refusal::invalid(format_args!("the body took over {BODY_TIME_LIMIT:?}"))),
    }
}

enum Refusal {
    Invalid(String),
    NoInventory,
    Busy,
    Internal,
}

impl Refusal {
    fn invalid(message: impl fmt::Display) -> Self {
        Self::Invalid(message.to_string())
    }
}

/// gRPC's status message, as its HTTP gateways write it.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        const INVALID_ARGUMENT: u8 = 3;
        const INTERNAL: u8 = 13;
        const UNAVAILABLE: u8 = 14;
        let (status, code, message) = match &self {
            Self::Invalid(message) => (StatusCode::BAD_REQUEST, INVALID_ARGUMENT, message.as_str()),
            Self::NoInventory => {
                (StatusCode::SERVICE_UNAVAILABLE, UNAVAILABLE, "the inventory is not loaded yet")
            }
            Self::Busy => {
                (StatusCode::SERVICE_UNAVAILABLE, UNAVAILABLE, "too many requests are in progress")
            }
            Self::Internal => {
                (StatusCode::INTERNAL_SERVER_ERROR, INTERNAL, "the computation did not finish")
            }
        };
        let body = format!(r#"{{"code":{code},"message":{},"details":[]}}"#, json!(message));
        (status, JSON, body).into_response()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn answers_that_nobody_takes_do_not_pile_up() {
        let endpoint = Endpoint::new(|| Some(Inventory::new()));
        let ask = async || {
            let body = Body::from(r#"{"simpleRules": {}}"#);
            answer(State(endpoint.clone()), RawQuery(None), body).await.into_response()
        };
        let mut unsent = Vec::new();
        for _ in 0..MAX_REQUESTS {
            unsent.push(ask().await);
        }
        assert!(unsent.iter().all(|each| each.status() == StatusCode::OK));
        assert_eq!(ask().await.status(), StatusCode::SERVICE_UNAVAILABLE);
        unsent.pop();
        assert_eq!(ask().await.status(), StatusCode::OK);
    }
}
