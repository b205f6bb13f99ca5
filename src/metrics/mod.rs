//! Counts, and the collector that turns them into Prometheus families.
//!
//! Nothing here is touched by name or label while events flow. The counts are plain integers that
//! live under locks which are held anyway, and become series only when someone scrapes.

mod clock;
mod counts;
mod family;
mod ticks;

pub(crate) use clock::{Clock, Moment, Stopwatch};
pub use counts::{Counts, Operation};
pub(crate) use counts::{Histogram, Tally};
pub(crate) use family::{Family, Metric, register, to_text};
pub use ticks::{TickOutcome, TickerSnapshot, TickerState};
pub(crate) use ticks::{ticker_descs, ticker_families};
