//! One bus from start to end, under a watchdog.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use lanebus::prometheus::proto::MetricFamily;
use lanebus::prometheus::{Registry, TextEncoder};
use lanebus::snapshot::LaneKind;
use lanebus::{Bus, Lane, ShutdownReport, TopicConfig};
use tokio::runtime::{Builder, Runtime};

use super::census::Census;
use super::checks::Fault;
use super::ledger::{Entries, Time};
use super::topology::{Ending, Topology, lane_name, one_in};
use super::world::{
    Tokens, Waits, World, coalescing_key, dead_letters_of, run_blocking, topic, weight,
};
use super::{behaviours, consumers, sources};

/// No stage of a round takes a hundredth of this on an idle machine.
const PATIENCE: Duration = Duration::from_secs(60);

/// On a crowded machine a stage may take this many times as long, if it keeps delivering events.
const EXTENSIONS: usize = 10;

const LONG_GRACE: Duration = Duration::from_secs(3_600);

/// All that there is to judge of a round.
pub(super) struct Record {
    pub(super) entries: Entries,
    /// `None` if the bus was dropped instead.
    pub(super) shutdown: Option<Shutdown>,
    /// Scraped when everything had come to rest.
    pub(super) metrics: Vec<MetricFamily>,
}

pub(super) struct Shutdown {
    pub(super) report: ShutdownReport,
    pub(super) returned: Time,
    /// The threads that had run a handler and were still there.
    pub(super) threads_left: usize,
}

