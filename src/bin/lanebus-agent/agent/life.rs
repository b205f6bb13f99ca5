//! The agent as a process: its runtime, its signals and its exit code.

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use lanebus::http::Server;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Agent;
use crate::{Result, output};

const ABANDONED: u8 = 3;

/// How long past its grace the agent may take to exit.
const OVERTIME: Duration = Duration::from_secs(10);

pub(crate) fn block_on(main: impl Future<Output = Result<ExitCode>>) -> Result<ExitCode> {
    let runtime = Runtime::new()?;
    let outcome = runtime.block_on(main);
    // Dropping it would wait, past the grace, for any blocking call that is stuck.
    runtime.shutdown_background();
    outcome
}

/// The one line on standard output, which tells a script that the agent is ready.
pub(crate) fn announce(server: &Server) -> Result<()> {
    output::print(|out| writeln!(out, "status page: http://{}/", server.local_addr()))
}

/// SIGTERM and SIGINT. Once this exists, neither ends the process by itself.
pub(crate) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub(crate) fn catch(grace: Duration) -> Result<Self> {
        exit_if_stuck_after(grace.saturating_add(OVERTIME))?;
        Self::listen()
    }

    fn listen() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// The outcome of `work`, or `None` if a signal came first, which cancels it.
    pub(crate) async fn unless_told_to_stop<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let signal = tokio::select! {
            outcome = work => return Some(outcome),
            signal = self.next() => signal,
        };
        tracing::info!(signal, "told to stop");
        None
    }

    async fn next(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        }
    }
}

/// Ends the process if it is still there `limit` after a signal. This has a thread and a runtime of
/// its own and logs nothing, because a log that nobody reads blocks every thread that writes to it.
fn exit_if_stuck_after(limit: Duration) -> Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let mut signals = {
        let _inside = runtime.enter();
        Signals::listen()?
    };
    thread::Builder::new().name("last-resort".into()).spawn(move || {
        runtime.block_on(signals.next());
        thread::sleep(limit);
        std::process::exit(ABANDONED.into());
    })?;
    Ok(())
}

impl Agent {
    /// Waits for `work` to end or for a signal, then drains. A signal during that ends the grace.
    pub(crate) async fn run_until(
        &self,
        work: impl Future<Output = Result<()>>,
        mut signals: Signals,
        grace: Duration,
    ) -> Result<ExitCode> {
        let outcome = signals.unless_told_to_stop(work).await;
        let is_whole = match signals.unless_told_to_stop(self.shutdown(grace)).await {
            Some(is_whole) => is_whole,
            None => self.shutdown(Duration::ZERO).await,
        };
        outcome.transpose()?;
        Ok(ExitCode::from(if is_whole { 0 } else { ABANDONED }))
    }
}
