//! The messages that a stream has yet to acknowledge. This knows no client, and is told the time.
//!
//! Sending in order is not enough. When a connection breaks, the client loses what it was writing,
//! yet sends the rest of its queue on the next one; and a full stream may refuse one message and
//! take the next. The stream cannot be asked to refuse such a message without harm to it and to its
//! copies. So the order is checked afterwards, and mended, by two rules:
//!
//! - A message is settled when the answer to its latest sending gives a sequence number above that
//!   of the message before it. If it is lower, the message is stored again. So the last copies of
//!   the messages are in order.
//! - A message keeps its ID until the stream has used it up or refused it. So a message whose answer
//!   was lost is not stored again, nor is a sending that arrives late.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::nats::connection::PATIENCE;

/// How long an answer is awaited at first. Asking again too soon costs only a duplicate's answer.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// How long a [pending](Answer::Pending) ID is given to turn into a stored message.
const LONGEST_PENDING: Duration = Duration::from_secs(3);

/// What a stream says of one sending.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    Stored(Stored),
    /// A cluster's leader knows the ID, but has no message for it. It may be replicating one. But
    /// server 2.10 says the same, for its whole `duplicate_window`, of one that it failed to store.
    Pending,
    /// The stream has no message with this ID, and no room for one.
    Full,
    /// This sending was not stored, which says nothing of earlier ones.
    Refused,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Stored {
    pub(super) sequence: u64,
    pub(super) is_duplicate: bool,
}

/// Tells one sending from all others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Token {
    pub(super) round: u64,
    pub(super) number: u64,
}

pub(super) struct Sending<'a, M> {
    pub(super) message: &'a M,
    pub(super) token: Token,
    /// With the token's number, it makes the message's ID.
    pub(super) edition: u64,
    pub(super) is_retry: bool,
}

pub(super) struct Window<M> {
    waiting: VecDeque<Entry<M>>,
    pushed: u64,
    /// A round sends the messages from the oldest on, until something goes wrong.
    round: u64,
    /// How many, from the oldest, this round has sent or found stored.
    passed: usize,
    /// The most that it may pass. It is 1 after a fault, and grows with each that is settled.
    allowance: usize,
    /// The round sends no more, and only awaits its answers.
    is_halted: bool,
    /// The sequence number that the oldest message must be above.
    floor: u64,
    /// A message that was sent before this round is ahead of a settled one, whatever its sequence
    /// number. That may be from a stream which has since been made again.
    first_valid_round: u64,
    /// Whether to risk a repeat rather than wait for a server to forget a pending ID.
    may_repeat: bool,
    last_progress: Instant,
    patience: Duration,
    /// An earlier round has been answered during this one. So the link is slow, and has not lost everything.
    has_had_late_answer: bool,
}

struct Entry<M> {
    message: M,
    number: u64,
    edition: u64,
    state: State,
    /// When a sending under this ID was first given up unanswered. It may have been stored.
    in_doubt_since: Option<Instant>,
    /// Nothing under its ID can have been stored before the earlier messages were settled. So it is
    /// in order, even in a stream that has been made again and counts from 1.
    cannot_be_early: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    New,
    Sent { round: u64 },
    Stored { stored: Stored, round: u64 },
    ToResend,
}

impl<M> Entry<M> {
    fn take_new_id(&mut self) {
        self.edition += 1;
        (self.state, self.in_doubt_since) = (State::ToResend, None);
    }

    fn is_unanswered(&self) -> bool {
        matches!(self.state, State::Sent { .. })
    }

    fn is_stored(&self) -> bool {
        matches!(self.state, State::Stored { .. })
    }
}

impl<M> Window<M> {
    /// With a `size` of 1 no message can overtake another, and none is stored twice.
    pub(super) fn new(size: usize, now: Instant) -> Self {
        Self {
            waiting: VecDeque::new(),
            pushed: 0,
            round: 0,
            passed: 0,
            allowance: size,
            is_halted: false,
            floor: 0,
            first_valid_round: 0,
            may_repeat: size > 1,
            last_progress: now,
            patience: FIRST_PATIENCE,
            has_had_late_answer: false,
        }
    }

