//! What a ticker's handles ask of its task, and what the task tells them. It starts no timer.

use std::task::{Context, Poll, Waker};

use tokio::time::Instant;

use super::tick::{StopReason, Tick, TickReason};
use crate::bus::CarriedTicker;
use crate::channel::Latch;
use crate::metrics::{TickOutcome, TickerSnapshot, TickerState};
use crate::sync::Mutex;

pub(super) struct Control {
    pub(super) name: String,
    /// No tick is running, none will start, and the job has been dropped.
    pub(super) finished: Latch,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    attempt: u32,
    triggered: bool,
    paused: bool,
    /// It has been paused since the last tick began, even if it has been resumed since.
    interrupted: bool,
    stop: Option<StopReason>,
    task: Option<Waker>,
    record: TickerSnapshot,
}

#[derive(Clone, Copy)]
enum Phase {
    Starting,
    Ticking,
    Waiting(Option<Instant>),
    BackingOff(Option<Instant>),
}

impl Control {
    pub(super) fn new(name: String, topic: Option<String>) -> Self {
        let state = State {
            phase: Phase::Starting,
            attempt: 0,
            triggered: false,
            paused: false,
            interrupted: false,
            stop: None,
            task: None,
            record: TickerSnapshot::new(name.clone(), topic),
        };
        Self { name, finished: Latch::default(), state: Mutex::new(state) }
    }

    pub(super) fn trigger(&self) {
        self.ask(|state| state.triggered = true);
    }

    pub(super) fn pause(&self) {
        self.ask(|state| (state.paused, state.interrupted) = (true, true));
    }

    pub(super) fn resume(&self) {
        self.ask(|state| state.paused = false);
    }

    /// The first reason stands.
    pub(super) fn stop(&self, reason: &StopReason) {
        self.ask(|state| _ = state.stop.get_or_insert_with(|| reason.clone()));
    }

    pub(super) fn stop_reason(&self) -> Option<StopReason> {
        self.state.lock().stop.clone()
    }

    fn ask(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if let Some(task) = state.task.take() {
            drop(state);
            task.wake();
        }
    }

    /// Begins the next tick if one is wanted; `None` to stop. `due` says that the wait is over.
    pub(super) fn poll_begin(&self, cx: &Context<'_>, due: bool) -> Poll<Option<Tick>> {
        let mut state = self.state.lock();
        if state.stop.is_some() {
            return Poll::Ready(None);
        }
        let Some(reason) = state.reason_to_tick(due) else {
            state.task = Some(cx.waker().clone());
            return Poll::Pending;
        };
        state.attempt = match reason {
            TickReason::Retry => state.attempt.saturating_add(1),
            _ => 1,
        };
        (state.phase, state.triggered, state.interrupted) = (Phase::Ticking, false, false);
        Poll::Ready(Some(Tick { reason, attempt: state.attempt }))
    }

    /// Ready when the running tick must be cancelled.
    pub(super) fn poll_interrupted(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.state.lock();
        if state.interrupted || state.stop.is_some() {
            return Poll::Ready(());
        }
        state.task = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Records the running tick's end, if one is running, and gives the failures in a row.
    pub(super) fn end(&self, outcome: TickOutcome, next: Option<Instant>) -> u64 {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Ticking) {
            state.record.record(outcome);
            state.phase = match outcome {
                TickOutcome::Success | TickOutcome::Cancelled => Phase::Waiting(next),
                _ => Phase::BackingOff(next),
            };
        }
        state.record.consecutive_failures
    }
}

impl State {
    fn reason_to_tick(&self, due: bool) -> Option<TickReason> {
        match self.phase {
            _ if self.paused => None,
            _ if self.interrupted => Some(TickReason::Resumed),
            Phase::Starting => Some(TickReason::Start),
            Phase::Waiting(_) if self.triggered => Some(TickReason::Triggered),
            Phase::Waiting(_) if due => Some(TickReason::Scheduled),
            Phase::BackingOff(_) if due => Some(TickReason::Retry),
            _ => None,
        }
    }
}

impl CarriedTicker for Control {
    fn snapshot(&self) -> TickerSnapshot {
        let state = self.state.lock();
        let mut snapshot = state.record.clone();
        let next;
        (snapshot.state, next) = match state.phase {
            _ if state.stop.is_some() => (TickerState::Stopped, None),
            _ if state.paused => (TickerState::Paused, None),
            Phase::Ticking => (TickerState::Ticking, None),
            Phase::Starting => (TickerState::Waiting, Some(Instant::now())),
            Phase::Waiting(next) => (TickerState::Waiting, next),
            Phase::BackingOff(next) => (TickerState::BackingOff, next),
        };
        snapshot.next_tick_in = next.map(|next| next.saturating_duration_since(Instant::now()));
        snapshot
    }
}
