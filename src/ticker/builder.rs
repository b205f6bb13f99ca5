//! Starts a ticker.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use super::control::Control;
use super::job::{Consumer, Function, Job};
use super::run::Run;
use super::tick::{StopReason, Tick};
use super::{Owner, RetryTicker};
use crate::backoff::Backoff;
use crate::bus::Publisher;
use crate::error::{Error, ErrorKind, HandlerError, check_name};
use crate::request::Request;

/// A ticker being set up, from [`RetryTicker::builder`]. Starting it uses it up, so a ticker cannot
/// be started twice, or again after it has stopped.
#[must_use]
#[derive(Debug)]
pub struct RetryTickerBuilder {
    name: String,
    timeout: Duration,
    backoff: Backoff,
}

impl RetryTickerBuilder {
    pub(super) fn new(name: String) -> Self {
        Self { name, timeout: Duration::MAX, backoff: Backoff::exponential(Duration::from_secs(1)) }
    }

    /// Cancels a tick that takes longer than `limit`, as a failure. There is no limit by default.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// The delays after failures. By default they double from one second up to five minutes.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// Starts ticking on the current tokio runtime, at once. `tick` returns the time until the next
    /// tick; `Duration::MAX` means "until triggered".
    pub fn start<F>(self, tick: impl FnMut() -> F + Send + 'static) -> Result<RetryTicker, Error>
    where
        F: Future<Output = Result<Duration, HandlerError>> + Send + 'static,
    {
        let runtime = self.check(None)?;
        let (control, mut run) = self.into_run(None, Function(tick));
        Ok(spawn(&runtime, control, async move { run.tick_until_stopped().await }))
    }

    /// Starts ticking as requests on the bus, so that the job is an ordinary consumer. Its reply is
    /// the time until the next tick; its error, panic or silence is a failure.
    ///
    /// At most one tick is on the bus at a time. One that is given up on while still in a queue is
    /// filtered out; one that a consumer is working on is not interrupted, but the consumer can
    /// watch [`Request::caller_gone`]. The ticker stops when the bus begins to shut down, and its
    /// metrics appear among the bus's.
    pub fn drive(self, ticks: Publisher<Request<Tick, Duration>>) -> Result<RetryTicker, Error> {
        let runtime = self.check(ticks.bus_runtime())?;
        if ticks.retains() {
            let why =
                format!("topic {:?} retains its last event; remove `retain_last`", ticks.topic());
            return Err(self.error(ErrorKind::InvalidOption, &why));
        }
        if ticks.bus_closing().is_set() {
            let why = "the bus has been shut down; start tickers before shutdown";
            return Err(self.error(ErrorKind::Closed, why));
        }
        let (control, mut run) = self.into_run(Some(ticks.topic()), Consumer::new(ticks.clone()));
        ticks.carry_ticker(&(Arc::clone(&control) as _))?;
        Ok(spawn(&runtime, control, async move {
            ticks.bus_closing().interrupts(run.tick_until_stopped()).await;
            run.control.stop(&StopReason::BusClosed);
        }))
    }

    fn check(&self, runtime: Option<&Handle>) -> Result<Handle, Error> {
        check_name("ticker", &self.name)?;
        if self.timeout.is_zero() {
            let why = "a `timeout` of zero leaves no time for a tick; give a longer one";
            return Err(self.error(ErrorKind::InvalidOption, why));
        }
        runtime.cloned().or_else(|| Handle::try_current().ok()).ok_or_else(|| {
            self.error(ErrorKind::NoRuntime, "there is no tokio runtime; start it inside one")
        })
    }

    fn error(&self, kind: ErrorKind, why: &str) -> Error {
        Error::new(kind, format!("ticker {:?}: {why}", self.name))
    }

    fn into_run<J: Job>(self, topic: Option<&str>, job: J) -> (Arc<Control>, Run<J>) {
        let Self { name, timeout, backoff } = self;
        let control = Arc::new(Control::new(name, topic.map(str::to_owned)));
        (Arc::clone(&control), Run { control, timeout, backoff, job: Some(job) })
    }
}

fn spawn(
    runtime: &Handle,
    control: Arc<Control>,
    run: impl Future<Output = ()> + Send + 'static,
) -> RetryTicker {
    let task = runtime.spawn(run).id();
    RetryTicker(Arc::new(Owner { control, task, registrations: Default::default() }))
}
