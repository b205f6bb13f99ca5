//! At most once: publishes each message as soon as the bus has room.

use std::sync::Arc;

use tracing::{Instrument, Span};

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
    let inlet = Arc::clone(&buffer.inlet);
    // An event that has a span is alone in its batch.
    let mut batches = Vec::<(Span, Vec<T>)>::new();
    while buffer.ready().await {
        buffer.waiting.consume(BATCH, |message| {
            let Ok(event) = inlet.decode(&*codec, message) else {
                return;
            };
            let span = codec::span(&*codec, message);
            match batches.last_mut() {
                Some((last, events)) if last.is_disabled() && span.is_disabled() => {
                    events.push(event)
                }
                _ => batches.push((span, vec![event])),
            }
        });
        for (span, mut events) in batches.drain(..) {
            let decoded = events.len();
            let published =
                buffer.during(publisher.publish_batch(&mut events).instrument(span)).await;
            inlet.metrics.count(Outcome::Delivered, decoded - events.len());
            if let Err(refusal) = published {
                inlet.metrics.count(Outcome::Abandoned, events.len());
                inlet.log.warn("an import abandoned messages", refusal);
            }
        }
        // A flood of messages that are all skipped would otherwise never yield.
        tokio::task::coop::consume_budget().await;
    }
}
