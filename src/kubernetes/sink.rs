//! Where a watch's events go.

use super::error::Error;
use super::event::WatchEvent;
use crate::{Event, Publisher};

pub(super) trait Sink<K>: Send + 'static {
    /// Waits for room. It fails only once the bus has closed.
    fn send(&mut self, event: WatchEvent<K>) -> impl Future<Output = Result<(), Error>> + Send;
}

/// Publishes whatever a function makes of each event.
pub(super) struct Mapped<T, F> {
    publisher: Publisher<T>,
    map: F,
}

impl<T, F> Mapped<T, F> {
    pub(super) fn new(publisher: Publisher<T>, map: F) -> Self {
        Self { publisher, map }
    }
}

impl<K, T, F> Sink<K> for Mapped<T, F>
where
    K: Send + Sync,
    T: Event,
    F: FnMut(WatchEvent<K>) -> Option<T> + Send + 'static,
{
    async fn send(&mut self, event: WatchEvent<K>) -> Result<(), Error> {
        match (self.map)(event) {
            Some(event) => publish(&self.publisher, event).await,
            None => Ok(()),
        }
    }
}

pub(super) async fn publish<T: Event>(publisher: &Publisher<T>, event: T) -> Result<(), Error> {
    publisher.publish(event).await.map_err(|_| Error::stopped())
}
