//! Random buses under random abuse, judged by a ledger that the test keeps itself.
//!
//! A run is many rounds. Each draws a [`topology`] from its seed, plays it as a [`round`] while
//! everyone writes what they see in a [`ledger`], and then has the [`checks`] hold that ledger
//! against the bus's contract. Nothing but the [`totals`] outlives a round.
//!
//! ```sh
//! LANEBUS_CHAOS_EVENTS=100000000 cargo test --release --test it chaos -- --nocapture
//! LANEBUS_CHAOS_SEED=17 cargo test --test it chaos
//! ```
//!
//! `LANEBUS_CHAOS_EVENTS` goes on until that many events have been accepted. `LANEBUS_CHAOS_SEED`
//! plays one round over and over: a seed fixes the topology and the scripts, but not how threads
//! interleave, so a race may take many tries.

mod behaviours;
mod census;
mod checks;
mod components;
mod consumers;
mod ledger;
mod publishing;
mod round;
mod sources;
mod topology;
mod totals;
mod world;

use std::env::{self, VarError};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use topology::{Pace, Topology};
use totals::Totals;

/// The rounds that every run plays.
const QUICK_ROUNDS: u64 = 240;

/// Rounds overlap, so that one's stalls leave no core idle and all are preempted at odd moments.
const ROUNDS_AT_ONCE: usize = 3;

#[test]
fn random_buses_keep_the_contract() {
    let events = setting("LANEBUS_CHAOS_EVENTS").unwrap_or(0);
    let replay = setting("LANEBUS_CHAOS_SEED");
    let began = Instant::now();
    let next_round = AtomicU64::new(0);
    let totals = Mutex::new(Totals::default());
    let failures = Mutex::new(Vec::new());

    let play_rounds = || {
        while failures.lock().unwrap().is_empty() {
            let round = next_round.fetch_add(1, Relaxed);
            if round >= QUICK_ROUNDS && totals.lock().unwrap().accepted() >= events {
                break;
            }
            let seed = replay.unwrap_or(round);
            let topology = Topology::draw(seed, pace_of(seed));
            match round::play(&topology).and_then(|record| checks::judge(&topology, &record)) {
                Ok(round) => totals.lock().unwrap().merge(round),
                Err(fault) => failures.lock().unwrap().push(format!(
                    "{topology}\nFAULT: {fault}\nreplay it with LANEBUS_CHAOS_SEED={seed}"
                )),
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..ROUNDS_AT_ONCE {
            scope.spawn(play_rounds);
        }
    });

    let (totals, failures) = (totals.into_inner().unwrap(), failures.into_inner().unwrap());
    println!("{totals}took {:.1?}", began.elapsed());
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    if replay.is_none() {
        assert_eq!(totals.never_seen(), [], "the chaos has become too tame");
    }
}

/// Floods bring a long run its volume, and would take too long in a quick one.
fn pace_of(seed: u64) -> Pace {
    match seed {
        _ if seed % 80 == 1 => Pace::Burst,
        QUICK_ROUNDS.. if seed.is_multiple_of(4) => Pace::Flood,
        _ => Pace::Rough,
    }
}

fn setting(name: &str) -> Option<u64> {
    let text = match env::var(name) {
        Err(VarError::NotPresent) => return None,
        text => text.unwrap_or_else(|error| panic!("{name}: {error}")),
    };
    let number = text.replace('_', "").parse();
    Some(number.unwrap_or_else(|_| panic!("{name} is {text:?}; give a whole number")))
}
