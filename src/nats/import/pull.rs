//! Asks a durable consumer for as many messages as there is room for, and no more.
//!
//! The client's own stream of messages fetches ahead into a buffer that cannot be seen, where
//! messages could be neither kept from timing out nor handed back at shutdown.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{HeaderName, Message, StatusCode, Subscriber};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use serde_json::json;
use tokio::time::Instant;

use super::context::ImportContext;
use super::durable::{Durable, Info};
use crate::nats::connection::{Closed, PATIENCE, Pauses, Session};
use crate::nats::error::{Error, ErrorKind};
use crate::nats::streams::StreamConfig;
use crate::nats::wire;

/// How long the server keeps a pull that it cannot fill. Its notice of the end shows it is alive.
const PULL_WAIT: Duration = Duration::from_secs(5);

/// How often to ask after the stream while the window is full. Otherwise an open pull tells of its end.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// The most that one pull brings. The server sends it without pause, and closes a connection that
/// falls 64 MiB behind.
const PULL_BYTES: usize = 8 << 20;

pub(super) struct Puller {
    context: Arc<ImportContext>,
    durable: Durable,
    consumer: Info,
    /// How many times the stream has been replaced.
    generation: u64,
    window: usize,
    inbox: String,
    subscriber: Subscriber,
    /// Messages that have been asked for and have not come.
    asked: usize,
    /// In which they were asked for.
    session: Option<Session>,
    /// As of the last check. The clock is too slow to read for each message.
    last_heard: Instant,
    has_heard_since: bool,
    /// No pull is made while this looks for the consumer. It gives `None` if all is as it was.
    recovery: Option<BoxFuture<'static, Result<Option<Info>, Closed>>>,
    /// Before each recovery. They grow until a pull is answered, since a consumer that is found may
    /// still refuse every pull.
    pauses: Pauses,
}

impl Puller {
    pub(super) async fn open(
        context: Arc<ImportContext>,
        durable: Durable,
        window: usize,
    ) -> Result<Self, Error> {
        let consumer = durable.ensure(&context.connection).await?;
        let inbox = context.connection.client.new_inbox();
        Ok(Self {
            subscriber: context.connection.subscribe(inbox.clone()).await?,
            context,
            durable,
            consumer,
            generation: 0,
            window,
            inbox,
            asked: 0,
            session: None,
            last_heard: Instant::now(),
            has_heard_since: false,
            recovery: None,
            pauses: Pauses::default(),
        })
    }

