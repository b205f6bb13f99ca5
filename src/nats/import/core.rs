//! At most once: publishes each message as soon as the bus has room.

use std::sync::Arc;

use super::buffer::Buffer;
use crate::nats::codec::Decoder;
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
    let mut events = Vec::new();
    while buffer.ready().await {
        buffer.waiting.consume(BATCH, |message| events.extend(inlet.decode(&*codec, message).ok()));
        let decoded = events.len();
        let published = buffer.during(publisher.publish_batch(&mut events)).await;
        inlet.metrics.count(Outcome::Delivered, decoded - events.len());
        if let Err(refusal) = published {
            inlet.metrics.count(Outcome::Abandoned, events.len());
            inlet.log.warn("an import abandoned messages", refusal);
            events.clear();
        }
        // A flood of messages that are all skipped would otherwise never yield.
        tokio::task::coop::consume_budget().await;
    }
}
