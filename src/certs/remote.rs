//! Both ends of signing through the bus's requests.

use std::sync::Arc;
use std::time::Duration;

use super::bus::answer;
use super::ca_info::CaInfo;
use super::error::Error;
use super::issuer::{Issuer, SigningReply, SigningRequest};
use crate::{ConsumerBuilder, Publisher, Request, Subscription};

/// How long a silent signer may delay a refresher's check.
const QUERY_LIMIT: Duration = Duration::from_secs(5);

/// An [`Issuer`] that asks whoever consumes a topic: [`serve_signer`], or a bridge to another process.
///
/// It waits as long as the refresher's attempt lasts, and a reply that comes later is ignored. The
/// signer's permanent errors stay permanent; having no signer yet is retried.
#[derive(Debug, Clone)]
pub struct RemoteIssuer {
    requests: Publisher<Request<SigningRequest, SigningReply>>,
    queries_ca: bool,
}

impl RemoteIssuer {
    /// Sends its requests with this publisher.
    pub fn new(requests: Publisher<Request<SigningRequest, SigningReply>>) -> Self {
        Self { requests, queries_ca: false }
    }

    /// Has it also ask the signer for its CA at each of a refresher's checks. A certificate is then reissued
    /// as soon as that changes, and not at its next renewal.
    ///
    /// The topic must be answered by [`serve_signer`], and all its signers must have one CA. A signer
    /// from before this method refuses each query, which is logged and counted but stops nothing.
    #[must_use]
    pub fn with_ca_queries(self) -> Self {
        Self { queries_ca: true, ..self }
    }

    async fn ask(&self, request: SigningRequest, limit: Duration) -> Result<SigningReply, Error> {
        self.requests.request(request, limit).await.map_err(|error| {
            let error = error.into_handler_error();
            let wrap = if error.is_permanent() { Error::permanent } else { Error::retryable };
            wrap(error.to_string()).at(format_args!("the signer on {:?}", self.requests.topic()))
        })
    }
}

impl Issuer for RemoteIssuer {
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        self.ask(request, Duration::MAX).await
    }

    async fn ca_info(&self) -> Result<Option<CaInfo>, Error> {
        if !self.queries_ca {
            return Ok(None);
        }
        self.ask(SigningRequest::ca_query(), QUERY_LIMIT).await?.into_ca_info()
    }
}

/// The signer's side: registers `consumer` to answer each request with `issuer`.
///
/// An issuer's error goes back to the caller, and counts as the consumer's failure. Work for a
/// caller that has stopped waiting is dropped.
///
/// # Errors
///
/// If the bus refuses the consumer.
pub fn serve_signer(
    consumer: ConsumerBuilder<Request<SigningRequest, SigningReply>>,
    issuer: impl Issuer,
) -> Result<Subscription, crate::Error> {
    let issuer = Arc::new(issuer);
    consumer.waits_on_remote().handle_async(move |request| {
        let issuer = issuer.clone();
        async move { answer(&request, respond(&*issuer, request.body())).await }
    })
}

async fn respond(issuer: &impl Issuer, request: &SigningRequest) -> Result<SigningReply, Error> {
    match request.is_ca_query() {
        true => issuer.ca_info().await.map(SigningReply::answering_ca_query),
        false => issuer.issue(request.clone()).await,
    }
}
