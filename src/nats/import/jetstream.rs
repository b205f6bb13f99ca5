//! At least once: tells the server of each message only when the bus has said what became of it.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use async_nats::{Message, Subject};
use bytes::Bytes;
use futures_util::future::{BoxFuture, Fuse, FusedFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::context::ImportContext;
use super::pull::Puller;
use crate::nats::codec::{self, Decoder};
use crate::nats::connection::{Closed, watch};
use crate::nats::lifecycle::Stage;
use crate::nats::metrics::Outcome;
use crate::{Bus, Event, FailureKind, Publisher, Receipt};

/// Dropping it counts each message that has no outcome as returned: the server will send it again.
pub(super) struct StreamReader<T> {
    context: Arc<ImportContext>,
    puller: Puller,
    codec: Box<dyn Decoder<T>>,
    max_deliveries: u32,
    /// Not on the bus yet. The first is being offered to it.
    waiting: VecDeque<Delivery>,
    unoffered: VecDeque<(T, Span)>,
    on_bus: FuturesUnordered<Tracked>,
    /// What the server is to be told, once it is known that the stream is still the one that delivered them.
    untold: VecDeque<(Delivery, Bytes)>,
    last_progress_report: Instant,
    closing: Fuse<BoxFuture<'static, ()>>,
    winding_down: bool,
}

impl<T: Event> StreamReader<T> {
    pub(super) fn new(
        context: Arc<ImportContext>,
        puller: Puller,
        codec: Box<dyn Decoder<T>>,
        max_deliveries: u32,
        bus: &Bus,
    ) -> Self {
        Self {
            puller,
            codec,
            max_deliveries,
            waiting: VecDeque::new(),
            unoffered: VecDeque::new(),
            on_bus: FuturesUnordered::new(),
            untold: VecDeque::new(),
            last_progress_report: Instant::now(),
            closing: context.closing(bus).fuse(),
            winding_down: false,
            context,
        }
    }

    pub(super) async fn run(mut self, publisher: Publisher<T>) {
        let worked = async {
            self.read(&publisher).await?;
            self.wind_down().await
        };
        if let Err(closed) = worked.await {
            self.context.log.warn("an import has stopped", closed);
        }
    }

    async fn read(&mut self, publisher: &Publisher<T>) -> Result<(), Closed> {
        let mut offer = pin!(Fuse::terminated());
        let mut watch = watch();
        loop {
            if offer.is_terminated()
                && let Some((event, span)) = self.unoffered.pop_front()
            {
                offer.set(publisher.publish_tracked(event).instrument(span).fuse());
            }
            self.tell_untold().await?;
            self.puller.top_up(self.waiting.len() + self.on_bus.len()).await?;
            // The window bounds the work of each later branch, so none can starve the next.
            tokio::select! {
                biased;
                accepted = &mut offer, if !offer.is_terminated() => {
                    let Ok(receipt) = accepted else { return Ok(()) };
                    let delivery = self.waiting.pop_front().expect("each event has its delivery");
                    self.on_bus.push(Tracked { receipt, delivery });
                }
                Some((delivery, disposition)) = self.on_bus.next() => {
                    self.settle(delivery, disposition).await?;
                }
                () = &mut self.closing => return Ok(()),
                _ = watch.tick() => {
                    self.puller.check_progress();
                    self.report_progress().await?;
                }
                news = self.puller.next() => {
                    // All that have come, so that the bus gets them in a run.
                    let mut next = news?;
                    while let Some(message) = next {
                        self.take(&message).await?;
                        next = self.puller.next().now_or_never().transpose()?.flatten();
                    }
                }
            }
        }
    }

    /// Hands back what is not on the bus, and sees out what is.
    async fn wind_down(&mut self) -> Result<(), Closed> {
        self.winding_down = true;
        // Pulls go first, or what is handed back would come straight here again.
        for message in self.puller.close().await {
            self.take(&message).await?;
        }
        self.tell_untold().await?;
        self.unoffered.clear();
        while let Some(delivery) = self.waiting.pop_front() {
            self.hand_back(Duration::ZERO, delivery).await?;
        }
        let mut bus_stopped = pin!(self.context.lifecycle.reached(Stage::Finishing));
        let mut watch = watch();
        loop {
            tokio::select! {
                biased;
                next = self.on_bus.next() => match next {
                    Some((delivery, disposition)) => self.settle(delivery, disposition).await?,
                    None => return Ok(()),
                },
                () = &mut bus_stopped => break,
                _ = watch.tick() => self.report_progress().await?,
            }
        }
        for mut tracked in std::mem::take(&mut self.on_bus) {
            // An event that lies unread in a stream has no receipt yet.
            let unread = (tracked.delivery.clone(), Disposition::Lost);
            let (delivery, disposition) =
                unconstrained(&mut tracked).now_or_never().unwrap_or(unread);
            self.settle(delivery, disposition).await?;
        }
        Ok(())
    }

    async fn take(&mut self, message: &Message) -> Result<(), Closed> {
        let Some(reply) = message.reply.clone() else {
            return Ok(());
        };
        let delivery = Delivery { reply, generation: self.puller.generation() };
        if delivery.count() > 1 {
            self.context.metrics.redeliveries.inc();
        }
        if !self.context.admit(message) {
            return self.tell(delivery, DONE).await;
        }
        let Ok(event) = self.context.decode(&*self.codec, message) else {
            return self.tell(delivery, NEVER_AGAIN).await;
        };
        self.waiting.push_back(delivery);
        self.unoffered.push_back((event, codec::span(&*self.codec, message)));
        Ok(())
    }

    async fn settle(&mut self, delivery: Delivery, disposition: Disposition) -> Result<(), Closed> {
        let (outcome, word) = match disposition {
            Disposition::Handled => (Outcome::Delivered, DONE),
            Disposition::Lost if self.winding_down => {
                return self.hand_back(Duration::ZERO, delivery).await;
            }
            Disposition::Lost => return self.hand_back(delivery.pause(), delivery).await,
            Disposition::Failed if delivery.count() < self.max_deliveries => {
                return self.hand_back(delivery.pause(), delivery).await;
            }
            Disposition::Failed | Disposition::FailedPermanently => {
                let cause = format_args!("a handler failed on delivery {}", delivery.count());
                self.context.log.warn("an import gave up on a message", cause);
                (Outcome::Failed, NEVER_AGAIN)
            }
        };
        self.tell(delivery, word).await?;
        self.context.metrics.count(outcome, 1);
        Ok(())
    }

    async fn hand_back(&mut self, pause: Duration, delivery: Delivery) -> Result<(), Closed> {
        let word = match pause.as_nanos() {
            0 => "-NAK".into(),
            nanos => format!(r#"-NAK {{"delay":{nanos}}}"#),
        };
        self.tell(delivery, word).await?;
        self.context.metrics.count(Outcome::Returned, 1);
        Ok(())
    }

    async fn tell(&mut self, delivery: Delivery, word: impl Into<Bytes>) -> Result<(), Closed> {
        self.untold.push_back((delivery, word.into()));
        self.tell_untold().await
    }

    async fn tell_untold(&mut self) -> Result<(), Closed> {
        while !self.puller.is_recovering()
            && let Some((delivery, word)) = self.untold.pop_front()
        {
            self.send(delivery, word).await?;
        }
        Ok(())
    }

    async fn send(&mut self, delivery: Delivery, word: Bytes) -> Result<(), Closed> {
        // In a stream that has been made again, its number is another message's.
        if delivery.generation != self.puller.generation() {
            return Ok(());
        }
        let client = &self.context.connection.client;
        client.publish(delivery.reply, word).await.map_err(|_| Closed)
    }

    /// Keeps the server from sending again what is only waiting for a slow consumer.
    async fn report_progress(&mut self) -> Result<(), Closed> {
        let due = self.last_progress_report.elapsed() >= self.puller.ack_wait() / 3;
        if due && self.context.connection.session().is_some() {
            self.last_progress_report = Instant::now();
            let on_bus = self.on_bus.iter().map(|tracked| &tracked.delivery);
            let held: Vec<_> = on_bus.chain(&self.waiting).cloned().collect();
            for delivery in held {
                self.send(delivery, STILL_WORKING.into()).await?;
            }
        }
        Ok(())
    }
}

impl<T> Drop for StreamReader<T> {
    fn drop(&mut self) {
        self.context.metrics.count_rest(Outcome::Returned);
    }
}

const DONE: &str = "+ACK";
const NEVER_AGAIN: &str = "+TERM";
const STILL_WORKING: &str = "+WPI";

/// One delivery of a message, by the subject on which the server awaits word of it.
#[derive(Clone)]
struct Delivery {
    reply: Subject,
    /// Of the stream that delivered it.
    generation: u64,
}

impl Delivery {
    /// Which delivery of its message this is, from 1.
    fn count(&self) -> u32 {
        // `$JS.ACK.<stream>.<consumer>.<count>` and four more tokens. The longer form has a domain
        // and an account before the stream.
        let is_short = self.reply.bytes().filter(|&byte| byte == b'.').count() == 8;
        let count = self.reply.split('.').nth(if is_short { 4 } else { 6 });
        count.and_then(|count| count.parse().ok()).unwrap_or(1)
    }

    /// How long before the next delivery: doubling from a quarter of a second to 32 seconds.
    fn pause(&self) -> Duration {
        Duration::from_millis(125 << self.count().clamp(1, 8))
    }
}

/// What a receipt means for its message. Where consumers differ, the later here wins.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Disposition {
    Handled,
    /// It failed in a way that the bus would not retry either.
    FailedPermanently,
    Failed,
    /// Some consumer never got to handle it.
    Lost,
}

struct Tracked {
    receipt: Receipt,
    delivery: Delivery,
}

impl Future for Tracked {
    type Output = (Delivery, Disposition);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let _first_failure = std::task::ready!(self.receipt.poll_unpin(cx));
        let disposition_of = |failure| match failure {
            FailureKind::Panic => Disposition::FailedPermanently,
            FailureKind::Error
                if self.receipt.error().is_some_and(|error| error.is_permanent()) =>
            {
                Disposition::FailedPermanently
            }
            FailureKind::Error | FailureKind::TimedOut => Disposition::Failed,
            _ => Disposition::Lost,
        };
        let disposition = self
            .receipt
            .failures()
            .into_iter()
            .map(disposition_of)
            .max()
            .unwrap_or(Disposition::Handled);
        Poll::Ready((self.delivery.clone(), disposition))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_reply_subject_give_the_count_and_so_the_pause() {
        let read = |subject: &str| {
            let delivery = Delivery { reply: subject.into(), generation: 0 };
            (delivery.count(), delivery.pause().as_millis())
        };
        assert_eq!(read("$JS.ACK.stream.consumer.1.70.71.1700000000.9"), (1, 250));
        assert_eq!(read("$JS.ACK.hub.account.stream.consumer.3.70.71.1700000000.9.x"), (3, 1000));
        assert_eq!(read("$JS.ACK.stream.consumer.900.70.71.1700000000.9"), (900, 32_000));
    }
}
