//! The task that sends an export's window to its stream, and reads the replies.
//!
//! It reads them itself, because the client's own JetStream publish leaks a little for each one
//! that never comes.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::context::ExportContext;
use super::reply::Reply;
use super::window::{Answer, Sending, Token, Window};
use crate::nats::connection::{Closed, Pauses, Session, arrived, watch};
use crate::nats::error::{BoxError, ErrorKind};
use crate::nats::streams::StreamConfig;

/// From this pause on, a refusal has lasted long enough to be worth a look at the stream.
const LONG_PAUSE: Duration = Duration::from_secs(1);

type StoreResult = Result<(), BoxError>;

/// An event's message, and the way back to its call.
pub(super) struct Outgoing {
    headers: HeaderMap,
    payload: Bytes,
    result: oneshot::Sender<StoreResult>,
}

impl Outgoing {
    pub(super) fn new(
        headers: HeaderMap,
        payload: Bytes,
    ) -> (Self, oneshot::Receiver<StoreResult>) {
        let (result, receiver) = oneshot::channel();
        (Self { headers, payload, result }, receiver)
    }

    fn finish(self, result: StoreResult) {
        // Its call is gone if shutdown has given up on it.
        let _ = self.result.send(result);
    }
}

pub(super) struct StreamWriter {
    context: Arc<ExportContext>,
    stream: StreamConfig,
    window: Window<Outgoing>,
    inbox: String,
    /// In which the messages on their way were sent.
    session: Session,
    /// The first of this round.
    refusal: Option<(Answer, String)>,
    /// In this round.
    other_stream_answered: bool,
    pauses: Pauses,
}

impl StreamWriter {
    pub(super) fn new(context: Arc<ExportContext>, stream: StreamConfig) -> Self {
        Self {
            stream,
            window: Window::new(context.window, Instant::now()),
            inbox: context.connection.client.new_inbox(),
            session: Session::default(),
            refusal: None,
            other_stream_answered: false,
            pauses: Pauses::default(),
            context,
        }
    }

    pub(super) async fn run(
        mut self,
        mut queue: mpsc::UnboundedReceiver<Outgoing>,
    ) -> Result<(), Closed> {
        let mut replies = self.context.connection.subscribe(format!("{}.*", self.inbox)).await?;
        let (mut watch, mut fresh) = (watch(), Vec::new());
        loop {
            // In this order, so that a connection's last replies count before its end does.
            let (session, now) = (self.context.connection.session(), Instant::now());
            arrived(&mut replies).for_each(|reply| self.take(&reply, now));
            self.settle(now);
            self.check_round(session, now).await;

            if self.window.is_idle() && self.window.can_send() {
                self.session = self.context.connection.connected().await?;
            }
            self.send_all().await;
            tokio::select! {
                biased;
                count = queue.recv_many(&mut fresh, self.context.window) => match count {
                    0 => return Ok(()),
                    _ => fresh.drain(..).for_each(|outgoing| self.window.push(outgoing)),
                },
                reply = replies.next() => self.take(&reply.ok_or(Closed)?, Instant::now()),
                _ = watch.tick(), if !self.window.is_empty() => {}
            }
        }
    }

    async fn send_all(&mut self) {
        let now = Instant::now();
        while let Some(Sending { message, token, edition, is_retry }) = self.window.send(now) {
            let Token { round, number } = token;
            let (mut headers, payload) = (message.headers.clone(), message.payload.clone());
            let id = extend(&self.context.id_prefix, format_args!(".{edition}.{number}"));
            headers.insert(NATS_MESSAGE_ID, id);
            let reply = extend(&self.inbox, format_args!(".{round}-{number}"));
            match self.publish(reply, headers, payload).await {
                Ok(()) if is_retry => self.context.metrics.retries.inc(),
                Ok(()) => {}
                Err(error) => self.fail(token, error),
            }
        }
    }

