//! Lets one of a consumer's workers at a time take events: the leader-followers pattern.
//!
//! So the queue has one receiver, however many workers there are, and an async handler is called in
//! the queue's order. A worker that is running may lead again before one that has been woken, so
//! quick calls need no switch of task or thread.

use std::future::poll_fn;
use std::task::Poll;

use crate::channel::{Ticket, WaitList, Wakeups};
use crate::sync::Mutex;

#[derive(Default)]
pub(crate) struct Leader(Mutex<State>);

#[derive(Default)]
struct State {
    is_taken: bool,
    followers: WaitList,
}

impl Leader {
    pub(crate) fn try_lead(&self) -> bool {
        !std::mem::replace(&mut self.0.lock().is_taken, true)
    }

    /// It is cancelled only when all of the workers are.
    pub(crate) async fn wait_to_lead(&self) {
        let mut ticket = Ticket::default();
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let state = &mut *self.0.lock();
            if state.is_taken {
                state.followers.wait(&mut ticket, cx.waker(), &mut wakeups);
                return Poll::Pending;
            }
            state.is_taken = true;
            state.followers.leave(&mut ticket, &mut wakeups);
            Poll::Ready(())
        })
        .await;
    }

    /// Wakes a follower unless one is awake already, and says whether it did.
    pub(crate) fn step_down(&self) -> bool {
        let mut wakeups = Wakeups::default();
        let state = &mut *self.0.lock();
        state.is_taken = false;
        let was_awake = state.followers.permits();
        state.followers.grant(1, &mut wakeups);
        state.followers.permits() > was_awake
    }
}
