//! How flush and shutdown know that earlier work is done.
//!
//! Each event belongs to an epoch: the current one if it came from outside, else that of the event
//! whose handler published it. Whoever has unfinished work of an epoch keeps a [`Hold`] on it. A
//! handler's publish takes its hold before the handler's own is let go, so there is no gap.
//!
//! An idle queue keeps its hold on the current epoch, until a flush or a drain comes to take it.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;

use crate::channel::{Ticket, WaitList, Wakeups};
use crate::sync::{AtomicU64, Mutex};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Epoch(u64);

#[derive(Default)]
pub(super) struct Epochs {
    /// Read under an inlet's lock. Whoever changes it then takes each of those locks.
    current: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each held epoch with its number of holds, oldest first.
    held: Vec<(Epoch, usize)>,
    flushes: WaitList,
    when_idle: Option<Box<dyn FnOnce() + Send>>,
}

impl State {
    fn find(&self, epoch: Epoch) -> Result<usize, usize> {
        self.held.binary_search_by_key(&epoch, |&(epoch, _)| epoch)
    }
}

impl Epochs {
    #[inline]
    pub(super) fn current(&self) -> Epoch {
        Epoch(self.current.load(Ordering::Relaxed))
    }

    pub(super) fn hold(self: &Arc<Self>, epoch: Epoch) -> Hold {
        let mut state = self.state.lock();
        match state.find(epoch) {
            Ok(at) => state.held[at].1 += 1,
            Err(at) => state.held.insert(at, (epoch, 1)),
        }
        let epochs = Arc::clone(self);
        Hold { epochs, epoch }
    }

    /// Begins a new epoch, and gives the one that has ended.
    pub(super) fn end_current(&self) -> Epoch {
        Epoch(self.current.fetch_add(1, Ordering::Relaxed))
    }

    /// Waits until neither `ended` nor an earlier epoch is held.
    pub(super) async fn wait_until_past(&self, ended: Epoch) {
        struct Place<'a>(&'a Epochs, Ticket);

        impl Drop for Place<'_> {
            fn drop(&mut self) {
                let _stale = self.0.state.lock().flushes.leave(&mut self.1);
            }
        }

        let mut place = Place(self, Ticket::default());
        poll_fn(|cx| {
            let mut state = self.state.lock();
            if state.held.first().is_none_or(|&(oldest, _)| oldest > ended) {
                return Poll::Ready(());
            }
            let _stale = state.flushes.wait(&mut place.1, cx.waker());
            drop(state);
            Poll::Pending
        })
        .await;
    }

    /// Runs `action` as soon as nothing is held: here, or wherever the last hold is dropped.
    pub(super) fn when_idle(&self, action: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        if state.held.is_empty() {
            drop(state);
            action();
        } else {
            state.when_idle = Some(Box::new(action));
        }
    }
}

/// Keeps one epoch from being over. Never drop it under a lock: the last one may stop the bus.
pub(super) struct Hold {
    epochs: Arc<Epochs>,
    epoch: Epoch,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut wakeups = Wakeups::default();
        let mut state = self.epochs.state.lock();
        let at = state.find(self.epoch).expect("this hold is counted");
        state.held[at].1 -= 1;
        if state.held[at].1 > 0 {
            return;
        }
        state.held.remove(at);
        if at == 0 {
            state.flushes.wake_all(&mut wakeups);
        }
        if state.held.is_empty()
            && let Some(action) = state.when_idle.take()
        {
            drop(state);
            action();
        }
    }
}
