//! The bus, a file for each part of its contract.

mod bursts;
mod cancelling;
mod capacity;
mod coalescing;
mod concurrency;
mod cycles;
mod failures;
mod flush;
mod hook;
mod lanes;
mod logging;
mod metrics;
mod mixed_topics;
mod parked;
mod publishing;
mod receipts;
mod retaining;
mod retries;
mod runtimes;
mod setup;
mod shutdown;
mod snapshot;
mod streams;
mod wakers;
