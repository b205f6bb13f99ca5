//! The handle of a registered consumer or component.

use std::fmt;
use std::sync::Arc;

use super::registration::Registration;
use crate::bus::component_control::ComponentControl;
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::topic::active::Leaving;
use crate::channel::{Wakeups, block_on};
use crate::sync::Mutex;

/// A registered consumer or component. Dropping this leaves it as it is, as with a `JoinHandle`.
pub struct Subscription {
    /// One for each of its topics, the urgent ones first.
    registrations: Vec<Registration>,
    component: Option<Arc<ComponentControl>>,
    /// Locked through a change, so that rival callers leave all of its topics in one state.
    is_paused: Mutex<bool>,
}

impl Subscription {
    pub(super) fn new(registration: Registration) -> Self {
        Self { registrations: vec![registration], component: None, is_paused: Mutex::new(false) }
    }

    pub(super) fn of_component(
        registrations: Vec<Registration>,
        component: Arc<ComponentControl>,
    ) -> Self {
        Self { registrations, component: Some(component), is_paused: Mutex::new(false) }
    }

    /// Has it begin no call, retry or periodic job until it is [resumed](Self::resume). A call that has begun
    /// runs on. This never waits, and may be called from anywhere, its own handler included.
    ///
    /// Meanwhile its queue fills, and then its overflow policy decides. It counts as healthy. A flush waits for
    /// its events, but shutdown reports them as abandoned as soon as it has no call running.
    ///
    /// A blocking lane keeps one order, so it stops at the first event for a paused consumer, and all of its
    /// other consumers wait too.
    ///
    /// ```
    /// # use lanebus::{Bus, Lane, Topic};
    /// # const ALERTS: Topic<u32> = Topic::new("alerts");
    /// # let bus = Bus::builder().lane(Lane::concurrent("output").topic(&ALERTS)).build()?;
    /// let uploader = bus.consumer(&ALERTS, "uploader").handle(|_| Ok(()))?;
    ///
    /// uploader.pause();
    /// bus.publisher(&ALERTS)?.publish_blocking(7)?;
    /// assert_eq!(bus.snapshot().lanes[0].depth(), 1);
    ///
    /// uploader.resume();
    /// bus.flush_blocking()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pause(&self) {
        self.set_paused(true);
    }

    /// Ends a [pause](Self::pause), if there is one. It never waits.
    pub fn resume(&self) {
        self.set_paused(false);
    }

    /// Whether it is [paused](Self::pause).
    pub fn is_paused(&self) -> bool {
        *self.is_paused.lock()
    }

    /// Unregisters it, and reports its waiting deliveries as abandoned. Then it waits until running calls have
    /// ended and the handler has been dropped, unless it is called from a handler of this bus. No call begins
    /// afterwards but a component's [`on_finish`](crate::ComponentBuilder::on_finish), and an event's backoff is
    /// cut short.
    ///
    /// Once it has been polled, cancelling it gives up only the wait.
    pub async fn cancel(self) {
        if let Some(component) = &self.component {
            // Or it would go on with one topic's events while it was leaving another.
            self.registrations.iter().for_each(|it| it.consumer().stopped().set());
            self.pause();
            component.cancel();
        }
        self.registrations.iter().for_each(|it| it.leave(Leaving::Cancelled));
        let consumer = self.consumer();
        tracing::debug!(consumer = consumer.name(), "consumer cancelled");
        if consumer.topic().bus().caller().is_outside() {
            consumer.exited().wait().await;
        }
    }

    /// As [`cancel`](Self::cancel), but blocks this thread.
    pub fn cancel_blocking(self) {
        block_on(self.cancel());
    }

    fn consumer(&self) -> &ConsumerInfo {
        self.component.as_ref().map_or_else(|| self.registrations[0].consumer(), |it| it.info())
    }

    fn set_paused(&self, is_paused: bool) {
        let mut wakeups = Wakeups::default();
        let mut was_paused = self.is_paused.lock();
        *was_paused = is_paused;
        self.registrations.iter().for_each(|it| it.set_paused(is_paused, &mut wakeups));
        self.component.iter().for_each(|it| it.set_paused(is_paused, &mut wakeups));
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription").field(&self.consumer().name()).finish()
    }
}
