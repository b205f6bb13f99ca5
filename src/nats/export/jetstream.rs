//! At least once: each event's call waits while one task sees its message into the stream.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::context::ExportContext;
use super::writer::{Outgoing, StreamWriter};
use crate::nats::codec::Encoder;
use crate::nats::connection::Closed;
use crate::nats::streams::StreamConfig;
use crate::{ConsumerBuilder, Error, Event, Subscription};

pub(super) fn register<T: Event>(
    consumer: ConsumerBuilder<T>,
    context: ExportContext,
    codec: Arc<dyn Encoder<T>>,
    stream: StreamConfig,
) -> Result<Subscription, Error> {
    let context = Arc::new(context);
    let (output, queue) = mpsc::unbounded_channel();
    let (alive, handler_gone) = oneshot::channel::<()>();
    let writer = StreamWriter::new(Arc::clone(&context), stream);
    context.lifecycle.spawn(async move {
        tokio::select! {
            biased;
            _ = handler_gone => {}
            _ = writer.run(queue) => {}
        }
    });

    // The bus calls this in its queue's order, so the hand-over must not wait for the future.
    consumer.concurrency(context.window).handle_async(move |event| {
        let _alive = &alive;
        let handed_over = context.encode(&*codec, &event).map(|(headers, payload)| {
            let (outgoing, result) = Outgoing::new(headers, payload);
            // With the writer gone, the call finds its channel closed.
            let _ = output.send(outgoing);
            result
        });
        let context = Arc::clone(&context);
        async move {
            let stored = handed_over?.await.unwrap_or_else(|_| Err(Closed.into()));
            stored.map_err(|error| context.give_up(error))
        }
    })
}
