//! At least once: each event's call waits while one task sees its message into the stream.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use async_nats::header::{NATS_EXPECTED_LAST_MESSAGE_ID, NATS_MESSAGE_ID};
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{HeaderMap, Message, StatusCode};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::Outlet;
use super::window::{Id, Window};
use crate::nats::codec::Encoder;
use crate::nats::connection::{Closed, Connection, PATIENCE, Session, pauses, watch};
use crate::nats::error::{BoxError, Error, ErrorKind};
use crate::{ConsumerBuilder, Event, Subscription};

pub(super) async fn check_stream(
    connection: &Connection,
    name: &str,
    subject: &str,
) -> Result<(), Error> {
    let stream = connection.stream(name).await?;
    if stream.no_ack {
        let why = format!("stream {name:?} acknowledges nothing; turn off its `no_ack`");
        return Err(Error::new(ErrorKind::JetStream, why));
    }
    stream.check_takes(subject)
}

pub(super) fn register<T: Event>(
    consumer: ConsumerBuilder<T>,
    outlet: Outlet,
    codec: Arc<dyn Encoder<T>>,
) -> Result<Subscription, crate::Error> {
    let outlet = Arc::new(outlet);
    let (output, parcels) = mpsc::unbounded_channel();
    let (alive, handler_gone) = oneshot::channel::<()>();
    let mut pump = Pump::new(Arc::clone(&outlet));
    outlet.lifecycle.spawn(async move {
        tokio::select! {
            biased;
            _ = handler_gone => {}
            _ = pump.run(parcels) => {}
        }
    });

    // The bus calls this in its queue's order, so the hand-over must not wait for the future.
    consumer.concurrency(outlet.window).handle_async(move |event| {
        let _alive = &alive;
        let (verdict, stored) = oneshot::channel();
        let handed_over = outlet.encode(&*codec, &event).map(|payload| {
            // With the pump gone, the dropped parcel tells the call.
            let _ = output.send(Parcel { payload, verdict });
        });
        let outlet = Arc::clone(&outlet);
        async move {
            handed_over?;
            let stored = stored.await.unwrap_or_else(|_| Err(Closed.into()));
            stored.map_err(|error| outlet.give_up(error))
        }
    })
}

struct Parcel {
    payload: Bytes,
    verdict: oneshot::Sender<Result<(), BoxError>>,
}

impl Parcel {
    fn finish(self, verdict: Result<(), BoxError>) {
        // Its call is gone if shutdown has given up on it.
        let _ = self.verdict.send(verdict);
    }
}

/// It reads the answers itself, because the client's own JetStream publish leaks a little for each
/// one that never comes.
struct Pump {
    outlet: Arc<Outlet>,
    window: Window<Parcel>,
    inbox: String,
    /// In which the oldest message on its way was sent.
    session: Session,
    /// Since when it has been awaited.
    since: Instant,
    /// While the stream refuses messages.
    pauses: Option<Box<dyn Iterator<Item = Duration> + Send>>,
}

impl Pump {
    fn new(outlet: Arc<Outlet>) -> Self {
        Self {
            window: Window::new(outlet.window),
            inbox: outlet.connection.client.new_inbox(),
            session: Session::default(),
            since: Instant::now(),
            pauses: None,
            outlet,
        }
    }

    async fn run(&mut self, mut parcels: mpsc::UnboundedReceiver<Parcel>) -> Result<(), Closed> {
        let mut answers = self.outlet.connection.subscribe(format!("{}.*", self.inbox)).await?;
        let mut watch = watch();
        let mut fresh = Vec::new();
        loop {
            if self.window.is_idle() {
                std::iter::from_fn(|| parcels.try_recv().ok())
                    .for_each(|parcel| self.window.push(parcel));
            }
            if self.window.is_idle() && self.window.can_send() {
                self.session = self.outlet.connection.connected().await?;
                self.since = Instant::now();
            }
            if !self.window.is_between_bursts() {
                self.send_all().await;
            }
            tokio::select! {
                biased;
                answer = answers.next() => self.take(&answer.ok_or(Closed)?).await,
                count = parcels.recv_many(&mut fresh, self.outlet.window) => match count {
                    0 => return Ok(()),
                    _ => fresh.drain(..).for_each(|parcel| self.window.push(parcel)),
                },
                _ = watch.tick(), if !self.window.is_idle() => self.check_progress(),
            }
        }
    }

