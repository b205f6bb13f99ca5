//! One publish's way to its inlet: the express attempt, then the wait for room.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::thread;
use std::time::Duration;

use super::caller::Caller;
use super::id::{BusId, PublisherId};
use super::key::KeyFn;
use super::publish_error::PublishErrorKind;
use super::queue::{Batch, Draft, Extras, Inlet, Source, Wait};
use super::receipt::Promise;
use super::route::Route;
use super::topic::Event;
use crate::channel::{Patience, Runs, has_light_budget};
use crate::{sync, unwind};

/// A publisher that is held up for this long logs who is at fault.
const STALL: Duration = Duration::from_secs(1);

/// A publish with a shorter limit than this does not linger.
const LINGER_LIMIT: Duration = Duration::from_millis(10);

/// How long a thread sleeps on a full queue before it gets in line, and the least capacity that is
/// likely to keep a worker busy meanwhile.
const NAP: Duration = Duration::from_micros(100);
const NAP_CAPACITY: usize = 512;

#[derive(Clone)]
pub(super) struct Submitter {
    pub(super) route: Arc<Route>,
    inlet: Arc<Inlet>,
    bus: BusId,
    source: Source,
    /// The topic has no option that an event must be prepared for.
    plain: bool,
}

impl Submitter {
    pub(super) fn new(route: Arc<Route>) -> Self {
        let declared = &route.declared;
        Self {
            inlet: Arc::clone(&route.inlet),
            bus: route.inlet.commons.id,
            source: Source {
                publisher: PublisherId::fresh(),
                topic: route.index,
                shelf: route.shelf,
                retains: declared.retains,
            },
            plain: !declared.retains && declared.coalesce_by.is_none() && !route.lane.traced,
            route,
        }
    }

    pub(super) fn id(&self) -> PublisherId {
        self.source.publisher
    }

    pub(super) fn count_refusal(&self) {
        self.route.topic.refused.fetch_add(1, Relaxed);
    }

    /// Hands the event back if it cannot be accepted without further ado.
    #[inline(always)]
    pub(super) fn express<T: Event>(&self, event: T) -> Result<(), T> {
        let caller = Caller::of(self.bus);
        if !self.is_plain(caller) {
            return Err(event);
        }
        self.inlet.express(&self.source, caller, event)
    }

    /// As [`Self::express`], unless it is time for the task to yield.
    #[inline(always)]
    pub(super) fn express_as_task<T: Event>(&self, event: T) -> Result<(), T> {
        if has_light_budget() { self.express(event) } else { Err(event) }
    }

    pub(super) fn express_many<T: Event>(&self, batch: &mut Batch<'_, T>) {
        let caller = Caller::of(self.bus);
        if self.is_plain(caller) {
            self.inlet.express_many(&self.source, caller, batch);
        }
    }

    #[inline]
    fn is_plain(&self, caller: Caller) -> bool {
        self.plain && !matches!(caller, Caller::Hook(_))
    }

    fn is_in_hook(&self) -> bool {
        matches!(Caller::of(self.bus), Caller::Hook(_))
    }

    fn add_extras<T: Event>(&self, draft: &mut Draft<T>, promise: Option<Promise>) {
        let key_of =
            self.route.declared.coalesce_by.as_ref().map(|key_of| {
                key_of.downcast_ref::<KeyFn<T>>().expect("the topic's type was checked")
            });
        let extras = Extras {
            key: key_of.map(|key_of| key_of(draft.event())),
            promise,
            span: self
                .route
                .lane
                .traced
                .then(tracing::Span::current)
                .filter(|span| !span.is_none()),
            from_hook: self.is_in_hook(),
            replay: false,
        };
        draft.extras = (!extras.is_empty()).then(|| Arc::new(extras));
    }

    pub(super) fn try_once<T: Event>(&self, draft: &mut Draft<T>) -> Result<(), PublishErrorKind> {
        self.add_extras(draft, None);
        Wait::new(&self.inlet, self.source).offer(draft, None)
    }

