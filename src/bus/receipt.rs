//! Tells a publisher what became of one event.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::failure::FailureKind;
use crate::error::HandlerError;
use crate::sync::Mutex;

/// Resolves once every consumer is done with an event, to the first failure if there was one.
/// Filtered and coalesced deliveries are not failures.
///
/// Dropping it does not affect the event. A handler must not await the receipt of an event that
/// its own call holds up: the bus cannot see that wait.
#[must_use = "a receipt does nothing unless awaited; use `publish` if it is not needed"]
pub struct Receipt(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Each kind once, in the order first seen.
    failures: Vec<FailureKind>,
    first_error: Option<HandlerError>,
    withdrawn: bool,
    settled: bool,
    waker: Option<Waker>,
}

impl Receipt {
    pub(crate) fn new() -> (Self, Promise) {
        let state = Arc::<Mutex<State>>::default();
        (Self(Arc::clone(&state)), Promise(state))
    }

    /// Each kind of failure that the event has met so far, once, in the order first seen.
    pub fn failures(&self) -> Vec<FailureKind> {
        self.0.lock().failures.clone()
    }

    /// The first error that a handler has returned from its last attempt at the event.
    pub fn error(&self) -> Option<HandlerError> {
        self.0.lock().first_error.clone()
    }

    /// Has the event filtered out wherever it is still waiting.
    pub(crate) fn withdraw(&self) {
        self.0.lock().withdrawn = true;
    }
}

impl Future for Receipt {
    type Output = Result<(), FailureKind>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.0.lock();
        if state.settled {
            return Poll::Ready(state.failures.first().copied().map_or(Ok(()), Err));
        }
        let _stale = state.waker.replace(cx.waker().clone());
        drop(state);
        Poll::Pending
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").finish_non_exhaustive()
    }
}

/// The end that travels with the event. Dropping it settles the receipt, so none can be forgotten.
pub(crate) struct Promise(Arc<Mutex<State>>);

impl Promise {
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.0.lock().withdrawn
    }

    pub(crate) fn fail(&self, kind: FailureKind, error: Option<&HandlerError>) {
        let mut state = self.0.lock();
        if !state.failures.contains(&kind) {
            state.failures.push(kind);
        }
        if kind == FailureKind::Error && state.first_error.is_none() {
            state.first_error = error.cloned();
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.settled = true;
        if let Some(waker) = state.waker.take() {
            drop(state);
            waker.wake();
        }
    }
}
