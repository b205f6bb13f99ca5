//! A publisher's wait for room.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::active::{ActiveTopic, IfFull};
use super::waiters::PublishWaiter;
use crate::bus::event::Event;
use crate::bus::key::Key;
use crate::bus::publish_error::PublishErrorKind::{self, Full, TimedOut};
use crate::bus::queue::draft::Draft;
use crate::channel::ExecMode;
use crate::unwind;

/// A publisher that is held up for this long logs who is at fault.
const STALL: Duration = Duration::from_secs(1);

/// Publishes an event that has found a queue full. However it ends, it leaves nothing behind.
pub(crate) async fn wait_for_room<T: Event>(
    topic: &ActiveTopic,
    draft: &mut Draft<T>,
    limit: Duration,
    mode: ExecMode,
) -> Result<(), PublishErrorKind> {
    let weight = draft.weight();
    let mut wait = Wait { topic, draft, waiter: PublishWaiter::new(mode, weight) };
    let mut in_turn = pin!(wait.publish_in_turn());
    let mut settled = mode.within(limit.min(STALL), &mut in_turn).await;
    if settled.is_none() && limit > STALL {
        unwind::contain(|| topic.warn_of_stall(STALL, weight));
        settled = mode.within(limit - STALL, in_turn).await;
    }
    settled.unwrap_or(Err(TimedOut))
}

struct Wait<'a, T> {
    topic: &'a ActiveTopic,
    draft: &'a mut Draft<T>,
    waiter: PublishWaiter,
}

impl<T: Event> Wait<'_, T> {
    async fn publish_in_turn(&mut self) -> Result<(), PublishErrorKind> {
        let Self { topic, draft, waiter } = self;
        let mut spin = None;
        loop {
            match try_again(topic, draft, IfFull::Retry(waiter)) {
                Err(Full) if spin.get_or_insert_with(|| waiter.spin()).pause().await => {}
                Err(Full) => break,
                settled => return settled,
            }
        }
        poll_fn(|cx| match try_again(topic, draft, IfFull::Wait(waiter, cx.waker())) {
            Err(Full) => Poll::Pending,
            settled => Poll::Ready(settled),
        })
        .await
    }
}

#[inline(never)]
fn try_again<T: Event>(
    topic: &ActiveTopic,
    draft: &mut Draft<T>,
    if_full: IfFull<'_>,
) -> Result<(), PublishErrorKind> {
    topic.publish(draft, if_full)
}

impl<T> Drop for Wait<'_, T> {
    fn drop(&mut self) {
        if self.waiter.is_held_up() {
            self.topic.stop_waiting(&mut self.waiter, self.draft.key().map(Key::hash));
        }
    }
}
