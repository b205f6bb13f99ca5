//! The public ways to publish.

use std::collections::VecDeque;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use super::core::{CarriedTicker, Core};
use super::id::PublisherId;
use super::publish::Publish;
use super::publish_error::{PublishError, PublishErrorKind};
use super::receipt::{Promise, Receipt};
use super::topic::active::ActiveTopic;
use super::topic::config::Event;
use crate::channel::{Latch, Runs, block_on, cooperate};
use crate::error::Error;

/// Publishes to one topic. It does not keep the bus alive.
///
/// Publishing is all or nothing: after `Ok`, each consumer that the topic had at that moment will
/// handle the event or have a failure reported for it. An `Err` hands the event back unseen.
///
/// The blocking forms never panic inside a runtime, but they do block their thread. If async
/// consumers need that thread to make room, that is a hang which the bus cannot see.
///
/// Each call of [`Bus::publisher`](crate::Bus::publisher) makes one identity, for
/// [`ignore_from`](crate::ConsumerBuilder::ignore_from). Clones share it.
pub struct Publisher<T> {
    topic: Arc<ActiveTopic>,
    id: PublisherId,
    core: Arc<Core>,
    event: PhantomData<fn(T) -> T>,
}

impl<T: Event> Publisher<T> {
    pub(super) fn new(core: Arc<Core>, topic: Arc<ActiveTopic>) -> Self {
        Self { topic, id: PublisherId::fresh(), core, event: PhantomData }
    }

    /// The name of the topic.
    pub fn topic(&self) -> &str {
        self.topic.info().name()
    }

    /// Publishes an event, waiting for room if a queue's policy says so.
    ///
    /// If cancelled, it has published nothing, and the event is dropped.
    #[inline]
    pub fn publish(&self, event: T) -> impl Future<Output = Result<(), PublishError<T>>> + Send {
        self.publish_timeout(event, Duration::MAX)
    }

    /// As [`publish`](Self::publish), but gives up after `limit`.
    #[inline]
    pub fn publish_timeout(
        &self,
        event: T,
        limit: Duration,
    ) -> impl Future<Output = Result<(), PublishError<T>>> + Send {
        self.publish_as_task(event, None, limit)
    }

    /// As [`publish`](Self::publish), but blocks this thread.
    #[inline]
    pub fn publish_blocking(&self, event: T) -> Result<(), PublishError<T>> {
        self.publish_blocking_timeout(event, Duration::MAX)
    }

    /// As [`publish_blocking`](Self::publish_blocking), but gives up after `limit`.
    #[inline]
    pub fn publish_blocking_timeout(
        &self,
        event: T,
        limit: Duration,
    ) -> Result<(), PublishError<T>> {
        let mut publish = self.prepare(event, None);
        let result = match publish.try_before_waiting() {
            Err(PublishErrorKind::Full) => publish.wait_blocking(limit),
            settled => settled,
        };
        self.hand_back(result, &mut publish)
    }

    /// Publishes an event unless it would have to wait. It never goes over a queue's capacity.
    #[inline]
    pub fn try_publish(&self, event: T) -> Result<(), PublishError<T>> {
        let mut publish = self.prepare(event, None);
        let result = publish.try_once();
        self.hand_back(result, &mut publish)
    }

    /// As [`publish`](Self::publish), with a receipt for what becomes of the event. Untracked
    /// events pay nothing for this.
    ///
    /// ```
    /// # use lanebus::{Bus, FailureKind, Lane, Topic};
    /// # const JOBS: Topic<u32> = Topic::new("jobs");
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let bus = Bus::builder().lane(Lane::blocking("work").topic(&JOBS)).build()?;
    /// bus.consumer(&JOBS, "worker").handle(|_| Err("out of order".into()))?;
    ///
    /// let receipt = bus.publisher(&JOBS)?.publish_tracked(7).await?;
    /// assert_eq!(receipt.await, Err(FailureKind::Error));
    /// # Ok(()) }
    /// ```
    pub async fn publish_tracked(&self, event: T) -> Result<Receipt, PublishError<T>> {
        let (receipt, promise) = Receipt::new();
        self.publish_as_task(event, Some(promise), Duration::MAX).await?;
        Ok(receipt)
    }