    async fn publish(&mut self, reply: String, headers: HeaderMap, payload: Bytes) -> StoreResult {
        // A stream would refuse such a message for ever, or else discard all that it has for it.
        let fits =
            |writer: &Self| writer.stream.check_fits(&writer.context.subject, &headers, &payload);
        if fits(self).is_err() {
            self.look_at_stream().await;
            fits(self)?;
        }
        let ExportContext { connection, subject, .. } = &*self.context;
        let client = &connection.client;
        Ok(client.publish_with_reply_and_headers(subject.clone(), reply, headers, payload).await?)
    }

    /// Its limit may have changed. If the server does not say, the last that it said holds.
    async fn look_at_stream(&mut self) {
        if let Ok(stream) = StreamConfig::fetch(&self.context.connection, self.stream.name()).await
        {
            self.stream = stream;
        }
    }

    /// Waits until the stream takes the subject. Retries would only fill the other one that does.
    async fn await_stream(&mut self) {
        let ExportContext { connection, subject, log, .. } = &*self.context;
        loop {
            let stream = StreamConfig::fetch(connection, self.stream.name()).await;
            match stream.and_then(|stream| stream.check_export(subject)) {
                Err(error) if error.kind() == ErrorKind::JetStream => {
                    log.warn("an export waits, as another stream takes its subject", error);
                }
                // With no word from the server, a retry is the way to find out.
                Ok(()) | Err(_) => return,
            }
            tokio::time::sleep(self.pauses.next()).await;
        }
    }

    fn take(&mut self, message: &Message, now: Instant) {
        let Some(token) = token_of(message) else {
            return;
        };
        match Reply::read(message, self.stream.name()) {
            Some(Reply::Stored(stored)) => self.window.record(token, Answer::Stored(stored), now),
            Some(Reply::NotNow(answer, why)) => {
                self.window.record(token, answer, now);
                if self.window.is_halted() {
                    self.refusal.get_or_insert((answer, why));
                }
            }
            Some(Reply::Never(error)) => {
                self.fail(token, format!("the stream refused the event: {error}").into());
            }
            Some(Reply::FromOtherStream) => self.other_stream_answered = true,
            None => {}
        }
    }

    fn fail(&mut self, token: Token, error: BoxError) {
        if let Some(outgoing) = self.window.withdraw(token) {
            outgoing.finish(Err(error));
        }
    }

    fn settle(&mut self, now: Instant) {
        while let Some((outgoing, stored)) = self.window.settle(now) {
            self.context.metrics.count_sent(outgoing.payload.len());
            if stored.is_duplicate {
                self.context.metrics.duplicates.inc();
            }
            outgoing.finish(Ok(()));
            self.pauses.reset();
        }
    }

    /// Begins the next round, if this one can go no further.
    async fn check_round(&mut self, session: Option<Session>, now: Instant) {
        let is_overdue = self.window.is_overdue(now);
        let why = if self.window.is_round_over() {
            "the stream has an event ahead of an earlier one"
        } else if !self.window.is_idle() && session != Some(self.session) {
            "the connection broke"
        } else if is_overdue {
            "the stream did not answer"
        } else {
            return;
        };
        self.window.next_round(now);
        if std::mem::take(&mut self.other_stream_answered) && is_overdue {
            self.await_stream().await;
        }
        let refusal = self.refusal.take();
        let why = refusal.as_ref().map_or(why, |(_, why)| why);
        self.context.log.warn("an export will send its events again", why);
        if let Some((answer, _)) = refusal {
            let pause = self.pauses.next();
            tokio::time::sleep(pause).await;
            if answer == Answer::Full && pause >= LONG_PAUSE {
                self.look_at_stream().await;
            }
        }
    }
}

fn token_of(reply: &Message) -> Option<Token> {
    let (round, number) = reply.subject.rsplit_once('.')?.1.split_once('-')?;
    Some(Token { round: round.parse().ok()?, number: number.parse().ok()? })
}

/// `format!` would allocate twice, and this runs twice for each message.
fn extend(prefix: &str, numbers: fmt::Arguments<'_>) -> String {
    let mut text = String::with_capacity(prefix.len() + 24);
    text.push_str(prefix);
    text.write_fmt(numbers).expect("a string takes any text");
    text
}
