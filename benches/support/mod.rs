//! What the core's benchmarks share: the event, the consumer, and interleaved rounds.

use std::fmt;
use std::hint::black_box;
use std::sync::mpsc;
use std::time::{Duration, Instant};

pub(crate) const CAPACITY: usize = 1024;

/// 32 bytes. The first word is the event's number, so that a checksum can show that all arrived.
pub(crate) type Event = [u64; 4];

pub(crate) fn event(number: u64) -> Event {
    [number, 0, 0, 0]
}

/// The numbers that one of several publishers sends.
pub(crate) fn share(publisher: u64, publishers: u64, events: u64) -> std::ops::Range<u64> {
    publisher * events / publishers..(publisher + 1) * events / publishers
}

/// One consumer's end of a race. The bus and its peers all feed one of these.
#[repr(align(128))]
pub(crate) struct Sink {
    left: u64,
    checksum: u64,
    finish: mpsc::Sender<(Instant, u64)>,
}

impl Sink {
    #[inline]
    pub(crate) fn see<T>(&mut self, number: u64, event: &T) {
        black_box(event);
        self.checksum += number;
        self.left -= 1;
        if self.left == 0 {
            self.finish.send((Instant::now(), self.checksum)).unwrap();
        }
    }
}

/// Times events numbered from 0, from their first publish until the last consumer has seen all.
pub(crate) struct Race {
    events: u64,
    sinks: usize,
    finish: mpsc::Sender<(Instant, u64)>,
    finishes: mpsc::Receiver<(Instant, u64)>,
}

impl Race {
    pub(crate) fn new(events: u64) -> Self {
        let (finish, finishes) = mpsc::channel();
        Self { events, sinks: 0, finish, finishes }
    }

    pub(crate) fn sink(&mut self) -> Sink {
        self.sinks += 1;
        Sink { left: self.events, checksum: 0, finish: self.finish.clone() }
    }

    /// Millions of events a second.
    pub(crate) fn run(self, publish: impl FnOnce()) -> f64 {
        let start = Instant::now();
        publish();
        let finishes = (0..self.sinks).map(|_| {
            let finish = self.finishes.recv_timeout(Duration::from_secs(120));
            let (at, checksum) = finish.expect("a consumer did not get every event");
            assert_eq!(checksum, self.events * (self.events - 1) / 2, "wrong events arrived");
            at
        });
        self.events as f64 / (finishes.max().unwrap() - start).as_secs_f64() / 1e6
    }
}

/// Whether the command line, if it names any workloads, names this one.
pub(crate) fn is_wanted(workload: &str) -> bool {
    let filters: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    filters.is_empty() || filters.iter().any(|filter| workload.contains(filter))
}

/// Runs each contestant once a round, so that a change in the machine's mood meets them all alike.
/// Gives each one's results, round by round. `ROUNDS` sets how many; one more warms up.
pub(crate) fn interleave<R>(contestants: &[&dyn Fn() -> R]) -> Vec<Vec<R>> {
    let rounds = std::env::var("ROUNDS").map_or(9, |rounds| rounds.parse().expect("ROUNDS"));
    let mut results: Vec<_> = contestants.iter().map(|_| Vec::new()).collect();
    for round in 0..=rounds {
        for turn in 0..contestants.len() {
            let who = (round + turn) % contestants.len();
            let result = contestants[who]();
            if round > 0 {
                results[who].push(result);
            }
        }
    }
    results
}

/// A median with its quartiles.
pub(crate) struct Spread {
    pub(crate) median: f64,
    quartiles: [f64; 2],
}

impl Spread {
    pub(crate) fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<_> = samples.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let quarter = |quarters| sorted[(sorted.len() - 1) * quarters / 4];
        Self { median: quarter(2), quartiles: [quarter(1), quarter(3)] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [low, high] = self.quartiles;
        write!(f, "{:.2} ({low:.2}–{high:.2})", self.median)
    }
}

/// Publishers and consumers both run as its tasks.
pub(crate) fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap()
}
