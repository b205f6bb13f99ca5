//! loom models of a ticker's task against its handles.

use std::sync::Arc;
use std::time::Duration;

use super::control::Control;
use super::job::{Job, TickResult};
use super::run::Run;
use super::tick::TickReason::{Resumed, Start, Triggered};
use super::tick::{StopReason, Tick, TickReason};
use crate::backoff::Backoff;
use crate::channel::block_on;
use crate::channel::models::harness::{Log, check, check_each, spawn};
use crate::metrics::TickOutcome;

/// How a ticker's first tick goes. Each later one succeeds, and waits to be triggered.
#[derive(Debug, Clone, Copy)]
enum First {
    Succeeds,
    Fails,
    Hangs,
    EndsWhenReleased,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Step {
    Began(TickReason),
    Released,
    Cancelled,
}

struct Script {
    first: First,
    steps: Log<Step>,
}

struct Hanging<'a>(&'a Log<Step>);

impl Drop for Hanging<'_> {
    fn drop(&mut self) {
        self.0.push(Step::Cancelled);
    }
}

impl Job for Script {
    async fn run(&mut self, tick: Tick, _: Duration) -> TickResult {
        self.steps.push(Step::Began(tick.reason));
        match (tick.reason, self.first) {
            (Start, First::Fails) => return Err((TickOutcome::Error, "failed".into())),
            (Start, First::EndsWhenReleased) => self.steps.wait_for(Step::Released),
            (Start, First::Hangs) => {
                let _hanging = Hanging(&self.steps);
                std::future::pending().await
            }
            _ => {}
        }
        Ok(Duration::MAX)
    }
}

struct Ticker {
    control: Arc<Control>,
    steps: Log<Step>,
}

impl Ticker {
    fn start(first: First) -> Self {
        let control = Arc::new(Control::new("ticker".into(), None));
        let steps = Log::default();
        let mut run = Run {
            control: Arc::clone(&control),
            timeout: Duration::MAX,
            backoff: Backoff::exponential(Duration::from_secs(1)),
            job: Some(Script { first, steps: steps.clone() }),
        };
        spawn(move || block_on(run.tick_until_stopped()));
        Self { control, steps }
    }

    /// As [`Self::start`], and waits until the first tick has begun.
    fn ticking(first: First) -> Self {
        let ticker = Self::start(first);
        ticker.steps.wait_for(Step::Began(Start));
        ticker
    }

    /// Gives the reason of each tick that began.
    fn stop(&self) -> Vec<TickReason> {
        self.control.stop(&StopReason::Requested);
        block_on(self.control.finished.wait());
        let reason = |step| match step {
            Step::Began(reason) => Some(reason),
            _ => None,
        };
        let steps = self.steps.entries();
        steps.into_iter().filter_map(reason).collect()
    }
}

#[test]
fn a_trigger_is_never_lost() {
    check(5, || {
        let ticker = Ticker::ticking(First::Succeeds);
        ticker.control.trigger();
        ticker.steps.wait_for(Step::Began(Triggered));
        assert_eq!(ticker.stop(), [Start, Triggered]);
    });
}

#[test]
fn triggers_during_a_tick_give_exactly_one_more() {
    check(5, || {
        let ticker = Ticker::ticking(First::EndsWhenReleased);
        ticker.control.trigger();
        ticker.control.trigger();
        ticker.steps.push(Step::Released);
        ticker.steps.wait_for(Step::Began(Triggered));
        assert_eq!(ticker.stop(), [Start, Triggered]);
    });
}

#[test]
fn a_trigger_does_not_cut_a_backoff_short() {
    check(5, || {
        let ticker = Ticker::ticking(First::Fails);
        ticker.control.trigger();
        assert_eq!(ticker.stop(), [Start]);
    });
}

#[test]
fn a_pause_cancels_the_tick_and_starts_no_other() {
    check(5, || {
        let ticker = Ticker::ticking(First::Hangs);
        ticker.control.pause();
        ticker.steps.wait_for(Step::Cancelled);
        ticker.control.trigger();
        assert_eq!(ticker.stop(), [Start]);
    });
}

#[test]
fn a_resume_ticks_once_however_short_the_pause() {
    check_each(4, [First::Succeeds, First::Fails, First::Hangs], |first| {
        let ticker = Ticker::ticking(first);
        ticker.control.pause();
        ticker.control.resume();
        ticker.steps.wait_for(Step::Began(Resumed));
        assert_eq!(ticker.stop(), [Start, Resumed]);
    });
}

#[test]
fn a_stop_cancels_the_tick() {
    check(5, || {
        let ticker = Ticker::ticking(First::Hangs);
        ticker.stop();
        assert_eq!(ticker.steps.entries(), [Step::Began(Start), Step::Cancelled]);
    });
}

#[test]
fn nothing_runs_after_a_stop_whatever_races_it() {
    check_each(4, [First::Succeeds, First::Fails, First::Hangs], |first| {
        let ticker = Ticker::start(first);
        let control = Arc::clone(&ticker.control);
        let rival = spawn(move || {
            control.pause();
            control.resume();
        });

        ticker.stop();
        let steps = ticker.steps.entries();
        if let (First::Hangs, Some(Step::Began(Start))) = (first, steps.first()) {
            assert!(steps.contains(&Step::Cancelled));
        }
        rival.join();
        assert_eq!(ticker.steps.entries(), steps);
        let reason = ticker.control.stop_reason();
        assert!(matches!(reason, Some(StopReason::Requested)));
    });
}
