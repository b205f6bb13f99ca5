//! Matches replies to the attempts that wait for them.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{AttemptId, LinkStats};
use crate::backoff::random_bits;
use crate::error::HandlerError;

type Reply<R> = Result<R, HandlerError>;

/// How many answered attempts are remembered, to tell a duplicate from a stale reply.
const REMEMBERED: usize = 1024;

pub(super) struct Attempts<R> {
    link: u64,
    state: Mutex<State<R>>,
}

struct State<R> {
    waiting: HashMap<u64, oneshot::Sender<Reply<R>>>,
    answered: VecDeque<u64>,
    /// Its count of attempts is also the next attempt's number.
    stats: LinkStats,
}

/// Stops waiting when dropped, so that a cancelled call leaves nothing behind.
pub(super) struct Attempt<'a, R> {
    attempts: &'a Attempts<R>,
    pub(super) id: AttemptId,
    reply: oneshot::Receiver<Reply<R>>,
}

impl<R> Attempts<R> {
    pub(super) fn new() -> Self {
        let state = State {
            waiting: HashMap::new(),
            answered: VecDeque::new(),
            stats: LinkStats::default(),
        };
        Self { link: random_bits(), state: Mutex::new(state) }
    }

    pub(super) fn begin(&self) -> Attempt<'_, R> {
        let (sender, reply) = oneshot::channel();
        let mut state = self.state.lock();
        let number = state.stats.attempts;
        state.stats.attempts += 1;
        state.waiting.insert(number, sender);
        Attempt { attempts: self, id: AttemptId { link: self.link, number }, reply }
    }

    pub(super) fn answer(&self, id: AttemptId, reply: Reply<R>) -> bool {
        let mut state = self.state.lock();
        if id.link != self.link || id.number >= state.stats.attempts {
            state.stats.unknown_replies += 1;
            return false;
        }
        let Some(caller) = state.waiting.remove(&id.number) else {
            if state.answered.contains(&id.number) {
                state.stats.duplicate_replies += 1;
            } else {
                state.stats.stale_replies += 1;
            }
            return false;
        };
        if state.answered.len() == REMEMBERED {
            state.answered.pop_front();
        }
        state.answered.push_back(id.number);
        // Sent under the lock, so that an attempt which stops waiting either has it or refuses it.
        state.stats.replies += 1;
        let unsent = caller.send(reply);
        drop(state);
        unsent.is_ok()
    }

    pub(super) fn stats(&self) -> LinkStats {
        let state = self.state.lock();
        LinkStats { in_flight: state.waiting.len(), ..state.stats }
    }
}

impl<R> Attempt<'_, R> {
    pub(super) async fn reply(&mut self) -> Reply<R> {
        (&mut self.reply).await.expect("its sender is dropped only by this attempt")
    }

    /// Gives the reply if one came at the last moment.
    pub(super) fn time_out(mut self) -> Option<Reply<R>> {
        let mut state = self.attempts.state.lock();
        state.stats.timeouts += u64::from(state.waiting.remove(&self.id.number).is_some());
        self.reply.try_recv().ok()
    }
}

impl<R> Drop for Attempt<'_, R> {
    fn drop(&mut self) {
        let waiting = &mut self.attempts.state.lock().waiting;
        waiting.remove(&self.id.number);
        if waiting.is_empty() {
            waiting.shrink_to(64);
        }
    }
}
