//! Latency and CPU time at 1,000 events a second, where the consumer sleeps between events.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use lanebus::{Bus, Lane, Topic};

use crate::support::{CAPACITY, interleave, is_wanted, runtime};
use crate::table::{print_row, ratio};

const EVENTS: usize = 1000;
const INTERVAL: Duration = Duration::from_millis(1);

/// When it was published, padded to 32 bytes.
type Stamped = (Instant, [u64; 2]);

const STAMPS: Topic<Stamped> = Topic::new("stamps");

fn stamp() -> Stamped {
    (Instant::now(), [0; 2])
}

/// Microseconds: the median latency, the 99th percentile, and the process's CPU time for an event.
type Figures = [f64; 3];

type Publish<'a> = Box<dyn FnOnce() + 'a>;

struct Recorder {
    latencies: Vec<Duration>,
    finish: mpsc::Sender<Vec<Duration>>,
}

impl Recorder {
    fn see(&mut self, (published, _): &Stamped) {
        self.latencies.push(published.elapsed());
        if self.latencies.len() == EVENTS {
            self.finish.send(std::mem::take(&mut self.latencies)).unwrap();
        }
    }
}

/// Gives a consumer's recorder, and a function that runs the publisher and reads the figures.
fn trial() -> (Recorder, impl FnOnce(Publish<'_>) -> Figures) {
    let (finish, finished) = mpsc::channel::<Vec<Duration>>();
    let measure = move |publish: Publish<'_>| {
        let cpu = ProcessTime::now();
        publish();
        let mut latencies =
            finished.recv_timeout(Duration::from_secs(60)).expect("events are missing");
        let cpu = cpu.elapsed() / EVENTS as u32;
        latencies.sort();
        [latencies[EVENTS / 2], latencies[EVENTS * 99 / 100], cpu]
            .map(|time| time.as_secs_f64() * 1e6)
    };
    (Recorder { latencies: Vec::with_capacity(EVENTS), finish }, measure)
}

fn pace_thread(send: impl Fn(Stamped)) {
    let start = Instant::now();
    for number in 1..=EVENTS as u32 {
        thread::sleep((start + INTERVAL * number).saturating_duration_since(Instant::now()));
        send(stamp());
    }
}

macro_rules! pace_task {
    ($runtime:ident, $sender:ident.$send:ident) => {
        Box::new(|| {
            $runtime.spawn(async move {
                let mut interval = tokio::time::interval(INTERVAL);
                for _ in 0..EVENTS {
                    interval.tick().await;
                    $sender.$send(stamp()).await.unwrap();
                }
            });
        })
    };
}

fn bus_on_threads() -> Figures {
    let (mut recorder, measure) = trial();
    let bus = Bus::builder().lane(Lane::blocking("lane").topic(&STAMPS)).build().unwrap();
    let handler = move |event: &Stamped| {
        recorder.see(event);
        Ok(())
    };
    bus.consumer(&STAMPS, "recorder").handle(handler).unwrap();
    let publisher = bus.publisher(&STAMPS).unwrap();
    measure(Box::new(|| pace_thread(|event| publisher.publish_blocking(event).unwrap())))
}

fn bus_on_tasks() -> Figures {
    let ((mut recorder, measure), runtime) = (trial(), runtime());
    let lane = Lane::concurrent("lane").topic(&STAMPS);
    let bus = Bus::builder().runtime(runtime.handle().clone()).lane(lane).build().unwrap();
    let handler = move |event| {
        recorder.see(&event);
        async { Ok(()) }
    };
    bus.consumer(&STAMPS, "recorder").handle_async(handler).unwrap();
    let publisher = bus.publisher(&STAMPS).unwrap();
    measure(pace_task!(runtime, publisher.publish))
}

macro_rules! on_threads {
    ($open:expr) => {
        || {
            let ((mut recorder, measure), (sender, receiver)) = (trial(), $open(CAPACITY));
            thread::spawn(move || {
                while let Ok(event) = receiver.recv() {
                    recorder.see(&event);
                }
            });
            measure(Box::new(|| pace_thread(|event| sender.send(event).unwrap())))
        }
    };
}

macro_rules! on_tasks {
    ($open:expr) => {
        || {
            let ((mut recorder, measure), runtime) = (trial(), runtime());
            #[allow(unused_mut, reason = "only some receivers need it")]
            let (sender, mut receiver) = $open(CAPACITY);
            runtime.spawn(async move {
                while let Some(event) = receiver.recv().await.into_iter().next() {
                    recorder.see(&event);
                }
            });
            measure(pace_task!(runtime, sender.send))
        }
    };
}

pub(crate) fn compare_all() {
    println!("\n| At 1,000 events/s | Peer | lanebus, µs | Peer | Ratio (quartiles) | Bar |");
    println!("|---|---|--:|--:|--:|---|");
    compare(
        "Threads",
        ["crossbeam", "crossfire", "kanal"],
        [
            &bus_on_threads,
            &on_threads!(crossbeam_channel::bounded::<Stamped>),
            &on_threads!(crossfire::mpsc::bounded_blocking::<Stamped>),
            &on_threads!(kanal::bounded::<Stamped>),
        ],
    );
    compare(
        "Tasks",
        ["tokio mpsc", "crossfire", "kanal"],
        [
            &bus_on_tasks,
            &on_tasks!(tokio::sync::mpsc::channel::<Stamped>),
            &on_tasks!(crossfire::mpsc::bounded_async::<Stamped>),
            &on_tasks!(kanal::bounded_async::<Stamped>),
        ],
    );
}

/// The bus runs first in `runs`, and the bars are set against the first peer.
fn compare(workload: &str, peers: [&str; 3], runs: [&dyn Fn() -> Figures; 4]) {
    if !is_wanted(&format!("{workload}, latency")) {
        return;
    }
    let results = interleave(&runs);
    let measures =
        [("latency p50", Some(1.5)), ("latency p99", None), ("CPU time for each event", Some(1.5))];
    for (column, (measure, most)) in measures.into_iter().enumerate() {
        let figures =
            |who: usize| results[who].iter().map(|round| round[column]).collect::<Vec<_>>();
        for (row, peer) in peers.into_iter().enumerate() {
            let title = if row == 0 { format!("{workload}, {measure}") } else { String::new() };
            let most = most.filter(|_| row == 0);
            let bar = most.map(|most| (format!("≤ {most}"), move |ratio| ratio <= most));
            let (ours, theirs) = (figures(0), figures(row + 1));
            print_row(&title, peer, &ours, &theirs, ratio(&ours, &theirs), bar);
        }
    }
}
