//! Being told to stop.

use std::thread;
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::error::Result;

/// SIGTERM and SIGINT. Once this exists, neither ends the process by itself.
pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub(super) fn catch() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// The outcome of `work`, or `None` if a signal came first, which cancels it.
    pub(super) async fn unless_told_to_stop<T>(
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
pub(super) fn exit_if_stuck_after(limit: Duration, code: u8) -> Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let mut signals = {
        let _inside = runtime.enter();
        Signals::catch()?
    };
    thread::Builder::new().name("last-resort".into()).spawn(move || {
        runtime.block_on(signals.next());
        thread::sleep(limit);
        std::process::exit(code.into());
    })?;
    Ok(())
}
