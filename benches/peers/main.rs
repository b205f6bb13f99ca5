//! The bus, with its defaults, beside its peers: `cargo bench --bench peers [-- WORKLOAD…]`.

mod by_hand;
mod latency;
#[path = "../support/mod.rs"]
mod support;
#[path = "../support/table.rs"]
mod table;
mod tasks;
mod threads;

use support::{interleave, is_wanted};
use table::{print_row, ratio};

#[derive(Clone, Copy)]
struct Shape {
    publishers: u64,
    consumers: usize,
    events: u64,
}

/// A peer's name, how to run it, and the least ratio that the bus must reach against it.
type Peer = (&'static str, fn(Shape) -> f64, Option<f64>);

fn main() {
    crossfire::detect_backoff_cfg();
    let shape = |publishers, consumers, events| Shape { publishers, consumers, events };

    println!("| Workload | Peer | lanebus, M events/s | Peer | Ratio (quartiles) | Bar |");
    println!("|---|---|--:|--:|--:|---|");
    for (name, publishers) in [("1 thread", 1), ("4 threads", 4)] {
        let mut peers: Vec<Peer> = vec![
            ("crossbeam", threads::crossbeam, Some(1.5)),
            ("by hand", threads::by_hand, None),
            ("crossfire", threads::crossfire, None),
            ("kanal", threads::kanal, None),
        ];
        if publishers == 1 {
            peers.push(("crossfire spsc", threads::crossfire_spsc, None));
        }
        let workload = format!("Blocking lane, {name} to 1 consumer");
        compare(&workload, shape(publishers, 1, 2_000_000), threads::bus, &peers);
    }
    compare(
        "Blocking lane, 1 thread to 4 consumers",
        shape(1, 4, 1_000_000),
        threads::bus,
        &[
            ("4 × crossbeam", threads::crossbeam, Some(1.5)),
            ("4 × crossfire", threads::crossfire, None),
            ("4 × kanal", threads::kanal, None),
        ],
    );
    compare(
        "Blocking lane, batches of 250",
        shape(1, 1, 4_000_000),
        threads::bus_in_batches,
        &[("crossfire", threads::crossfire, None)],
    );
    for (name, publishers) in [("1 task", 1), ("4 tasks", 4)] {
        compare(
            &format!("Concurrent lane, {name} to 1 async consumer"),
            shape(publishers, 1, 1_000_000),
            tasks::bus,
            &[
                ("tokio mpsc", tasks::tokio_mpsc, Some(3.0)),
                ("by hand", tasks::by_hand, None),
                ("crossfire", tasks::crossfire, None),
                ("kanal", tasks::kanal, None),
            ],
        );
    }
    compare(
        "Concurrent lane, 1 task to 4 async consumers",
        shape(1, 4, 500_000),
        tasks::bus,
        &[
            ("4 × tokio mpsc", tasks::tokio_mpsc, Some(3.0)),
            ("async-broadcast", tasks::async_broadcast, None),
            ("4 × crossfire", tasks::crossfire, None),
            ("4 × kanal", tasks::kanal, None),
        ],
    );
    compare(
        "`lanebus::channel`, 1 thread to 1",
        shape(1, 1, 1_000_000),
        threads::channel,
        &[
            ("crossbeam", threads::crossbeam, None),
            ("crossfire", threads::crossfire, None),
            ("kanal", threads::kanal, None),
        ],
    );
    compare(
        "`lanebus::channel`, 1 task to 1",
        shape(1, 1, 1_000_000),
        tasks::channel,
        &[
            ("tokio mpsc", tasks::tokio_mpsc, None),
            ("crossfire", tasks::crossfire, None),
            ("kanal", tasks::kanal, None),
        ],
    );
    latency::compare_all();
}

fn compare(workload: &str, shape: Shape, ours: fn(Shape) -> f64, peers: &[Peer]) {
    if !is_wanted(workload) {
        return;
    }
    let runs = [ours].into_iter().chain(peers.iter().map(|peer| peer.1));
    let runs: Vec<_> = runs.map(|run| move || run(shape)).collect();
    let results = interleave(&runs.iter().map(|run| run as _).collect::<Vec<_>>());
    for (row, ((peer, _, bar), theirs)) in peers.iter().zip(&results[1..]).enumerate() {
        let workload = if row == 0 { workload } else { "" };
        let bar = bar.map(|least| (format!("≥ {least}"), move |ratio| ratio >= least));
        print_row(workload, peer, &results[0], theirs, ratio(&results[0], theirs), bar);
    }
}
