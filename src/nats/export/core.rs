//! At most once: hands each event to a connected client, and counts those that may not have arrived.

use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::outlet::Outlet;
use crate::nats::codec::Encoder;
use crate::nats::connection::{Session, WATCH_INTERVAL};
use crate::{ConsumerBuilder, Error, Event, Handler, HandlerError, Subscription};

pub(super) fn register<T: Event>(
    consumer: ConsumerBuilder<T>,
    outlet: Outlet,
    codec: Arc<dyn Encoder<T>>,
) -> Result<Subscription, Error> {
    let ledger = Arc::new(Ledger { outlet, unconfirmed: Mutex::default(), grown: Notify::new() });
    let (alive, gone) = oneshot::channel();
    ledger.outlet.lifecycle.spawn(Auditor(Arc::clone(&ledger)).run(gone));
    consumer.handle_with(Sender { ledger, codec, _alive: alive })
}

struct Sender<T> {
    ledger: Arc<Ledger>,
    codec: Arc<dyn Encoder<T>>,
    _alive: oneshot::Sender<()>,
}

impl<T: Event> Handler<T> for Sender<T> {
    async fn handle(&mut self, event: &T) -> Result<(), HandlerError> {
        let outlet = &self.ledger.outlet;
        let (headers, payload) = outlet.encode(&*self.codec, event)?;
        let (bytes, subject) = (payload.len(), outlet.subject.clone());
        // A client with no connection would take thousands, out of reach of the overflow policy.
        let session = outlet.connection.connected().await.map_err(|error| outlet.give_up(error))?;
        let client = &outlet.connection.client;
        let sent = match headers.is_empty() {
            true => client.publish(subject, payload).await,
            false => client.publish_with_headers(subject, headers, payload).await,
        };
        sent.map_err(|error| outlet.give_up(error))?;
        outlet.metrics.count_sent(bytes);
        self.ledger.add(session);
        Ok(())
    }
}

/// The messages that the server is not yet known to have.
struct Ledger {
    outlet: Outlet,
    unconfirmed: Mutex<Batch>,
    grown: Notify,
}

#[derive(Clone, Copy, Default)]
struct Batch {
    session: Session,
    messages: u64,
}

impl Ledger {
    fn add(&self, session: Session) {
        let mut batch = self.unconfirmed.lock();
        let mut stranded = 0;
        if batch.session != session {
            stranded = mem::replace(&mut *batch, Batch { session, messages: 0 }).messages;
        }
        batch.messages += 1;
        if batch.messages == 1 {
            self.grown.notify_one();
        }
        drop(batch);
        self.write_off(stranded);
    }

    /// Confirms or writes off all that has been sent so far.
    async fn settle(&self) {
        let connection = &self.outlet.connection;
        let asked = *self.unconfirmed.lock();
        if asked.messages == 0 {
            return;
        }
        let arrived = connection.round_trip().await && connection.session() == Some(asked.session);
        let mut batch = self.unconfirmed.lock();
        // Otherwise `add` has written them off.
        if batch.session == asked.session {
            batch.messages -= asked.messages;
            if batch.messages > 0 {
                self.grown.notify_one();
            }
            drop(batch);
            self.write_off(if arrived { 0 } else { asked.messages });
        }
    }

    fn write_off(&self, messages: u64) {
        if messages > 0 {
            self.outlet.metrics.unconfirmed.inc_by(messages);
            let cause = format_args!("the server did not confirm the last {messages}");
            self.outlet.log.warn("exported messages may be lost", cause);
        }
    }
}

/// Settles the ledger now and then, and writes off what is left when it is dropped.
struct Auditor(Arc<Ledger>);

impl Auditor {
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

impl Drop for Auditor {
    fn drop(&mut self) {
        let left = mem::take(&mut self.0.unconfirmed.lock().messages);
        self.0.write_off(left);
    }
}
