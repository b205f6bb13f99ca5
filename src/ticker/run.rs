//! A ticker's task.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use super::control::Control;
use super::job::{Job, TickResult};
use super::tick::{StopReason, Tick};
use crate::backoff::Backoff;
use crate::channel::{ExecMode, sleep_until};
use crate::error::HandlerError;
use crate::metrics::TickOutcome;
use crate::unwind::{self, Untrusted};

/// Ticks until it is stopped. However the task ends, dropping this tells the handles.
pub(super) struct Run<J> {
    pub(super) control: Arc<Control>,
    pub(super) timeout: Duration,
    pub(super) backoff: Backoff,
    /// Empty only while this is dropped.
    pub(super) job: Option<J>,
}

impl<J: Job> Run<J> {
    pub(super) async fn tick_until_stopped(&mut self) {
        let mut schedule = self.backoff.schedule();
        let mut due = None;
        while let Some(tick) = wait_for_tick(&self.control, due).await {
            if tick.attempt == 1 {
                schedule = self.backoff.schedule();
            }
            let result = self.run_tick(tick).await;
            let after = |delay| Instant::now().checked_add(delay);
            match result {
                None => _ = self.control.end(TickOutcome::Cancelled, None),
                Some(Ok(interval)) => {
                    due = after(interval);
                    self.control.end(TickOutcome::Success, due);
                }
                Some(Err((outcome, error))) => {
                    due = after(schedule.next_delay());
                    let failures = self.control.end(outcome, due);
                    unwind::contain(|| self.report(error, failures));
                }
            }
            // A job that is always due must not keep the thread.
            tokio::task::yield_now().await;
        }
    }

    /// Logs ever less often while the failures go on, and stops if this one is permanent.
    fn report(&self, error: HandlerError, failures: u64) {
        let ticker = &self.control.name;
        if error.is_permanent() {
            self.control.stop(&StopReason::Failed(error.clone()));
            tracing::error!(
                ticker,
                error = format!("{error:#}"),
                "a tick failed for good; the ticker stops"
            );
        } else if failures.is_power_of_two() {
            tracing::warn!(ticker, error = format!("{error:#}"), failures, "a tick failed");
        }
    }

    /// `None` if it was cancelled.
    async fn run_tick(&mut self, tick: Tick) -> Option<TickResult> {
        let Self { control, timeout, job, .. } = self;
        let job = pin!(job.as_mut().map(|job| job.run(tick, *timeout)));
        let mut limited = pin!(ExecMode::Task.within(*timeout, Untrusted::new(job)));
        let result = poll_fn(|cx| match control.poll_interrupted(cx) {
            Poll::Ready(()) => Poll::Ready(None),
            Poll::Pending => limited.as_mut().poll(cx).map(Some),
        });
        Some(match result.await? {
            Some(Ok(result)) => result,
            Some(Err(panic)) => Err((TickOutcome::Panic, panic)),
            None => Err((TickOutcome::Timeout, format!("timed out after {timeout:?}").into())),
        })
    }
}

async fn wait_for_tick(control: &Control, due: Option<Instant>) -> Option<Tick> {
    let mut timer = pin!(sleep_until(due));
    let mut is_due = due.is_some_and(|due| due <= Instant::now());
    poll_fn(|cx| {
        is_due = is_due || timer.as_mut().poll(cx).is_ready();
        control.poll_begin(cx, is_due)
    })
    .await
}

impl<J> Drop for Run<J> {
    fn drop(&mut self) {
        self.control.stop(&StopReason::RuntimeGone);
        self.control.end(TickOutcome::Cancelled, None);
        unwind::discard(self.job.take());
        self.control.finished.set();
    }
}