    /// Publishes `events` from the front. Other publishers' events may come between them.
    ///
    /// On an error, or if cancelled, whatever was not accepted stays in `events`.
    pub async fn publish_batch(&self, events: &mut Vec<T>) -> Result<(), PublishError<()>> {
        self.publish_all(events, Runs::AsTask).await
    }

    /// As [`publish_batch`](Self::publish_batch), but blocks this thread.
    pub fn publish_batch_blocking(&self, events: &mut Vec<T>) -> Result<(), PublishError<()>> {
        block_on(self.publish_all(events, Runs::OnThread))
    }

    async fn publish_all(&self, events: &mut Vec<T>, runs: Runs) -> Result<(), PublishError<()>> {
        let mut batch = Batch { rest: std::mem::take(events).into(), first: None, home: events };
        while let Some(event) = batch.rest.pop_front() {
            let publish = batch.first.insert(Publish::new(&self.topic, self.id, event));
            publish.prepare(None);
            if runs == Runs::AsTask {
                cooperate().await;
            }
            let result = match publish.try_before_waiting() {
                Err(PublishErrorKind::Full) => publish.wait(Duration::MAX, runs).await,
                settled => settled,
            };
            result.map_err(|kind| self.refuse(kind, ()))?;
        }
        Ok(())
    }

    #[inline(always)]
    async fn publish_as_task(
        &self,
        event: T,
        promise: Option<Promise>,
        limit: Duration,
    ) -> Result<(), PublishError<T>> {
        cooperate().await;
        let mut publish = self.prepare(event, promise);
        let result = match publish.try_before_waiting() {
            Err(PublishErrorKind::Full) => publish.wait(limit, Runs::AsTask).await,
            settled => settled,
        };
        self.hand_back(result, &mut publish)
    }

    #[inline(always)]
    fn prepare(&self, event: T, promise: Option<Promise>) -> Publish<'_, T> {
        let mut publish = Publish::new(&self.topic, self.id, event);
        publish.prepare(promise);
        publish
    }

    #[inline(always)]
    fn hand_back(
        &self,
        result: Result<(), PublishErrorKind>,
        publish: &mut Publish<'_, T>,
    ) -> Result<(), PublishError<T>> {
        result.map_err(|kind| self.refuse(kind, publish.take_event().expect("it was refused")))
    }

    #[cold]
    fn refuse<E>(&self, kind: PublishErrorKind, event: E) -> PublishError<E> {
        self.topic.count_refusal();
        PublishError::new(kind, event)
    }
}

/// A caller's events while they are being published. What is left goes back on drop.
struct Batch<'a, T: Event> {
    first: Option<Publish<'a, T>>,
    rest: VecDeque<T>,
    home: &'a mut Vec<T>,
}

impl<T: Event> Drop for Batch<'_, T> {
    fn drop(&mut self) {
        if let Some(event) = self.first.as_mut().and_then(Publish::take_event) {
            self.rest.push_front(event);
        }
        *self.home = std::mem::take(&mut self.rest).into();
    }
}

/// What consumers, requests and tickers need to know of a publisher's topic and bus.
impl<T> Publisher<T> {
    pub(super) fn id(&self) -> PublisherId {
        self.id
    }

    pub(super) fn uses(&self, topic: &ActiveTopic) -> bool {
        std::ptr::eq(&*self.topic, topic)
    }

    pub(crate) fn retains(&self) -> bool {
        self.topic.declared().retains()
    }

    pub(crate) fn bus_closing(&self) -> &Latch {
        self.core.lifecycle().closing()
    }

    pub(crate) fn bus_runtime(&self) -> Option<&Handle> {
        self.core.runtime()
    }

    pub(crate) fn carry_ticker(&self, ticker: &Arc<dyn CarriedTicker>) -> Result<(), Error> {
        self.core.carry(ticker)
    }
}

impl<T> Clone for Publisher<T> {
    fn clone(&self) -> Self {
        Self { topic: Arc::clone(&self.topic), core: Arc::clone(&self.core), ..*self }
    }
}

impl<T> fmt::Debug for Publisher<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Publisher").field(&self.topic.info().name()).finish()
    }
}
