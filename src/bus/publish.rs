//! One publish, from its first try to the end of its wait for room.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::id::PublisherId;
use super::key::Key;
use super::publish_error::PublishErrorKind::{self, Full, TimedOut};
use super::queue::header::Extras;
use super::receipt::Promise;
use super::topic::active::{ActiveTopic, IfFull};
use super::topic::config::Event;
use super::topic::draft::Draft;
use super::topic::waiters::Waiter;
use crate::channel::{Runs, block_on};
use crate::unwind;

/// A publisher that is held up for this long logs who is at fault.
const STALL: Duration = Duration::from_secs(1);

/// However it ends, it leaves nothing behind in the topic.
pub(super) struct Publish<'a, T: Event> {
    topic: &'a ActiveTopic,
    draft: Draft<T>,
    waiter: Waiter,
}

impl<'a, T: Event> Publish<'a, T> {
    #[inline(always)]
    pub(super) fn new(topic: &'a ActiveTopic, publisher: PublisherId, event: T) -> Self {
        Self { topic, draft: Draft::new(event, publisher), waiter: Waiter::default() }
    }

    /// Gives the event what its topic and lane ask for. A panic in its key function is the caller's.
    #[inline(always)]
    pub(super) fn prepare(&mut self, promise: Option<Promise>) {
        let key = self.topic.declared().coalesce_by().map(|key_of| key_of(self.draft.event()));
        let span = self.topic.lane().is_traced().then(tracing::Span::current);
        self.draft.set_extras(Extras::new(key, promise, span.filter(|span| !span.is_none())));
    }

    /// For a publisher that will not wait, and so never goes over a queue's capacity.
    #[inline(always)]
    pub(super) fn try_once(&mut self) -> Result<(), PublishErrorKind> {
        self.topic.publish(&mut self.draft, IfFull::Refuse)
    }

    /// If this gives `Full`, go on to [`Self::wait`].
    #[inline(always)]
    pub(super) fn try_before_waiting(&mut self) -> Result<(), PublishErrorKind> {
        self.topic.publish(&mut self.draft, IfFull::Retry(&mut self.waiter))
    }

    pub(super) async fn wait(
        &mut self,
        limit: Duration,
        runs: Runs,
    ) -> Result<(), PublishErrorKind> {
        let topic = self.topic;
        let mut in_turn = pin!(self.publish_in_turn(runs));
        let mut settled = runs.within(limit.min(STALL), &mut in_turn).await;
        if settled.is_none() && limit > STALL {
            unwind::contain(|| topic.warn_of_stall(STALL));
            settled = runs.within(limit - STALL, in_turn).await;
        }
        settled.unwrap_or(Err(TimedOut))
    }

    #[inline(never)]
    pub(super) fn wait_blocking(&mut self, limit: Duration) -> Result<(), PublishErrorKind> {
        block_on(self.wait(limit, Runs::OnThread))
    }

    /// `None` if it was accepted.
    #[inline]
    pub(super) fn take_event(&mut self) -> Option<T> {
        self.draft.take_event()
    }

    async fn publish_in_turn(&mut self, runs: Runs) -> Result<(), PublishErrorKind> {
        let Self { topic, draft, waiter } = self;
        let mut spin = waiter.spin(runs);
        while spin.pause().await {
            match topic.publish(draft, IfFull::Retry(waiter)) {
                Err(Full) => {}
                settled => return settled,
            }
        }
        poll_fn(|cx| match topic.publish(draft, IfFull::Wait(waiter, cx.waker())) {
            Err(Full) => Poll::Pending,
            settled => Poll::Ready(settled),
        })
        .await
    }
}

impl<T: Event> Drop for Publish<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.waiter.is_held_up() {
            self.topic.stop_waiting(&mut self.waiter, self.draft.key().map(Key::hash));
        }
    }
}