    pub(super) fn ack_wait(&self) -> Duration {
        self.consumer.config().ack_wait()
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    pub(super) fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    /// Asks for more, if the `held` messages leave room.
    pub(super) async fn top_up(&mut self, held: usize) -> Result<(), Closed> {
        let room = self.window.saturating_sub(held + self.asked);
        // Few large pulls are cheaper, but some slow messages must not keep the rest from coming.
        let worth_asking = room > 0 && (self.asked == 0 || room >= self.window.div_ceil(2));
        if !worth_asking || self.recovery.is_some() {
            return Ok(());
        }
        let connection = &self.context.connection;
        if self.asked == 0 {
            (self.session, self.last_heard) = (connection.session(), Instant::now());
        }
        let batch = self.consumer.config().limit_batch(room);
        let expires = self.consumer.config().limit_wait(PULL_WAIT).as_nanos() as u64;
        // Twice the largest payload leaves room for its subjects.
        let bytes = PULL_BYTES.max(2 * connection.client.max_payload());
        let bytes = self.consumer.config().allow_bytes(bytes);
        let body = json!({"batch": batch, "expires": expires, "max_bytes": bytes}).to_string();
        let pull = async_nats::Request::new().inbox(self.inbox.clone()).payload(body.into());
        let Durable { stream, name, .. } = &self.durable;
        let operation = format!("CONSUMER.MSG.NEXT.{stream}.{name}");
        connection.jetstream.send_request(operation, pull).await.map_err(|_| Closed)?;
        self.asked += batch;
        Ok(())
    }

    /// The next message, or `None` after other news. Cancelling it costs nothing.
    pub(super) async fn next(&mut self) -> Result<Option<Message>, Closed> {
        let message = match &mut self.recovery {
            None => self.subscriber.next().await,
            Some(recovery) => tokio::select! {
                message = self.subscriber.next() => message,
                found = recovery => {
                    self.recovery = None;
                    if let Some(found) = found? {
                        let is_replaced = found.stream_created() != self.consumer.stream_created();
                        self.generation += u64::from(is_replaced);
                        self.consumer = found;
                    }
                    return Ok(None);
                }
            },
        };
        let message = message.ok_or(Closed)?;
        self.has_heard_since = true;
        match message.status {
            None => {
                self.note_answer(1);
                return Ok(Some(message));
            }
            Some(status) if status == StatusCode::TIMEOUT || is_out_of_bytes(&message) => {
                let unfilled =
                    wire::header(&message, HeaderName::from_static("Nats-Pending-Messages"));
                let unfilled = unfilled.and_then(|count| count.parse().ok());
                self.note_answer(unfilled.unwrap_or(usize::MAX));
            }
            Some(status) => {
                self.recover(&format!("{status} {}", message.description.unwrap_or_default()))
            }
        }
        Ok(None)
    }

    /// Notices pulls that the server has forgotten, and a stream that has gone while none was open.
    pub(super) fn check_progress(&mut self) {
        if std::mem::take(&mut self.has_heard_since) {
            self.last_heard = Instant::now();
        }
        let session = self.context.connection.session();
        let has_broken = self.session.is_none() || session != self.session;
        if self.asked == 0 {
            if self.recovery.is_none() && (has_broken || self.last_heard.elapsed() > LOOK_INTERVAL)
            {
                (self.session, self.last_heard) = (session, Instant::now());
                let (context, durable) = (Arc::clone(&self.context), self.durable.clone());
                let created = self.consumer.stream_created().to_owned();
                self.recovery = Some(look_at_stream(context, durable, created).boxed());
            }
        } else if has_broken {
            self.recover("the connection broke");
        } else if self.last_heard.elapsed() > PULL_WAIT + PATIENCE {
            self.recover("the consumer did not answer");
        }
    }

    /// Withdraws the open pulls, and gives the messages that had come for them.
    pub(super) async fn close(&mut self) -> Vec<Message> {
        self.recovery = None;
        let connection = &self.context.connection;
        let mut rest = connection.unsubscribe(&mut self.subscriber).await;
        rest.retain(|message| message.status.is_none());
        // Server 2.9 holds a returned message for a whole `ack_wait` if it first offers it to a
        // pull that nobody listens to. Asking after the consumer clears such pulls away.
        if connection.session().is_some() {
            let _ = self.durable.look_up(connection).await;
            let is_replaced = match StreamConfig::fetch(connection, &self.durable.stream).await {
                Ok(stream) => stream.created() != self.consumer.stream_created(),
                // In doubt, a repeat is better than acknowledging another stream's message.
                Err(error) => error.kind() == ErrorKind::JetStream,
            };
            if is_replaced {
                self.generation += 1;
                rest.clear();
            }
        }
        rest
    }

    /// The consumer has sent, or has said that it will not send, this many of the messages.
    fn note_answer(&mut self, messages: usize) {
        self.asked = self.asked.saturating_sub(messages);
        if self.recovery.is_none() {
            self.pauses.reset();
            self.context.metrics.consumer_lost.set(0);
        }
    }

    fn recover(&mut self, why: &str) {
        self.asked = 0;
        if self.recovery.is_none() {
            note_loss(&self.context, why);
            let (context, durable) = (Arc::clone(&self.context), self.durable.clone());
            self.recovery = Some(find_again(context, durable, self.pauses.next()).boxed());
        }
    }
}

/// Whether the server says that it has ended a pull at its limit of bytes.
fn is_out_of_bytes(notice: &Message) -> bool {
    let why = notice.description.as_deref();
    matches!(why, Some("Message Size Exceeds MaxBytes" | "Batch Completed"))
}

fn note_loss(context: &ImportContext, why: &str) {
    context.log.warn("an import has lost its consumer", why);
    context.metrics.consumer_lost.set(1);
}

async fn look_at_stream(
    context: Arc<ImportContext>,
    durable: Durable,
    created: String,
) -> Result<Option<Info>, Closed> {
    match StreamConfig::fetch(&context.connection, &durable.stream).await {
        Ok(stream) if stream.created() == created => {
            context.metrics.consumer_lost.set(0);
            return Ok(None);
        }
        Ok(_) => note_loss(&context, "its stream has been made again"),
        Err(error) => note_loss(&context, &error.to_string()),
    }
    find_again(context, durable, Duration::ZERO).await
}

async fn find_again(
    context: Arc<ImportContext>,
    durable: Durable,
    pause: Duration,
) -> Result<Option<Info>, Closed> {
    let mut pauses = Pauses::default();
    loop {
        tokio::time::sleep(pause.max(pauses.next())).await;
        context.connection.connected().await?;
        match durable.ensure(&context.connection).await {
            Ok(consumer) => return Ok(Some(consumer)),
            Err(error) => context.log.warn("an import cannot find its consumer", error),
        }
    }
}
