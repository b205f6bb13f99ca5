//! The public ways to publish.

use std::fmt;
use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use super::core::{CarriedTicker, Core};
use super::id::PublisherId;
use super::publish_error::{PublishError, PublishErrorKind};
use super::queue::{Batch, Draft};
use super::receipt::{Promise, Receipt};
use super::route::Route;
use super::submit::{OutOfLine, Submitter};
use super::topic::Event;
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
    submitter: Submitter,
    core: Arc<Core>,
    event: PhantomData<fn(T) -> T>,
}

impl<T: Event> Publisher<T> {
    pub(super) fn new(core: Arc<Core>, route: Arc<Route>) -> Self {
        Self { submitter: Submitter::new(route), core, event: PhantomData }
    }

    /// The name of the topic.
    pub fn topic(&self) -> &str {
        &self.submitter.route.topic.name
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
    #[allow(clippy::manual_async_fn, reason = "the body of an `async fn` cannot be marked inline")]
    pub fn publish_timeout(
        &self,
        event: T,
        limit: Duration,
    ) -> impl Future<Output = Result<(), PublishError<T>>> + Send {
        #[inline(always)]
        async move {
            match self.submitter.express_as_task(event) {
                Ok(()) => Ok(()),
                Err(event) => OutOfLine(pin!(self.submit_as_task(event, None, limit))).await,
            }
        }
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
        self.submitter.express(event).or_else(|event| self.submit_blocking(event, limit))
    }

    /// Publishes an event unless it would have to wait. It never goes over a queue's capacity.
    #[inline]
    pub fn try_publish(&self, event: T) -> Result<(), PublishError<T>> {
        self.submitter.express(event).or_else(|event| {
            let mut draft = Draft::new(event);
            let result = self.submitter.try_once(&mut draft);
            self.hand_back(result, draft)
        })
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
        self.submit_as_task(event, Some(promise), Duration::MAX).await?;
        Ok(receipt)
    }

    /// Publishes `events` from the front, many for each lock. Other publishers' events may come
    /// between them.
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
        let mut batch = Batch::new(events);
        while !batch.rest.is_empty() {
            if runs == Runs::AsTask {
                cooperate().await;
            }
            self.submitter.express_many(&mut batch);
            if let Some(event) = batch.rest.pop_front() {
                batch.first = Draft::new(event);
                let result = self.submitter.submit(&mut batch.first, None, Duration::MAX, runs);
                result.await.map_err(|kind| self.refuse(kind, ()))?;
            }
        }
        Ok(())
    }

    async fn submit(
        &self,
        event: T,
        promise: Option<Promise>,
        limit: Duration,
        runs: Runs,
    ) -> Result<(), PublishError<T>> {
        let mut draft = Draft::new(event);
        let result = self.submitter.submit(&mut draft, promise, limit, runs).await;
        self.hand_back(result, draft)
    }

    async fn submit_as_task(
        &self,
        event: T,
        promise: Option<Promise>,
        limit: Duration,
    ) -> Result<(), PublishError<T>> {
        cooperate().await;
        self.submit(event, promise, limit, Runs::AsTask).await
    }

    #[inline(never)]
    fn submit_blocking(&self, event: T, limit: Duration) -> Result<(), PublishError<T>> {
        block_on(self.submit(event, None, limit, Runs::OnThread))
    }

    fn hand_back(
        &self,
        result: Result<(), PublishErrorKind>,
        draft: Draft<T>,
    ) -> Result<(), PublishError<T>> {
        result.map_err(|kind| self.refuse(kind, draft.event.expect("refused, so still here")))
    }

    fn refuse<E>(&self, kind: PublishErrorKind, event: E) -> PublishError<E> {
        self.submitter.count_refusal();
        PublishError { kind, event }
    }
}

/// What consumers, requests and tickers need to know of a publisher's topic and bus.
impl<T> Publisher<T> {
    pub(super) fn id(&self) -> PublisherId {
        self.submitter.id()
    }

    pub(super) fn uses(&self, route: &Route) -> bool {
        std::ptr::eq(&*self.submitter.route, route)
    }

    pub(crate) fn retains(&self) -> bool {
        self.submitter.route.declared.retains
    }

    pub(crate) fn bus_closing(&self) -> &Latch {
        &self.core.lifecycle.closing
    }

    pub(crate) fn bus_runtime(&self) -> Option<&Handle> {
        self.core.runtime.as_ref()
    }

    pub(crate) fn carry_ticker(&self, ticker: &Arc<dyn CarriedTicker>) -> Result<(), Error> {
        self.core.carry(ticker)
    }
}

impl<T> Clone for Publisher<T> {
    fn clone(&self) -> Self {
        Self { submitter: self.submitter.clone(), core: Arc::clone(&self.core), event: PhantomData }
    }
}

impl<T> fmt::Debug for Publisher<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Publisher").field(&self.submitter.route.topic.name).finish()
    }
}