    pub(super) async fn submit<T: Event>(
        &self,
        draft: &mut Draft<T>,
        promise: Option<Promise>,
        limit: Duration,
        runs: Runs,
    ) -> Result<(), PublishErrorKind> {
        self.add_extras(draft, promise);
        let lingered = if limit >= LINGER_LIMIT { self.linger(runs).await } else { Duration::ZERO };
        let mut limit = limit.saturating_sub(lingered);
        let mut wait = Wait::new(&self.inlet, self.source);
        match wait.offer(draft, None) {
            Err(PublishErrorKind::Full) => {}
            settled => return settled,
        }
        if runs == Runs::OnThread && limit >= LINGER_LIMIT {
            limit = limit.saturating_sub(self.step_aside());
        }

        let mut in_line = pin!(poll_fn(|cx| {
            match wait.offer(draft, Some(cx.waker())) {
                Err(PublishErrorKind::Full) => Poll::Pending,
                settled => Poll::Ready(settled),
            }
        }));
        let mut settled = runs.within(limit.min(STALL), &mut in_line).await;
        if settled.is_none() && limit > STALL {
            unwind::contain(|| self.warn_of_stall());
            settled = runs.within(limit - STALL, in_line).await;
        }
        settled.unwrap_or(Err(PublishErrorKind::TimedOut))
    }

    /// If the queues seem full but their consumers are quick, waits briefly for them to announce
    /// room. Gives the time that it took.
    async fn linger(&self, runs: Runs) -> Duration {
        let Some(outlook) = self.inlet.outlook().filter(|_| !self.is_in_hook()) else {
            return Duration::ZERO;
        };
        let began = runs.now();
        // Room comes a quarter of a queue at a time, and the whole queue has gone before it.
        let mut patience = Patience::earned_by(outlook.expected_room.saturating_mul(4));
        while patience.linger(runs).await {
            match self.inlet.outlook() {
                Some(outlook) if outlook.worker_is_waking => patience.allow_for_a_wake_up(),
                Some(_) => {}
                None => {
                    // Counted only here: with no announcement, there may have been room all along.
                    self.inlet.count_lingering(self.source, runs.now() - began);
                    break;
                }
            }
        }
        runs.now() - began
    }

    /// Lets the workers of a full queue free many places, where they would wake a publisher in line
    /// for each one. Gives the time that it took.
    fn step_aside(&self) -> Duration {
        let (caller, began) = (Caller::of(self.bus), sync::now());
        if let Caller::Hook(_) = caller {
            return Duration::ZERO;
        }
        // On a shared core this is enough.
        thread::yield_now();
        // A handler may be what the queue waits for.
        if caller.is_outside() && self.inlet.is_large_and_full(NAP_CAPACITY) {
            thread::sleep(NAP);
        }
        let time = sync::now() - began;
        self.inlet.count_lingering(self.source, time);
        time
    }

    fn warn_of_stall(&self) {
        let topic = &self.route.topic;
        let Some(suppressed) = topic.stall_log.admit(topic.commons.age_nanos()) else {
            return;
        };
        for culprit in self.inlet.culprits() {
            tracing::warn!(
                consumer = culprit.consumer,
                consumer_topic = culprit.topic,
                lane = topic.lane,
                topic = topic.name,
                waited = ?STALL,
                call_running_for = culprit.running_for.map(tracing::field::debug),
                suppressed,
                "a publisher is held up by a consumer whose queue is full",
            );
        }
    }
}

/// Keeps the long way's code out of a future, which leaves that small enough to be inlined.
pub(super) struct OutOfLine<'a, F>(pub(super) Pin<&'a mut F>);

impl<F: Future> Future for OutOfLine<'_, F> {
    type Output = F::Output;

    #[inline(never)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.0.as_mut().poll(cx)
    }
}
