//! What becomes of a tracked event, on its way to the event's receipt.

use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::cycles::Edge;
use super::failure::FailureKind;
use crate::error::HandlerError;
use crate::sync::Mutex;

#[derive(Default)]
struct State {
    /// Each kind once, in the order first seen.
    failures: Vec<FailureKind>,
    first_error: Option<HandlerError>,
    withdrawn: bool,
    settled: bool,
    waker: Option<Waker>,
    /// The wait of a handler that has polled the receipt. It may keep that and never poll it again.
    edges: Vec<Edge>,
}

/// The end that travels with the event. Dropping it settles the receipt, so none can be forgotten.
pub(crate) struct Promise(Arc<Mutex<State>>);

/// The receipt's end.
pub(crate) struct Settlement(Arc<Mutex<State>>);

impl Promise {
    pub(crate) fn new() -> (Self, Settlement) {
        let state = Arc::<Mutex<State>>::default();
        (Self(Arc::clone(&state)), Settlement(state))
    }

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
        let (waker, edges) = (state.waker.take(), mem::take(&mut state.edges));
        drop(state);
        drop(edges);
        waker.into_iter().for_each(|waker| waker.wake());
    }
}

impl Settlement {
    pub(crate) fn failures(&self) -> Vec<FailureKind> {
        self.0.lock().failures.clone()
    }

    pub(crate) fn first_error(&self) -> Option<HandlerError> {
        self.0.lock().first_error.clone()
    }

    pub(crate) fn withdraw(&self) {
        self.0.lock().withdrawn = true;
    }

    pub(crate) fn poll(&self, waker: &Waker) -> Poll<Result<(), FailureKind>> {
        let mut state = self.0.lock();
        if state.settled {
            return Poll::Ready(state.failures.first().copied().map_or(Ok(()), Err));
        }
        let _stale = state.waker.replace(waker.clone());
        drop(state);
        Poll::Pending
    }

    /// Keeps these in place of any others, until it is settled.
    pub(crate) fn keep_edges(&self, mut edges: Vec<Edge>) {
        let mut state = self.0.lock();
        if !state.settled {
            mem::swap(&mut state.edges, &mut edges);
        }
    }
}
