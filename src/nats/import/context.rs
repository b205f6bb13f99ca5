//! What every kind of running import has, and does with a message that arrives.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use async_nats::Message;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::Bus;
use crate::nats::codec::{self, Decoder};
use crate::nats::connection::Connection;
use crate::nats::error::BoxError;
use crate::nats::lifecycle::{Lifecycle, Stage};
use crate::nats::log::Log;
use crate::nats::metrics::{ImportMetrics, Outcome};
use crate::nats::route::{Ends, Setup};
use crate::nats::skipped::{SkipHook, Skipped};
use crate::nats::wire::{self, Origin};

pub(super) struct ImportContext {
    pub(super) connection: Arc<Connection>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) metrics: ImportMetrics,
    pub(super) log: Log,
    topic: String,
    /// Only if the bridge could hear its own messages.
    origin: Option<Origin>,
    max_size: usize,
    hooks: Arc<[Box<SkipHook>]>,
}

impl ImportContext {
    pub(super) fn new(setup: &mut Setup, ends: &Ends, origin: Origin, max_size: usize) -> Self {
        Self {
            connection: Arc::clone(&setup.connection),
            lifecycle: Arc::clone(&setup.lifecycle),
            metrics: setup.metrics.add_import(&ends.topic, &ends.subject),
            log: Log::new(&ends.topic, &ends.subject),
            topic: ends.topic.clone(),
            origin: setup.may_echo(ends).then_some(origin),
            max_size,
            hooks: Arc::clone(&setup.hooks),
        }
    }

    /// Resolves when the import should take no more from the server.
    pub(super) fn closing(&self, bus: &Bus) -> BoxFuture<'static, ()> {
        let (bus, bridge) = (bus.closing(), self.lifecycle.reached(Stage::Draining));
        async move {
            tokio::select! {
                () = bus => {}
                () = bridge => {}
            }
        }
        .boxed()
    }

    /// Counts a message's arrival. It is false, and the message has its outcome, if it is an echo
    /// or holds no event.
    pub(super) fn admit(&self, message: &Message) -> bool {
        self.metrics.count_received(message.payload.len());
        let outcome = if self.origin.as_ref().is_some_and(|origin| origin.sent(message)) {
            Outcome::Echo
        } else if wire::is_delete_marker(message) {
            Outcome::Marker
        } else {
            return true;
        };
        self.metrics.count(outcome, 1);
        false
    }

    /// An error has been counted and reported.
    pub(super) fn decode<T: 'static>(
        &self,
        codec: &dyn Decoder<T>,
        message: &Message,
    ) -> Result<T, BoxError> {
        let (size, limit) = (message.payload.len(), self.max_size);
        if size > limit {
            let error = format!("the payload has {size} bytes, over the limit of {limit}");
            return Err(self.skip(message, Outcome::Oversized, error.into()));
        }
        codec::decode(codec, &message.payload)
            .map_err(|error| self.skip(message, Outcome::Invalid, error))
    }

    pub(super) fn skip(&self, message: &Message, outcome: Outcome, error: BoxError) -> BoxError {
        let cause = format_args!("on {}: {error}", message.subject);
        self.log.warn("an import skipped a message", cause);
        let skipped = Skipped { topic: &self.topic, message, error: &*error };
        for hook in &*self.hooks {
            // The panic hook has reported it, and the import must go on.
            let _ = catch_unwind(AssertUnwindSafe(|| hook(&skipped)));
        }
        self.metrics.count(outcome, 1);
        error
    }
}
