//! Asks the bus on behalf of a caller in another process.

use std::sync::Arc;
use std::time::Duration;

use async_nats::PublishErrorKind;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tracing::Instrument;

use super::backlog::Received;
use super::buffer::Buffer;
use super::context::ImportContext;
use crate::nats::codec::{self, Decoder, Encoder};
use crate::nats::metrics::Outcome;
use crate::nats::{names, wire};
use crate::{Event, HandlerError, Publisher, Request};

/// Without a limit, requests whose callers have long gone could fill the window for ever.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

pub(super) async fn run<Q: Event, R: Event>(
    mut buffer: Buffer,
    publisher: Publisher<Request<Q, R>>,
    codec: impl Decoder<Q> + Encoder<R>,
    window: usize,
) {
    let context = Arc::clone(&buffer.context);
    let mut open = FuturesUnordered::new();
    loop {
        if open.len() == window {
            buffer.during(open.next()).await;
            continue;
        }
        tokio::select! {
            // First, so that each request is offered to the bus before the next is taken.
            biased;
            Some(()) = open.next() => {}
            more = buffer.ready() => match buffer.waiting.pop().filter(|_| more) {
                Some(received) => open.push(serve(&context, &publisher, &codec, received)),
                None => break,
            },
        }
    }
    buffer.end_holding();
    while open.next().await.is_some() {}
}

async fn serve<Q: Event, R: Event>(
    context: &ImportContext,
    publisher: &Publisher<Request<Q, R>>,
    codec: &(impl Decoder<Q> + Encoder<R>),
    Received { message, at }: Received,
) {
    let client = &context.connection.client;
    let reply = message.reply.as_ref();
    let Some(caller) = reply.filter(|reply| names::check_subject(reply).is_ok()) else {
        let why = "the request's reply subject is missing or malformed";
        context.skip(&message, Outcome::Invalid, why.into());
        return;
    };
    let send_error = async |error: HandlerError| {
        let headers = wire::error_headers(&error);
        if let Err(error) = client.publish_with_headers(caller.clone(), headers, Bytes::new()).await
        {
            context.log.warn("an import could not answer a request", error);
        }
    };
    let body = match context.decode(codec, &message) {
        Ok(body) => body,
        Err(error) => {
            return send_error(HandlerError::permanent(format!(
                "cannot read the request: {error}"
            )))
            .await;
        }
    };
    let limit = wire::timeout(&message).map_or(LONGEST_WAIT, |limit| limit.min(LONGEST_WAIT));
    let Some(limit) = limit.checked_sub(at.elapsed()) else {
        context.metrics.count(Outcome::Failed, 1);
        return send_error("the request timed out before there was room for it".into()).await;
    };

    let answered = async {
        let asked = publisher.request(body, limit).instrument(codec::span(codec, &message));
        let response = asked.await.map_err(|error| error.into_handler_error())?;
        let payload = codec::encode(codec, &response).map_err(|error| {
            HandlerError::permanent(format!("cannot encode the response: {error}"))
        })?;
        client.publish(caller.clone(), payload).await.map_err(|error| match error.kind() {
            PublishErrorKind::MaxPayloadExceeded => {
                HandlerError::permanent(format!("cannot send the response: {error}"))
            }
            _ => error.into(),
        })
    };
    match answered.await {
        Ok(()) => context.metrics.count(Outcome::Delivered, 1),
        Err(error) => {
            context.metrics.count(Outcome::Failed, 1);
            send_error(error).await;
        }
    }
}
