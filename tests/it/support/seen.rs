//! Records of what happened, shared between a test and its handlers.

use std::future::{Ready, ready};
use std::sync::Arc;

use lanebus::HandlerError;
use parking_lot::{Condvar, Mutex};
use tokio::time::Instant;

#[derive(Clone)]
pub(crate) struct Seen<T>(Arc<(Mutex<Vec<T>>, Condvar)>);

impl<T: Clone> Seen<T> {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn push(&self, item: T) {
        let (items, grown) = &*self.0;
        items.lock().push(item);
        grown.notify_all();
    }

    pub(crate) fn all(&self) -> Vec<T> {
        self.wait_for(0)
    }

    /// Blocks until there are at least `count` items, and gives them all.
    pub(crate) fn wait_for(&self, count: usize) -> Vec<T> {
        let (items, grown) = &*self.0;
        let mut items = items.lock();
        grown.wait_while(&mut items, |items| items.len() < count);
        items.clone()
    }

    pub(crate) fn handler(&self) -> impl Fn(&T) -> Result<(), HandlerError> + use<T> {
        let seen = self.clone();
        move |event| {
            seen.push(event.clone());
            Ok(())
        }
    }

    pub(crate) fn async_handler(&self) -> impl Fn(T) -> Ready<Result<(), HandlerError>> + use<T> {
        let handler = self.handler();
        move |event| ready(handler(&event))
    }
}

/// Items with the second, on tokio's clock, in which each was noted.
#[derive(Clone)]
pub(crate) struct Timeline<T> {
    start: Instant,
    seen: Seen<(u64, T)>,
}

impl<T: Clone> Timeline<T> {
    pub(crate) fn new() -> Self {
        let (start, seen) = (Instant::now(), Seen::new());
        Self { start, seen }
    }

    pub(crate) fn note(&self, item: T) {
        self.seen.push((self.start.elapsed().as_secs(), item));
    }

    pub(crate) fn all(&self) -> Vec<(u64, T)> {
        self.seen.all()
    }

    pub(crate) fn seconds(&self) -> Vec<u64> {
        self.all().into_iter().map(|(second, _)| second).collect()
    }
}
