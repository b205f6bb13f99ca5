//! At most once: publishes each message as soon as the bus has room.

use std::sync::Arc;

use tracing::Instrument;

use super::buffer::Buffer;
use crate::nats::codec::{self, Decoder};
use crate::nats::metrics::Outcome;
use crate::{Event, Publisher};

/// How many messages are decoded before they are published together.
const BATCH: usize = 256;

pub(super) async fn run<T: Event>(
    mut buffer: Buffer,
    publisher: Publisher<T>,
    codec: Box<dyn Decoder<T>>,
) {
    let context = Arc::clone(&buffer.context);
    let mut events = Vec::new();
    while buffer.ready().await {
        // A batch is published in one span, so an event that has its own ends the batch, and waits.
        let mut traced = None;
        buffer.waiting.consume(BATCH, |message| {
            if let Ok(event) = context.decode(&*codec, message) {
                match codec::span(&*codec, message) {
                    span if span.is_disabled() => events.push(event),
                    span => traced = Some((event, span)),
                }
            }
            traced.is_none()
        });
        publish(&mut buffer, &publisher, &mut events).await;
        if let Some((event, span)) = traced {
            events.push(event);
            publish(&mut buffer, &publisher, &mut events).instrument(span).await;
        }
        // A flood of messages that are all skipped would otherwise never yield.
        tokio::task::coop::consume_budget().await;
    }
}

/// Leaves `events` empty.
async fn publish<T: Event>(buffer: &mut Buffer, publisher: &Publisher<T>, events: &mut Vec<T>) {
    let decoded = events.len();
    if decoded == 0 {
        return;
    }
    let published = buffer.during(publisher.publish_batch(events)).await;
    buffer.context.metrics.count(Outcome::Delivered, decoded - events.len());
    if let Err(refusal) = published {
        buffer.context.metrics.count(Outcome::Abandoned, events.len());
        buffer.context.log.warn("an import abandoned messages", refusal);
        events.clear();
    }
}
