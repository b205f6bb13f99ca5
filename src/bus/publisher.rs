//! The public ways to publish.

use std::collections::VecDeque;
use std::fmt;
use std::hint::cold_path;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use super::core::{CarriedTicker, Core};
use super::cycles::Edge;
use super::event::Event;
use super::id::PublisherId;
use super::promise::Promise;
use super::publish_error::PublishError;
use super::publish_error::PublishErrorKind::{self, Full};
use super::queue::draft::Draft;
use super::receipt::Receipt;
use super::topic::active::{ActiveTopic, IfFull};
use super::topic::wait::wait_for_room;
use crate::channel::{ExecMode, Latch, block_on, cooperate};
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
pub struct Publisher<T>(Arc<Shared>, PhantomData<fn(T) -> T>);

/// Behind one count, since async handlers clone a publisher for each call.
struct Shared {
    topic: Arc<ActiveTopic>,
    id: PublisherId,
    core: Arc<Core>,
}

impl<T: Event> Publisher<T> {
    pub(super) fn new(core: Arc<Core>, topic: Arc<ActiveTopic>) -> Self {
        Self(Arc::new(Shared { topic, id: PublisherId::fresh(), core }), PhantomData)
    }

    /// The name of the topic.
    pub fn topic(&self) -> &str {
        self.0.topic.info().name()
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
        self.publish_on_thread(event, None, limit)
    }

    /// Publishes an event unless it would have to wait. It never goes over a queue's capacity.
    #[inline]
    pub fn try_publish(&self, event: T) -> Result<(), PublishError<T>> {
        let mut draft = Draft::new(event, self.0.id);
        let result = self.first_try(&mut draft, None);
        self.hand_back(result, &mut draft)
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
        let (promise, settlement) = Promise::new();
        self.publish_as_task(event, Some(promise), Duration::MAX).await?;
        Ok(Receipt::new(settlement, Arc::clone(&self.0.topic)))
    }

    /// Publishes `events` from the front. Other publishers' events may come between them.
    ///
    /// On an error, or if cancelled, whatever was not accepted stays in `events`.
    pub async fn publish_batch(&self, events: &mut Vec<T>) -> Result<(), PublishError<()>> {
        self.publish_all(events, ExecMode::Task).await
    }

    /// As [`publish_batch`](Self::publish_batch), but blocks this thread.
    pub fn publish_batch_blocking(&self, events: &mut Vec<T>) -> Result<(), PublishError<()>> {
        block_on(self.publish_all(events, ExecMode::Thread))
    }

    /// As [`Self::publish_tracked`], but blocks this thread for up to `limit`.
    pub(crate) fn publish_tracked_blocking(
        &self,
        event: T,
        limit: Duration,
    ) -> Result<Receipt, PublishError<T>> {
        let (promise, settlement) = Promise::new();
        self.publish_on_thread(event, Some(promise), limit)?;
        Ok(Receipt::new(settlement, Arc::clone(&self.0.topic)))
    }

    #[inline(always)]
    fn publish_on_thread(
        &self,
        event: T,
        promise: Option<Promise>,
        limit: Duration,
    ) -> Result<(), PublishError<T>> {
        let mut draft = Draft::new(event, self.0.id);
        let result = match self.first_try(&mut draft, promise) {
            Err(Full) => self.wait_blocking(&mut draft, limit),
            settled => settled,
        };
        self.hand_back(result, &mut draft)
    }

    async fn publish_all(
        &self,
        events: &mut Vec<T>,
        mode: ExecMode,
    ) -> Result<(), PublishError<()>> {
        let mut batch = Batch { rest: std::mem::take(events).into(), first: None, home: events };
        while let Some(event) = batch.rest.pop_front() {
            let draft = batch.first.insert(Draft::new(event, self.0.id));
            if mode == ExecMode::Task {
                cooperate().await;
            }
            let result = match self.first_try(draft, None) {
                Err(Full) => wait_for_room(&self.0.topic, draft, Duration::MAX, mode).await,
                settled => settled,
            };
            result.map_err(|kind| self.refuse(kind, ()))?;
        }
        Ok(())
    }