enum Progress {
    Built(Registry),
    WaitingFor(&'static str),
    Done(Box<Record>),
}

pub(super) fn play(topology: &Topology) -> Result<Record, Fault> {
    let (progress, news) = mpsc::channel();
    let topology = topology.clone();
    thread::spawn(move || conduct(&topology, &progress));

    let (mut registry, mut awaited) = (Registry::new(), "the bus to start");
    let mut earlier_scrapes = Vec::new();
    loop {
        match news.recv_timeout(PATIENCE) {
            Ok(Progress::Built(filled)) => registry = filled,
            Ok(Progress::WaitingFor(next)) => awaited = next,
            Ok(Progress::Done(record)) => return Ok(*record),
            Err(RecvTimeoutError::Disconnected) => {
                return Err(format!("panicked while waiting for {awaited}"));
            }
            Err(RecvTimeoutError::Timeout) => {
                let scrape = scrape(registry.clone()).ok_or("the metrics cannot be scraped")?;
                let deliveries = lines_with(&scrape, &["consumer_operations_total{"]);
                if earlier_scrapes.len() == EXTENSIONS
                    || earlier_scrapes.last() == Some(&deliveries)
                {
                    let state = lines_with(&scrape, &["queue_size_current{", "call_age_seconds{"]);
                    return Err(format!("hung waiting for {awaited}\n{state}"));
                }
                earlier_scrapes.push(deliveries);
            }
        }
    }
}

/// `None` if that hangs too.
fn scrape(registry: Registry) -> Option<String> {
    let (sender, scraped) = mpsc::channel();
    thread::spawn(move || sender.send(TextEncoder::new().encode_to_string(&registry.gather())));
    scraped.recv_timeout(PATIENCE).ok()?.ok()
}

/// The series of these metrics that are not zero.
fn lines_with(scrape: &str, names: &[&str]) -> String {
    let tells = |line: &&str| names.iter().any(|name| line.contains(name)) && !line.ends_with(" 0");
    scrape.lines().filter(tells).collect::<Vec<_>>().join("\n")
}

fn conduct(topology: &Topology, progress: &Sender<Progress>) {
    // Nobody listens once the watchdog has given up.
    let tell = |news| _ = progress.send(news);
    let runtime = Builder::new_multi_thread()
        .worker_threads(topology.runtime_threads)
        .enable_time()
        .build()
        .unwrap();
    let ((events, event), (threads, thread), (user_code, _world)) =
        (Census::new(), Census::new(), Census::new());
    let world = World::new(topology, runtime.handle().clone(), Tokens { event, thread, _world });
    let ledger = Arc::clone(&world.ledger);
    let bus = build_bus(&world);
    let registry = Registry::new();
    bus.register_metrics(&registry).unwrap();
    tell(Progress::Built(registry.clone()));

    let (cue, ending_cued) = mpsc::channel();
    for source in 0..topology.sources {
        sources::start(&world, source, cue.clone());
    }
    drop(cue);
    tell(Progress::WaitingFor("the first source to get through its events"));
    ending_cued.recv().unwrap();

    tell(Progress::WaitingFor("shutdown to return"));
    let shutdown = end(&world, bus, &threads);
    world.released.get_or_init(|| ());

    tell(Progress::WaitingFor("publishes, flushes, cancels, receipts and streams to end"));
    world.finish_chores();
    drop(world);

    // The registry still holds the bus's insides, as it would in a program.
    tell(Progress::WaitingFor("every handler, filter and hook to be dropped"));
    user_code.wait_until_empty();
    tell(Progress::WaitingFor("every event to be dropped"));
    events.wait_until_empty();
    tell(Progress::WaitingFor("the bus's threads to exit"));
    threads.wait_until_empty();
    tell(Progress::WaitingFor("the bus's tasks to end"));
    wait_until_idle(&runtime);

    let (entries, metrics) = (ledger.close(), registry.gather());
    drop(runtime);
    tell(Progress::Done(Box::new(Record { entries, shutdown, metrics })));
}

/// Builds the bus, with the consumers that are there from the start.
fn build_bus(world: &Arc<World>) -> Bus {
    let topology = &world.topology;
    let mut builder = Bus::builder().runtime(world.runtime.clone());
    for lane in 0..topology.lanes.len() {
        builder = builder.lane(declare_lane(topology, lane));
    }
    let with_letters =
        || (0..topology.consumers.len()).filter(|&id| topology.consumers[id].has_dead_letters);
    let letters = Lane::concurrent("letters").capacity(1);
    builder =
        builder.lane(with_letters().fold(letters, |lane, id| lane.topic(&dead_letters_of(id))));
    if topology.has_hook {
        let world = Arc::clone(world);
        builder = builder.on_failure(move |failure| behaviours::hook(&world, failure));
    }
    let bus = builder.build().unwrap();
    world.connect(&bus);
    with_letters().for_each(|consumer| consumers::read_dead_letters(world, &bus, consumer));
    for (consumer, plan) in topology.consumers.iter().enumerate() {
        if plan.joins_at.is_none() && topology.owner_of(consumer) == consumer {
            consumers::join(world, &bus, consumer);
        }
    }
    bus
}

fn declare_lane(topology: &Topology, id: usize) -> Lane {
    let plan = &topology.lanes[id];
    let mut lane = match plan.kind {
        LaneKind::Blocking => Lane::blocking(lane_name(id)),
        _ => Lane::concurrent(lane_name(id)),
    };
    if plan.traced {
        lane = lane.traced();
    }
    for (topic_id, plan) in topology.topics.iter().enumerate() {
        let mut config = TopicConfig::from(&topic(topic_id));
        if plan.retains {
            config = config.retain_last();
        }
        if plan.coalesces {
            config = config.coalesce_by(|event| coalescing_key(event.id));
        }
        if plan.is_weighed {
            config = config.weigh_by(|event| weight(event.id));
        }
        if plan.lane == id {
            lane = lane.topic(config);
        }
    }
    lane.capacity(plan.queue.capacity)
        .max_weight(plan.queue.max_weight)
        .overflow(plan.queue.overflow)
}

fn end(world: &Arc<World>, bus: Bus, threads: &Census) -> Option<Shutdown> {
    let (ledger, rng) = (&world.ledger, &mut world.dice(0));
    let (closing, watcher) = (bus.closing(), Arc::clone(ledger));
    world.spawn(async move {
        closing.await;
        watcher.notes().closing.ended = watcher.now();
    });

    ledger.notes().closing.began = ledger.now();
    let (grace, jammed) = match world.topology.ending {
        Ending::Drop => return None,
        Ending::Drain => (LONG_GRACE, false),
        Ending::Cut { grace, jammed } => (grace, jammed),
    };
    if !world.seats.is_empty() && one_in(rng, 4) {
        consumers::pause(world, rng.usize(..world.seats.len()));
    }
    world.jammed.store(jammed, Relaxed);
    let from_handler = one_in(rng, 5);
    if from_handler {
        world.shutdown_wanted.get_or_init(|| grace);
    }
    if jammed || from_handler {
        run_blocking(behaviours::stall(Waits::Blocking, rng));
    }
    // The earlier deadline must win, whoever calls first.
    let rival = one_in(rng, 3).then(|| {
        let bus = bus.clone();
        world.runtime.spawn(async move { bus.shutdown(LONG_GRACE).await })
    });

    let report = if rng.bool() {
        bus.shutdown_blocking(grace)
    } else {
        world.runtime.block_on(bus.shutdown(grace))
    };
    // One of the tokens is the world's own.
    let (returned, threads_left) = (ledger.now(), threads.count() - 1);
    if let Some(rival) = rival {
        let other = world.runtime.block_on(rival).unwrap();
        if other != report {
            ledger.complain(format!("two callers of shutdown got {report:?} and {other:?}"));
        }
    }
    Some(Shutdown { report, returned, threads_left })
}

/// A runtime does not announce that its last task has gone, so this has to look.
fn wait_until_idle(runtime: &Runtime) {
    while runtime.metrics().num_alive_tasks() > 0 {
        thread::sleep(Duration::from_micros(100));
    }
}
