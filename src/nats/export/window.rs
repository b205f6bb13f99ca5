//! The messages that a stream has yet to acknowledge. This knows no client and no clock.
//!
//! Sending in order is not enough. When a connection breaks, the client loses what it was writing,
//! yet sends the rest of its queue on the next one; and a full stream may refuse one message and
//! take the next. So each message names the unacknowledged one before it, and the stream refuses it
//! unless that is the last it stored. After any mishap the window starts again from its oldest.

use std::collections::VecDeque;

/// For how many messages after another writer's a stream is taken to be shared.
const SHARED_FOR: usize = 4096;

pub(super) struct Window<M> {
    waiting: VecDeque<Entry<M>>,
    /// How many of those, from the oldest, are on their way.
    in_flight: usize,
    /// The most that may be. Other writers to the stream break the chain too, and without this a
    /// whole window would be sent for each message stored.
    allowance: usize,
    /// For how many more messages the stream is taken to be shared.
    shared_for: usize,
    pushed: u64,
    sendings: u64,
    /// Part of each ID. A cluster may remember the ID of a message that it refused, and would then
    /// drop its retry as a duplicate.
    edition: u64,
}

struct Entry<M> {
    message: M,
    number: u64,
    /// Of its latest sending.
    token: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Id {
    pub(super) edition: u64,
    pub(super) number: u64,
}

pub(super) struct Sending<'a, M> {
    pub(super) message: &'a M,
    pub(super) id: Id,
    pub(super) follows: Option<Id>,
    /// Tells the answer to this sending from answers to earlier ones.
    pub(super) token: u64,
    pub(super) is_retry: bool,
}

impl<M> Window<M> {
    pub(super) fn new(allowance: usize) -> Self {
        Self {
            waiting: VecDeque::new(),
            in_flight: 0,
            allowance,
            shared_for: 0,
            pushed: 0,
            sendings: 0,
            edition: 0,
        }
    }

    pub(super) fn push(&mut self, message: M) {
        self.pushed += 1;
        self.waiting.push_back(Entry { message, number: self.pushed, token: None });
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight == 0
    }

    /// On a shared stream an endless chain is sure to be broken. So messages go in bursts, each of
    /// which starts a new chain and is likely to be stored in one piece.
    pub(super) fn is_between_bursts(&self) -> bool {
        self.shared_for > 0 && !self.is_idle()
    }

    pub(super) fn can_send(&self) -> bool {
        self.in_flight < self.waiting.len().min(self.allowance)
    }

    pub(super) fn send(&mut self) -> Option<Sending<'_, M>> {
        if !self.can_send() {
            return None;
        }
        let edition = self.edition;
        let id = |entry: &Entry<M>| Id { edition, number: entry.number };
        let follows = self.in_flight.checked_sub(1).map(|before| id(&self.waiting[before]));
        let entry = &mut self.waiting[self.in_flight];
        self.in_flight += 1;
        self.sendings += 1;
        let is_retry = entry.token.replace(self.sendings).is_some();
        Some(Sending {
            id: id(entry),
            message: &entry.message,
            follows,
            token: self.sendings,
            is_retry,
        })
    }

    /// Takes back the message that [`send`](Self::send) has just given, for good.
    pub(super) fn withdraw_last(&mut self) -> Option<M> {
        self.in_flight = self.in_flight.checked_sub(1)?;
        self.waiting.remove(self.in_flight).map(|entry| entry.message)
    }

    /// Only the oldest message's answer counts: the fate of the others hangs on it.
    pub(super) fn awaits(&self, token: u64) -> bool {
        !self.is_idle() && self.waiting[0].token == Some(token)
    }

    /// Gives the oldest message, whose answer has come.
    pub(super) fn settle(&mut self) -> Option<M> {
        self.in_flight = self.in_flight.checked_sub(1)?;
        self.shared_for = self.shared_for.saturating_sub(1);
        self.allowance =
            self.allowance.saturating_add(1).min(self.waiting.len().max(self.allowance));
        self.waiting.pop_front().map(|entry| entry.message)
    }

    /// Starts again under the same IDs, because any of the messages may have been stored.
    pub(super) fn resend(&mut self) {
        (self.in_flight, self.allowance) = (0, 1);
    }

    /// Starts again under new IDs, because none of the messages can have been stored.
    pub(super) fn resend_unstored(&mut self) {
        (self.in_flight, self.allowance) = (0, self.allowance.div_ceil(2));
        self.edition += 1;
    }

    /// Starts again, because another writer's message broke the chain.
    pub(super) fn give_way(&mut self) {
        self.shared_for = SHARED_FOR;
        self.resend_unstored();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_stream_gets_bursts_until_it_has_been_quiet() {
        let mut window = Window::new(8);
        (0..SHARED_FOR + 2).for_each(|message| window.push(message));
        window.give_way();
        for _ in 0..SHARED_FOR {
            assert!(!window.is_between_bursts());
            window.send();
            assert!(window.is_between_bursts());
            window.settle();
        }
        window.send();
        assert!(!window.is_between_bursts());
    }

    /// A stream that others write to, behind a link that loses messages and answers.
    #[test]
    fn a_stream_stores_each_message_once_and_in_order_whatever_is_lost() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut window = Window::new(8);
            (0..50).for_each(|message| window.push(message));
            let (mut link, mut answers) = (VecDeque::new(), VecDeque::new());
            let (mut stored, mut ids, mut last, mut settled) = (vec![], vec![], None, vec![]);

            for _ in 0..100_000 {
                match random.u8(..32) {
                    0 => drop(link.pop_front()),
                    1 => drop(answers.pop_front()),
                    2 => last = None,
                    3 => window.resend(),
                    4..12 => {
                        link.extend(window.send().map(|s| (*s.message, s.id, s.follows, s.token)))
                    }
                    12..22 => {
                        if let Some((message, id, follows, token)) = link.pop_front() {
                            if !ids.contains(&id) && (follows.is_none() || follows == last) {
                                stored.push(message);
                                ids.push(id);
                                last = Some(id);
                            }
                            answers.push_back((token, ids.contains(&id)));
                        }
                    }
                    _ => match answers.pop_front().filter(|&(token, _)| window.awaits(token)) {
                        Some((_, true)) => settled.extend(window.settle()),
                        Some((_, false)) => window.resend_unstored(),
                        None if settled.len() == 50 => break,
                        None => {}
                    },
                }
                assert!(settled.len() <= stored.len(), "seed {seed}");
            }
            assert_eq!(stored, Vec::from_iter(0..50), "seed {seed}");
            assert_eq!(settled, stored, "seed {seed}");
        }
    }
}
