//! The one answer to a request, on its way to the caller.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::channel::{Latch, Wakeups};
use crate::sync::Mutex;

pub(super) fn channel<A>() -> (Responder<A>, Answer<A>) {
    let state = State { answer: None, is_closed: false, waker: None };
    let shared = Arc::new(Shared { state: Mutex::new(state), caller_gone: Latch::default() });
    (Responder(Arc::clone(&shared)), Answer(shared))
}

struct Shared<A> {
    state: Mutex<State<A>>,
    caller_gone: Latch,
}

struct State<A> {
    answer: Option<A>,
    /// It has been answered, or one of the ends has gone.
    is_closed: bool,
    waker: Option<Waker>,
}

/// The consumers' end. Dropping it tells the caller that no answer will come.
pub(super) struct Responder<A>(Arc<Shared<A>>);

impl<A> Responder<A> {
    /// False if it came second, or the caller has gone.
    pub(super) fn send(&self, answer: A) -> bool {
        self.close(Some(answer))
    }

    pub(super) fn caller_gone(&self) -> &Latch {
        &self.0.caller_gone
    }

    fn close(&self, answer: Option<A>) -> bool {
        let mut state = self.0.state.lock();
        if std::mem::replace(&mut state.is_closed, true) {
            return false;
        }
        state.answer = answer;
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        true
    }
}

impl<A> Drop for Responder<A> {
    fn drop(&mut self) {
        self.close(None);
    }
}

/// The caller's end.
pub(super) struct Answer<A>(Arc<Shared<A>>);

impl<A> Answer<A> {
    /// `None` if the responder is dropped without one.
    pub(super) async fn wait(&self) -> Option<A> {
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let mut state = self.0.state.lock();
            if state.is_closed {
                return Poll::Ready(state.answer.take());
            }
            state.waker.replace(cx.waker().clone()).into_iter().for_each(|it| wakeups.discard(it));
            Poll::Pending
        })
        .await
    }

    /// Refuses any later answer, and gives one that has come already.
    pub(super) fn close(&self) -> Option<A> {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        let (answer, _waker) = (state.answer.take(), state.waker.take());
        drop(state);
        answer
    }
}

impl<A> Drop for Answer<A> {
    fn drop(&mut self) {
        self.close();
        self.0.caller_gone.set();
    }
}
