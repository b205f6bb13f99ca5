//! Both ends of signing through the bus's requests.

use std::sync::Arc;
use std::time::Duration;

use super::bus::answer;
use super::error::Error;
use super::issuer::{Issuer, SigningReply, SigningRequest};
use crate::{ConsumerBuilder, Publisher, Request, Subscription};

/// An [`Issuer`] that asks whoever consumes a topic: [`serve_signer`], or a bridge to another process.
///
/// It waits as long as the refresher's attempt lasts, and a reply that comes later is ignored. The
/// signer's permanent errors stay permanent; having no signer yet is retried.
#[derive(Debug, Clone)]
pub struct RemoteIssuer(Publisher<Request<SigningRequest, SigningReply>>);

impl RemoteIssuer {
    /// Sends its requests with this publisher.
    pub fn new(requests: Publisher<Request<SigningRequest, SigningReply>>) -> Self {
        Self(requests)
    }
}

impl Issuer for RemoteIssuer {
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        self.0.request(request, Duration::MAX).await.map_err(|error| {
            let error = error.into_handler_error();
            let wrap = if error.is_permanent() { Error::permanent } else { Error::retryable };
            wrap(error.to_string()).at(format_args!("the signer on {:?}", self.0.topic()))
        })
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
        async move { answer(&request, issuer.issue(request.body().clone())).await }
    })
}
