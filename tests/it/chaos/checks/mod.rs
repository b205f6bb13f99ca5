//! Holds a round's ledger against the contract. No check depends on how long anything took.

/// Returns a [`Fault`] unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $($fault:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($fault)+));
        }
    };
}

mod admission;
mod deliveries;
mod history;
mod metrics;
mod options;
mod order;
mod outcomes;
mod summary;
mod waits;

pub(super) use admission::capacities;
use history::History;

use super::round::Record;
use super::topology::Topology;
use super::totals::Totals;

/// A breach of the contract, in words.
pub(super) type Fault = String;

pub(super) fn judge(topology: &Topology, record: &Record) -> Result<Totals, Fault> {
    if let Some(complaint) = record.entries.notes.complaints.first() {
        return Err(complaint.clone());
    }
    let history = &History::new(topology, record)?;
    admission::publishes(history)?;
    admission::registrations(history)?;

    let deliveries = &deliveries::account_for_all(history)?;
    order::within_consumers(history, deliveries)?;
    order::across_blocking_lanes(history, deliveries)?;
    options::pauses(history)?;
    options::jobs(history)?;
    options::dead_letters(history, deliveries)?;
    waits::flushes(history, deliveries)?;
    waits::receipts(history, deliveries)?;
    waits::cancels(history, deliveries)?;
    waits::shutdown(history, deliveries)?;
    metrics::agree(history, deliveries)?;
    Ok(summary::totals(history, deliveries))
}
