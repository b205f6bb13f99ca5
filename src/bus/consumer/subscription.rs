//! The handle of a registered consumer.

use std::fmt;

use super::registration::Registration;
use crate::bus::topic::active::Leaving;
use crate::channel::block_on;

/// A registered consumer. Dropping this leaves it running, as with a `JoinHandle`.
pub struct Subscription(Registration);

impl Subscription {
    pub(super) fn new(registration: Registration) -> Self {
        Self(registration)
    }

    /// Unregisters the consumer, and reports its waiting deliveries as abandoned. Then it waits
    /// until running calls have ended and the handler has been dropped, unless it is called from a
    /// handler of this bus. No call begins afterwards, and a backoff is cut short.
    ///
    /// Once it has been polled, cancelling it gives up only the wait.
    pub async fn cancel(self) {
        let consumer = self.0.consumer();
        self.0.leave(Leaving::Cancelled);
        tracing::debug!(consumer = consumer.name(), "consumer cancelled");
        if consumer.topic().bus().caller().is_outside() {
            consumer.exited().wait().await;
        }
    }

    /// As [`cancel`](Self::cancel), but blocks this thread.
    pub fn cancel_blocking(self) {
        block_on(self.cancel());
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription").field(&self.0.consumer().name()).finish()
    }
}
