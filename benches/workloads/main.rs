//! The work that agents do, on the bus and wired by hand with no metrics:
//! `cargo bench --bench workloads [-- WORKLOAD…]`.
//!
//! Every bus has a failure hook. Queues hold 1,024 events of 32 bytes, unless the row says otherwise.

mod coalescing;
mod component;
mod concurrency;
mod drop_oldest;
mod harness;
mod paced;
mod requests;
#[path = "../support/mod.rs"]
mod support;
#[path = "../support/table.rs"]
mod table;
mod tasks;
mod threads;

use concurrency::Call::{Ready, Yields};
use support::{interleave, is_wanted};
use table::{print_row, ratio};

struct Workload {
    name: &'static str,
    peer: &'static str,
    events: u64,
    /// Each runs that many events, checks the work, and gives the nanoseconds that one cost.
    on_bus: fn(u64) -> f64,
    by_hand: fn(u64) -> f64,
    /// The least that the peer's cost over the bus's may be.
    bar: Option<f64>,
}

const WORKLOADS: &[Workload] = &[
    Workload {
        name: "Blocking lane, four topics of four types in random order",
        peer: "crossbeam of an enum",
        events: 700_000,
        on_bus: threads::four_types_on_bus,
        by_hand: threads::four_types_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "Events that own strings and a vector",
        peer: "crossbeam",
        events: 150_000,
        on_bus: threads::owned_on_bus,
        by_hand: threads::owned_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "Capacity 16",
        peer: "crossbeam, 16",
        events: 250_000,
        on_bus: threads::small_on_bus,
        by_hand: threads::small_by_hand,
        bar: Some(0.6),
    },
    Workload {
        name: "A retained topic",
        peer: "crossbeam and a mutex",
        events: 600_000,
        on_bus: threads::retained_on_bus,
        by_hand: threads::retained_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "Coalescing over 1,000 keys",
        peer: "a mutex round a deque and a map",
        events: 250_000,
        on_bus: coalescing::on_bus,
        by_hand: coalescing::by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "`DropOldest` behind a 2 µs handler",
        peer: "tokio broadcast",
        events: 350_000,
        on_bus: drop_oldest::on_bus,
        by_hand: drop_oldest::by_hand,
        bar: Some(0.4),
    },
    Workload {
        name: "`concurrency(8)`",
        peer: "tokio mpsc, `for_each_concurrent`",
        events: 300_000,
        on_bus: |events| concurrency::on_bus(events, Ready),
        by_hand: |events| concurrency::by_hand(events, Ready),
        bar: Some(1.0),
    },
    Workload {
        name: "`concurrency(8)`, yielding once",
        peer: "tokio mpsc, `for_each_concurrent`",
        events: 150_000,
        on_bus: |events| concurrency::on_bus(events, Yields),
        by_hand: |events| concurrency::by_hand(events, Yields),
        bar: None,
    },
    Workload {
        name: "`concurrency(8)`, ordered by 100 keys",
        peer: "eight sharded tokio mpsc",
        events: 150_000,
        on_bus: |events| concurrency::ordered_on_bus(events, Ready),
        by_hand: |events| concurrency::ordered_by_hand(events, Ready),
        bar: Some(0.8),
    },
    Workload {
        name: "`concurrency(8)`, ordered by 100 keys, yielding once",
        peer: "eight sharded tokio mpsc",
        events: 120_000,
        on_bus: |events| concurrency::ordered_on_bus(events, Yields),
        by_hand: |events| concurrency::ordered_by_hand(events, Yields),
        bar: None,
    },
    Workload {
        name: "A timeout and retries, never needed",
        peer: "tokio mpsc, `timeout`",
        events: 400_000,
        on_bus: tasks::timeout_on_bus,
        by_hand: tasks::timeout_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "A stream",
        peer: "tokio mpsc",
        events: 600_000,
        on_bus: tasks::stream_on_bus,
        by_hand: tasks::stream_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "Three async stages that publish on",
        peer: "a chain of tokio mpsc",
        events: 300_000,
        on_bus: tasks::stages_on_bus,
        by_hand: tasks::stages_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "A component of three topics",
        peer: "`select!` over three tokio mpsc",
        events: 450_000,
        on_bus: component::on_bus,
        by_hand: component::by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "Batches of 100",
        peer: "tokio mpsc, `recv_many`",
        events: 600_000,
        on_bus: tasks::batches_on_bus,
        by_hand: tasks::batches_by_hand,
        bar: Some(1.0),
    },
    Workload {
        name: "Requests from 16 tasks",
        peer: "tokio mpsc, oneshot, `timeout`",
        events: 100_000,
        on_bus: requests::on_bus,
        by_hand: requests::by_hand,
        bar: Some(0.8),
    },
    Workload {
        name: "`lanebus::channel`, thread to thread",
        peer: "crossbeam",
        events: 1_000_000,
        on_bus: threads::channel,
        by_hand: threads::crossbeam,
        bar: Some(1.0),
    },
    Workload {
        name: "CPU time, for 200 events each millisecond",
        peer: "crossbeam",
        events: 24_000,
        on_bus: paced::on_bus,
        by_hand: paced::by_hand,
        bar: Some(1.0),
    },
];

fn main() {
    println!("| Workload | Peer | lanebus, ns/event | Peer, ns/event | Ratio (quartiles) | Bar |");
    println!("|---|---|--:|--:|--:|---|");
    WORKLOADS.iter().filter(|workload| is_wanted(workload.name)).for_each(compare);
}

fn compare(&Workload { name, peer, events, on_bus, by_hand, bar }: &Workload) {
    let costs = interleave(&[&|| on_bus(events), &|| by_hand(events)]);
    let (ours, theirs) = (&costs[0], &costs[1]);
    let bar = bar.map(|least| (format!("≥ {least:.1}"), move |ratio| ratio >= least));
    print_row(name, peer, ours, theirs, ratio(theirs, ours), bar);
}
