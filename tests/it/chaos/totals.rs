//! What a run has been through, to print and to show that it was not too tame.

use std::collections::BTreeMap;
use std::{fmt, fs};

use lanebus::snapshot::Operation;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Total {
    Rounds,
    AcceptedEvents,
    AcceptedFromHandlers,
    AcceptedFromHook,
    DescendedFromHook,
    BurstsFarOverCapacity,
    EventsWithNoConsumer,
    RefusedAsClosed,
    RefusedAsFull,
    RefusedAsTimedOut,
    CancelledPublishes,
    ParkedPublishes,
    Deliveries,
    /// Deliveries whose outcome the ledger alone settles, by the name of that outcome.
    Outcome(&'static str),
    DeliveriesInBatches,
    DeliveriesToComponents,
    DeliveriesBoundedByWeight,
    PeriodicJobs,
    Finishes,
    Pauses,
    DeadLetters,
    Retries,
    Replays,
    Receipts,
    ReceiptsAwaitedByHandlers,
    Flushes,
    LateJoins,
    Departures,
    CleanShutdowns,
    UncleanShutdowns,
}

#[derive(Default)]
pub(super) struct Totals(BTreeMap<Total, u64>);

impl Totals {
    /// Adding nothing still says that there should be some by the end of a run.
    pub(super) fn add(&mut self, total: Total, count: usize) {
        *self.0.entry(total).or_default() += count as u64;
    }

    pub(super) fn add_outcome(&mut self, operation: Operation, count: usize) {
        self.add(Total::Outcome(operation.as_str()), count);
    }

    pub(super) fn merge(&mut self, other: Self) {
        for (total, count) in other.0 {
            *self.0.entry(total).or_default() += count;
        }
    }

    pub(super) fn accepted(&self) -> u64 {
        self.0.get(&Total::AcceptedEvents).copied().unwrap_or(0)
    }

    pub(super) fn never_seen(&self) -> Vec<Total> {
        let unseen = self.0.iter().filter(|&(_, &count)| count == 0);
        unseen.map(|(&total, _)| total).collect()
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (total, count) in &self.0 {
            match total {
                Total::Outcome(outcome) => writeln!(f, "{count:>12}   {outcome}")?,
                _ => writeln!(f, "{count:>12} {total:?}")?,
            }
        }
        let peak = peak_memory();
        writeln!(
            f,
            "peak memory of the process: {}",
            peak.as_deref().unwrap_or("known only on Linux")
        )
    }
}

fn peak_memory() -> Option<String> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(peak.trim().to_owned())
}
