//! Core NATS messages that wait for room on the bus.
//!
//! A full subscription drops messages and tells only the client's owner. So this keeps the
//! subscription empty, and does any dropping itself, where it can be counted.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_nats::{Message, Subscriber};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::backlog::{Backlog, Received};
use super::context::ImportContext;
use crate::Bus;
use crate::nats::connection::Closed;
use crate::nats::lifecycle::Holding;
use crate::nats::metrics::Outcome;

/// How many messages are read before the task does anything else.
const LONGEST_READ: usize = 16_384;

/// Dropping it counts each of the import's messages that has no outcome as abandoned.
pub(super) struct Buffer {
    pub(super) context: Arc<ImportContext>,
    pub(super) waiting: Backlog,
    source: Source,
    holding: Option<Holding>,
}

enum Source {
    /// Until the future resolves.
    Open(Subscriber, BoxFuture<'static, ()>),
    /// Unsubscribing, and then giving what was already on its way.
    Leaving(BoxFuture<'static, Vec<Message>>),
    Ended,
}

impl Buffer {
    pub(super) fn new(
        context: Arc<ImportContext>,
        subscriber: Subscriber,
        capacity: usize,
        bus: &Bus,
    ) -> Self {
        let (closing, connection) = (context.closing(bus), Arc::clone(&context.connection));
        let last_call = async move {
            closing.await;
            // The client forgets a subscription at once, so first let in what the server has sent.
            connection.round_trip().await;
        };
        Self {
            source: Source::Open(subscriber, last_call.boxed()),
            waiting: Backlog::new(capacity),
            holding: Some(context.lifecycle.begin_holding()),
            context,
        }
    }

    /// Waits until a message is waiting. It is false if none ever will be again.
    pub(super) async fn ready(&mut self) -> bool {
        poll_fn(|cx| {
            self.read(cx);
            match (self.waiting.is_empty(), &self.source) {
                (false, _) => Poll::Ready(true),
                (true, Source::Ended) => Poll::Ready(false),
                (true, _) => Poll::Pending,
            }
        })
        .await
    }

    /// Goes on reading while `work` waits.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            let done = work.as_mut().poll(cx);
            if done.is_pending() {
                self.read(cx);
            }
            done
        })
        .await
    }

    /// Lets a shutdown go on to the bus.
    pub(super) fn end_holding(&mut self) {
        self.holding = None;
    }

    fn read(&mut self, cx: &mut Context<'_>) {
        let now = Instant::now();
        if let Source::Open(_, closing) = &mut self.source
            && closing.poll_unpin(cx).is_ready()
            && let Source::Open(mut subscriber, _) =
                std::mem::replace(&mut self.source, Source::Ended)
        {
            let connection = Arc::clone(&self.context.connection);
            let rest = async move { connection.unsubscribe(&mut subscriber).await };
            self.source = Source::Leaving(rest.boxed());
        }
        if let Source::Leaving(rest) = &mut self.source
            && let Poll::Ready(rest) = rest.poll_unpin(cx)
        {
            self.source = Source::Ended;
            rest.into_iter().for_each(|message| self.push(message, now));
        }
        for _ in 0..LONGEST_READ {
            let Source::Open(subscriber, _) = &mut self.source else {
                return;
            };
            // Reading must not use up the task's budget, or a flood would starve the publishing.
            match unconstrained(subscriber.next()).poll_unpin(cx) {
                Poll::Ready(Some(message)) => self.push(message, now),
                Poll::Ready(None) => {
                    self.context.log.warn("an import has stopped", Closed);
                    self.source = Source::Ended;
                }
                Poll::Pending => return,
            }
        }
        cx.waker().wake_by_ref();
    }

    #[inline]
    fn push(&mut self, message: Message, at: Instant) {
        if self.context.admit(&message) && !self.waiting.push(Received { message, at }) {
            self.context.metrics.count(Outcome::Dropped, 1);
            self.context.log.warn("an import dropped a message", "its buffer is full");
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.context.metrics.count_rest(Outcome::Abandoned);
    }
}