    async fn send_all(&mut self) {
        let Outlet { connection, subject, id_prefix, metrics, .. } = &*self.outlet;
        let text = |Id { edition, number }| extend(id_prefix, format_args!(".{edition}.{number}"));
        while let Some(sending) = self.window.send() {
            let mut headers = HeaderMap::new();
            headers.insert(NATS_MESSAGE_ID, text(sending.id));
            if let Some(before) = sending.follows {
                headers.insert(NATS_EXPECTED_LAST_MESSAGE_ID, text(before));
            }
            if sending.is_retry {
                metrics.retries.inc();
            }
            let reply = extend(&self.inbox, format_args!(".{}", sending.token));
            let payload = sending.message.payload.clone();
            let sent = connection.client.publish_with_reply_and_headers(
                subject.clone(),
                reply,
                headers,
                payload,
            );
            if let Err(error) = sent.await
                && let Some(parcel) = self.window.withdraw_last()
            {
                parcel.finish(Err(error.into()));
            }
        }
    }

    async fn take(&mut self, message: &Message) {
        let token = message.subject.rsplit('.').next().and_then(|token| token.parse().ok());
        if !token.is_some_and(|token| self.window.awaits(token)) {
            return;
        }
        match Answer::of(message) {
            Some(Answer::Stored { duplicate }) => {
                if let Some(parcel) = self.window.settle() {
                    self.outlet.metrics.count_sent(parcel.payload.len());
                    self.outlet.metrics.duplicates.inc_by(duplicate.into());
                    parcel.finish(Ok(()));
                }
                (self.since, self.pauses) = (Instant::now(), None);
            }
            Some(Answer::Overtaken) => self.window.give_way(),
            Some(Answer::Never(error)) => {
                if let Some(parcel) = self.window.settle() {
                    parcel.finish(Err(format!("the stream refused the event: {error}").into()));
                }
                self.window.resend_unstored();
            }
            Some(Answer::NotNow(why)) => {
                self.resend(&why);
                let pause = self.pauses.get_or_insert_with(|| Box::new(pauses())).next();
                tokio::time::sleep(pause.unwrap_or(PATIENCE)).await;
            }
            None => {}
        }
    }

    fn check_progress(&mut self) {
        if self.outlet.connection.session() != Some(self.session) {
            self.resend("the connection broke");
        } else if self.since.elapsed() > PATIENCE {
            self.resend("the stream did not answer");
        }
    }

    fn resend(&mut self, why: &str) {
        self.outlet.log.warn("an export will send its events again", why);
        self.window.resend();
    }
}

/// `format!` would allocate twice, and this runs three times for each message.
fn extend(prefix: &str, numbers: fmt::Arguments<'_>) -> String {
    let mut text = String::with_capacity(prefix.len() + 24);
    text.push_str(prefix);
    text.write_fmt(numbers).expect("a string takes any text");
    text
}

enum Answer {
    Stored {
        duplicate: bool,
    },
    /// Another writer's message came between this one and the one that it follows.
    Overtaken,
    NotNow(String),
    Never(jetstream::Error),
}

impl Answer {
    /// `None` if it is not a stream's: any subscriber to the subject can reply.
    fn of(message: &Message) -> Option<Self> {
        #[derive(Deserialize)]
        struct Ack {
            error: Option<jetstream::Error>,
            #[serde(default)]
            seq: u64,
            #[serde(default)]
            duplicate: bool,
        }

        if message.status == Some(StatusCode::NO_RESPONDERS) {
            return Some(Self::NotNow("no stream takes the subject".into()));
        }
        let Ack { error, seq, duplicate } = serde_json::from_slice(&message.payload).ok()?;
        let Some(error) = error else {
            return (seq > 0).then_some(Self::Stored { duplicate });
        };
        Some(match error.error_code() {
            ErrorCode::STREAM_WRONG_LAST_MESSAGE_ID => Self::Overtaken,
            ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM => Self::Never(error),
            _ => Self::NotNow(error.to_string()),
        })
    }
}
