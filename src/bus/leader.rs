//! Lets one of a consumer's workers at a time take events: the leader-followers pattern.
//!
//! So the queue has one receiver, however many workers there are, and an async handler is called in
//! the queue's order. A worker that is running may lead again before one that has been woken, so
//! quick calls need no switch of task or thread.
//!
//! A thread steps down just before its call, and a task once the handler has made its future. If the
//! event does not get that far, the worker does so when it takes the outcome.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::Poll;

use crate::channel::{Ticket, WaitList, Wakeups, share_woken_task};
use crate::sync::Mutex;

/// The workers of one queue.
#[derive(Default)]
pub(crate) struct Pool(Mutex<State>);

#[derive(Default)]
struct State {
    has_leader: bool,
    followers: WaitList,
    /// A follower has been woken, and has not looked yet.
    is_one_awake: bool,
}

/// One worker's standing. A queue's only worker has no pool, and always leads.
pub(crate) struct Leadership {
    pool: Option<Arc<Pool>>,
    leads: bool,
}

impl Leadership {
    pub(crate) fn new(pool: Option<Arc<Pool>>) -> Self {
        Self { leads: pool.is_none(), pool }
    }

    /// Whether it leads now.
    #[inline(always)]
    pub(crate) fn try_lead(&mut self) -> bool {
        if !self.leads {
            self.leads = self.pool().try_lead();
        }
        self.leads
    }

    #[inline(always)]
    pub(crate) fn leads(&self) -> bool {
        self.leads
    }

    /// For a follower. It is cancelled only when all of the workers are.
    pub(crate) async fn wait_to_lead(&mut self) {
        let (pool, mut ticket) = (self.pool(), Ticket::default());
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let state = &mut *pool.0.lock();
            state.is_one_awake &= !state.followers.has_woken(&ticket);
            if mem::replace(&mut state.has_leader, true) {
                state.followers.wait(&mut ticket, cx.waker(), &mut wakeups);
                return Poll::Pending;
            }
            state.followers.leave(&mut ticket, &mut wakeups);
            Poll::Ready(())
        })
        .await;
        self.leads = true;
    }

    /// Lets another worker take an event, and wakes one unless one is awake already.
    #[inline(always)]
    pub(crate) fn step_down(&mut self) {
        if let Some(pool) = &self.pool
            && mem::take(&mut self.leads)
            && pool.hand_over()
        {
            share_woken_task();
        }
    }

    #[inline]
    fn pool(&self) -> &Pool {
        self.pool.as_ref().expect("only a worker in a pool follows")
    }
}

impl Pool {
    fn try_lead(&self) -> bool {
        !mem::replace(&mut self.0.lock().has_leader, true)
    }

    /// Says whether it woke a follower.
    fn hand_over(&self) -> bool {
        let mut wakeups = Wakeups::default();
        let state = &mut *self.0.lock();
        state.has_leader = false;
        if state.is_one_awake {
            return false;
        }
        state.is_one_awake = state.followers.wake_first(&mut wakeups).is_some();
        state.is_one_awake
    }
}

impl Drop for Leadership {
    fn drop(&mut self) {
        if let Some(pool) = self.pool.as_ref().filter(|_| self.leads) {
            pool.hand_over();
        }
    }
}