    #[inline(always)]
    #[allow(clippy::manual_async_fn, reason = "the body of an `async fn` cannot be marked inline")]
    fn publish_as_task(
        &self,
        event: T,
        promise: Option<Promise>,
        limit: Duration,
    ) -> impl Future<Output = Result<(), PublishError<T>>> + Send {
        let mut draft = Draft::new(event, self.0.id);
        #[inline(always)]
        async move {
            cooperate().await;
            let result = match self.first_try(&mut draft, promise) {
                Err(Full) => {
                    cold_path();
                    wait_for_room(&self.0.topic, &mut draft, limit, ExecMode::Task).await
                }
                settled => settled,
            };
            self.hand_back(result, &mut draft)
        }
    }

    /// Gives the event what its topic and lane ask for, and publishes it if there is room. A panic in
    /// its key or weight function is the caller's.
    #[inline(never)]
    fn first_try(
        &self,
        draft: &mut Draft<T>,
        promise: Option<Promise>,
    ) -> Result<(), PublishErrorKind> {
        if let Some(key_of) = self.0.topic.declared().coalesce_by() {
            draft.add_key(key_of);
        }
        let (is_traced, declared) = (self.0.topic.lane().is_traced(), self.0.topic.declared());
        if is_traced || promise.is_some() || declared.is_weighed() {
            draft.add_extras(promise, is_traced, declared.weigh_by());
        }
        self.0.topic.publish(draft, IfFull::Refuse)
    }

    #[inline(never)]
    fn wait_blocking(&self, draft: &mut Draft<T>, limit: Duration) -> Result<(), PublishErrorKind> {
        block_on(wait_for_room(&self.0.topic, draft, limit, ExecMode::Thread))
    }

    #[inline]
    fn hand_back(
        &self,
        result: Result<(), PublishErrorKind>,
        draft: &mut Draft<T>,
    ) -> Result<(), PublishError<T>> {
        result.map_err(|kind| self.refuse(kind, draft.take_event().expect("it was refused")))
    }

    #[cold]
    fn refuse<E>(&self, kind: PublishErrorKind, event: E) -> PublishError<E> {
        self.0.topic.count_refusal();
        PublishError::new(kind, event)
    }
}

/// A caller's events while they are being published. What is left goes back on drop.
struct Batch<'a, T> {
    first: Option<Draft<T>>,
    rest: VecDeque<T>,
    home: &'a mut Vec<T>,
}

impl<T> Drop for Batch<'_, T> {
    fn drop(&mut self) {
        if let Some(event) = self.first.as_mut().and_then(Draft::take_event) {
            self.rest.push_front(event);
        }
        *self.home = std::mem::take(&mut self.rest).into();
    }
}

/// What consumers, requests and tickers need to know of a publisher's topic and bus.
impl<T> Publisher<T> {
    pub(super) fn id(&self) -> PublisherId {
        self.0.id
    }

    pub(super) fn uses(&self, topic: &ActiveTopic) -> bool {
        std::ptr::eq(&*self.0.topic, topic)
    }

    /// See [`ActiveTopic::note_wait_for_consumers`].
    pub(crate) fn note_wait_for_consumers(&self) -> Vec<Edge> {
        self.0.topic.note_wait_for_consumers()
    }

    pub(crate) fn retains(&self) -> bool {
        self.0.topic.declared().retains()
    }

    pub(crate) fn bus_closing(&self) -> &Latch {
        self.0.core.lifecycle().closing()
    }

    pub(crate) fn bus_runtime(&self) -> Option<&Handle> {
        self.0.core.runtime()
    }

    pub(crate) fn carry_ticker(&self, ticker: &Arc<dyn CarriedTicker>) -> Result<(), Error> {
        self.0.core.carry(ticker)
    }
}

impl<T> Clone for Publisher<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), PhantomData)
    }
}

impl<T> fmt::Debug for Publisher<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Publisher").field(&self.0.topic.info().name()).finish()
    }
}
