//! The retry ticker, under paused time.

mod control;
mod driving;
mod schedule;

use std::time::Duration;

use lanebus::{Backoff, HandlerError, RetryTicker, RetryTickerBuilder};

use crate::support::{Timeline, secs};

type TickResult = Result<Duration, HandlerError>;

const UNTIL_TRIGGERED: TickResult = Ok(Duration::MAX);

/// Backs off by 5, 15, 45, 135, 405 and then 600 s.
fn builder() -> RetryTickerBuilder {
    RetryTicker::builder("job").backoff(Backoff::exponential(secs(5)).factor(3.0).cap(secs(600)))
}

/// Starts a ticker whose job is told how many ticks came before, and notes when each begins.
fn start<F>(
    builder: RetryTickerBuilder,
    job: impl Fn(usize) -> F + Send + 'static,
) -> (RetryTicker, Timeline<()>)
where
    F: Future<Output = TickResult> + Send + 'static,
{
    let ticks = Timeline::new();
    let (record, mut earlier) = (ticks.clone(), 0..);
    let ticker = builder.start(move || {
        record.note(());
        job(earlier.next().unwrap())
    });
    (ticker.unwrap(), ticks)
}