    pub(super) fn push(&mut self, message: M) {
        self.pushed += 1;
        let (number, state) = (self.pushed, State::New);
        self.waiting.push_back(Entry {
            message,
            number,
            edition: 0,
            state,
            in_doubt_since: None,
            cannot_be_early: false,
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether this round has nothing on its way.
    pub(super) fn is_idle(&self) -> bool {
        self.passed == 0
    }

    pub(super) fn can_send(&self) -> bool {
        !self.is_halted && self.passed < self.waiting.len().min(self.allowance)
    }

    pub(super) fn send(&mut self, now: Instant) -> Option<Sending<'_, M>> {
        let index = loop {
            if !self.can_send() {
                return None;
            }
            self.passed += 1;
            // Whether a stored one is in order shows when it is the oldest.
            if !self.waiting[self.passed - 1].is_stored() {
                break self.passed - 1;
            }
        };
        let entry = &mut self.waiting[index];
        if index == 0 {
            self.last_progress = now;
            entry.cannot_be_early |= entry.in_doubt_since.is_none();
        }
        let is_retry = entry.state != State::New;
        entry.state = State::Sent { round: self.round };
        let token = Token { round: self.round, number: entry.number };
        Some(Sending { message: &entry.message, token, edition: entry.edition, is_retry })
    }

    /// Notes the answer, if it is to a message's latest sending. An earlier one's could hide a later
    /// copy, should the stream have missed that the two were the same.
    pub(super) fn record(&mut self, token: Token, answer: Answer, now: Instant) {
        // The oldest message's answer is behind those of earlier rounds, however slow they are.
        if token.round < self.round || self.is_halted {
            self.last_progress = now;
        }
        self.has_had_late_answer |= token.round < self.round;
        let Some(index) = self.find(token) else {
            return;
        };
        let entry = &mut self.waiting[index];
        let needs_new_id = match (answer, entry.in_doubt_since) {
            (Answer::Stored(stored), _) => {
                return entry.state = State::Stored { stored, round: token.round };
            }
            // The server may remember an ID that it has refused.
            (Answer::Full, _) | (_, None) => true,
            (Answer::Pending, Some(since)) => self.may_repeat && now - since >= LONGEST_PENDING,
            (Answer::Refused, Some(_)) => false,
        };
        entry.state = State::ToResend;
        if needs_new_id {
            entry.take_new_id();
        }
        self.is_halted |= index < self.passed;
    }

    /// Takes out a message that can never be stored.
    pub(super) fn withdraw(&mut self, token: Token) -> Option<M> {
        let index = self.find(token)?;
        self.passed -= usize::from(index < self.passed);
        self.waiting.remove(index).map(|entry| entry.message)
    }

    /// Takes out the oldest message, if it is stored in order.
    pub(super) fn settle(&mut self, now: Instant) -> Option<(M, Stored)> {
        let &Entry { state: State::Stored { stored, round }, cannot_be_early, .. } =
            self.waiting.front()?
        else {
            return None;
        };
        let is_lower = stored.sequence <= self.floor;
        if (is_lower || round < self.first_valid_round) && !cannot_be_early {
            self.is_halted = true;
            return None;
        }
        if !stored.is_duplicate || is_lower {
            self.first_valid_round = self.first_valid_round.max(round);
        }
        self.floor = stored.sequence;
        self.passed = self.passed.saturating_sub(1);
        self.allowance = self.allowance.saturating_add(1);
        (self.last_progress, self.patience, self.has_had_late_answer) =
            (now, FIRST_PATIENCE, false);
        self.waiting.pop_front().map(|entry| (entry.message, stored))
    }

    pub(super) fn is_halted(&self) -> bool {
        self.is_halted
    }

    /// Whether the round has halted, and has all its answers.
    pub(super) fn is_round_over(&self) -> bool {
        self.is_halted && !self.waiting.range(..self.passed).rev().any(Entry::is_unanswered)
    }

    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        !self.is_idle() && now - self.last_progress >= self.patience
    }

    /// Starts again from the oldest message. Call [`settle`](Self::settle) first.
    pub(super) fn next_round(&mut self, now: Instant) {
        let is_slow = std::mem::take(&mut self.has_had_late_answer);
        if self.is_overdue(now) && (is_slow || self.patience < PATIENCE) {
            self.patience =
                if is_slow { 2 * self.patience } else { PATIENCE.min(2 * self.patience) };
        }
        // If the oldest is stored again, every other that is stored will be before it.
        let is_out_of_order = self.waiting.front().is_some_and(Entry::is_stored);
        for entry in &mut self.waiting {
            if entry.is_unanswered() {
                entry.in_doubt_since.get_or_insert(now);
            } else if is_out_of_order && entry.is_stored() {
                entry.take_new_id();
            }
        }
        if !is_out_of_order {
            self.allowance = 1;
        }
        (self.round, self.passed, self.is_halted) = (self.round + 1, 0, false);
    }

    fn find(&self, Token { round, number }: Token) -> Option<usize> {
        let index = self.waiting.binary_search_by_key(&number, |entry| entry.number).ok()?;
        (self.waiting[index].state == State::Sent { round }).then_some(index)
    }
}

#[cfg(test)]
mod tests;
