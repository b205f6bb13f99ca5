//! Asks another process, and answers the caller here.

use std::sync::Arc;

use async_nats::RequestErrorKind;

use super::context::ExportContext;
use crate::nats::codec::{self, Decoder, Encoder};
use crate::nats::wire;
use crate::{ConsumerBuilder, Error, Event, HandlerError, Request, Subscription};

pub(super) fn register<Q: Event, R: Event>(
    consumer: ConsumerBuilder<Request<Q, R>>,
    context: ExportContext,
    codec: impl Encoder<Q> + Decoder<R>,
) -> Result<Subscription, Error> {
    let consumer = consumer.concurrency(context.window);
    let shared = Arc::new((context, codec));
    consumer.handle_async(move |request| {
        let shared = Arc::clone(&shared);
        async move {
            let (context, codec) = &*shared;
            tokio::select! {
                biased;
                // The caller knows, and may have had its answer from a consumer in this process.
                () = request.caller_gone() => context.metrics.failed.inc(),
                // A failure to ask is the handler's error, not an answer: it reaches the caller
                // only if no other consumer replies.
                answer = ask(context, codec, &request) => {
                    match answer? {
                        Ok(response) => request.reply(response),
                        Err(error) => request.fail(error),
                    };
                }
            }
            Ok(())
        }
    })
}

/// The inner result is the responder's.
async fn ask<Q: Event, R: Event>(
    context: &ExportContext,
    codec: &(impl Encoder<Q> + Decoder<R>),
    request: &Request<Q, R>,
) -> Result<Result<R, HandlerError>, HandlerError> {
    let ExportContext { connection, subject, metrics, .. } = context;
    let (mut headers, payload) = context.encode(codec, request.body())?;
    let bytes = payload.len();
    connection.connected().await.map_err(|error| context.give_up(error))?;

    wire::set_timeout(&mut headers, request.time_left());
    // An inbox of its own, because the client's shared one never forgets an unanswered request.
    let message = async_nats::Request::new()
        .inbox(connection.client.new_inbox())
        .timeout(None)
        .headers(headers)
        .payload(payload);
    let may_pass = |why: String| {
        metrics.failed.inc();
        HandlerError::from(why)
    };
    let reply = connection.client.send_request(subject.clone(), message).await;
    let reply = reply.map_err(|error| match error.kind() {
        RequestErrorKind::NoResponders => {
            may_pass(format!("nothing answers on subject {:?}", subject.as_str()))
        }
        _ => context.give_up(error),
    })?;
    let answer = match wire::error(&reply) {
        Some(error) => Err(error),
        None => Ok(codec::decode(codec, &reply.payload)
            .map_err(|error| may_pass(format!("cannot decode the reply: {error}")))?),
    };
    metrics.count_sent(bytes);
    Ok(answer)
}
