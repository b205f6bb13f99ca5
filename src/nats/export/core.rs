//! At most once: hands each event to a connected client, and counts those that may not have arrived.

use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::context::ExportContext;
use crate::nats::codec::Encoder;
use crate::nats::connection::{Session, WATCH_INTERVAL};
use crate::{ConsumerBuilder, Error, Event, Handler, HandlerError, Subscription};

pub(super) fn register<T: Event>(
    consumer: ConsumerBuilder<T>,
    context: ExportContext,
    codec: Arc<dyn Encoder<T>>,
) -> Result<Subscription, Error> {
    let unconfirmed =
        Arc::new(Unconfirmed { context, batch: Mutex::default(), grown: Notify::new() });
    let (alive, gone) = oneshot::channel();
    unconfirmed.context.lifecycle.spawn(Confirmer(Arc::clone(&unconfirmed)).run(gone));
    consumer.handle_with(Sender { unconfirmed, codec, _alive: alive })
}

struct Sender<T> {
    unconfirmed: Arc<Unconfirmed>,
    codec: Arc<dyn Encoder<T>>,
    _alive: oneshot::Sender<()>,
}

impl<T: Event> Handler<T> for Sender<T> {
    async fn handle(&mut self, event: &T) -> Result<(), HandlerError> {
        let context = &self.unconfirmed.context;
        let (headers, payload) = context.encode(&*self.codec, event)?;
        let (bytes, subject) = (payload.len(), context.subject.clone());
        // A client with no connection would take thousands, out of reach of the overflow policy.
        let session =
            context.connection.connected().await.map_err(|error| context.give_up(error))?;
        let client = &context.connection.client;
        let sent = match headers.is_empty() {
            true => client.publish(subject, payload).await,
            false => client.publish_with_headers(subject, headers, payload).await,
        };
        sent.map_err(|error| context.give_up(error))?;
        context.metrics.count_sent(bytes);
        self.unconfirmed.add(session);
        Ok(())
    }
}

/// The messages that the server is not yet known to have.
struct Unconfirmed {
    context: ExportContext,
    batch: Mutex<Batch>,
    grown: Notify,
}

#[derive(Clone, Copy, Default)]
struct Batch {
    session: Session,
    messages: u64,
}

impl Unconfirmed {
    fn add(&self, session: Session) {
        let mut batch = self.batch.lock();
        let mut lost = 0;
        if batch.session != session {
            lost = mem::replace(&mut *batch, Batch { session, messages: 0 }).messages;
        }
        batch.messages += 1;
        if batch.messages == 1 {
            self.grown.notify_one();
        }
        drop(batch);
        self.count_as_lost(lost);
    }

    /// Confirms all that has been sent so far, or counts it as lost.
    async fn settle(&self) {
        let connection = &self.context.connection;
        let asked = *self.batch.lock();
        if asked.messages == 0 {
            return;
        }
        let arrived = connection.round_trip().await && connection.session() == Some(asked.session);
        let mut batch = self.batch.lock();
        // Otherwise `add` has counted them as lost.
        if batch.session == asked.session {
            batch.messages -= asked.messages;
            if batch.messages > 0 {
                self.grown.notify_one();
            }
            drop(batch);
            self.count_as_lost(if arrived { 0 } else { asked.messages });
        }
    }

    fn count_as_lost(&self, messages: u64) {
        if messages > 0 {
            self.context.metrics.unconfirmed.inc_by(messages);
            let cause = format_args!("the server did not confirm the last {messages}");
            self.context.log.warn("exported messages may be lost", cause);
        }
    }
}

/// Asks the server for confirmation now and then. What is left when it is dropped counts as lost.
struct Confirmer(Arc<Unconfirmed>);

impl Confirmer {
    async fn run(self, mut sender_gone: oneshot::Receiver<()>) {
        loop {
            let due = async {
                self.0.grown.notified().await;
                tokio::time::sleep(WATCH_INTERVAL).await;
            };
            tokio::select! {
                () = due => self.0.settle().await,
                _ = &mut sender_gone => return self.0.settle().await,
            }
        }
    }
}

impl Drop for Confirmer {
    fn drop(&mut self) {
        let left = mem::take(&mut self.0.batch.lock().messages);
        self.0.count_as_lost(left);
    }
}
