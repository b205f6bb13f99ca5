//! A small security sensor: it watches this machine's processes and prints alerts.
//!
//! ```text
//! scanner ─┬─ starts ─→ start-rules ─┬─ alerts ─→ printer
//!          └─ exits ──→ exit-rules ──┘
//!             concurrent lane           blocking lane
//! ```

use std::collections::hash_map::{Entry, HashMap};
use std::error::Error;
use std::io::{Write, stdout};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use lanebus::snapshot::Operation;
use lanebus::{Bus, HandlerError, Lane, PublishError, Publisher, Topic};
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind};

const STARTS: Topic<Arc<Process>> = Topic::new("starts");
const EXITS: Topic<Arc<Process>> = Topic::new("exits");
const ALERTS: Topic<Alert> = Topic::new("alerts");

/// Watches this machine's processes and prints alerts, until Ctrl-C or SIGTERM.
#[derive(Parser)]
struct Options {
    /// Where to serve /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    listen: SocketAddr,
    /// Stop after this long, such as 6s
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    run_for: Option<Duration>,
}

/// The command line is left out, because it may hold a secret.
struct Process {
    pid: Pid,
    name: String,
    program: Option<PathBuf>,
    /// `None` if it was running before the sensor was.
    started: Option<Instant>,
}

#[derive(Clone)]
struct Alert {
    rule: &'static str,
    process: Arc<Process>,
}

type Rule = (&'static str, fn(&Process) -> bool);

const START_RULES: &[Rule] = &[
    ("shell", |process| ["sh", "bash", "dash", "zsh", "fish", "pwsh"].contains(&&*process.name)),
    ("network tool", |process| ["curl", "wget", "nc", "socat", "ssh"].contains(&&*process.name)),
    ("run from a temporary folder", |process| {
        process.program.as_ref().is_some_and(|path| path.starts_with(std::env::temp_dir()))
    }),
];

const EXIT_RULES: &[Rule] = &[("short-lived", |process| {
    process.started.is_some_and(|started| started.elapsed() < Duration::from_secs(2))
})];

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    let stop = stop_signal()?;

    let bus = Bus::builder()
        .lane(Lane::concurrent("detection").topic(&STARTS).topic(&EXITS))
        .lane(Lane::blocking("output").topic(&ALERTS))
        .build()?;
    detect(&bus, &STARTS, "start-rules", START_RULES)?;
    detect(&bus, &EXITS, "exit-rules", EXIT_RULES)?;
    bus.consumer(&ALERTS, "printer").handle(print_alert)?;

    let address = serve_metrics(&bus, options.listen).await?;
    writeln!(stdout(), "watching processes; metrics at http://{address}/metrics")?;

    // The scanner needs no signal of its own: its next publish is refused.
    let (starts, exits) = (bus.publisher(&STARTS)?, bus.publisher(&EXITS)?);
    let system = System::new()?;
    std::thread::spawn(move || scan(system, &starts, &exits));

    let _ = tokio::time::timeout(options.run_for.unwrap_or(Duration::MAX), stop).await;
    let report = bus.shutdown(Duration::from_secs(5)).await;
    writeln!(stdout(), "shutdown: {report}\n{}", books(&bus))?;
    Ok(())
}

/// A handler may publish: its alerts are still accepted while the bus drains.
fn detect(
    bus: &Bus,
    topic: &Topic<Arc<Process>>,
    name: &str,
    rules: &'static [Rule],
) -> Result<(), lanebus::Error> {
    let alerts = bus.publisher(&ALERTS)?;
    bus.consumer(topic, name).handle(move |process| {
        for &(rule, _) in rules.iter().filter(|(_, matches)| matches(process)) {
            alerts.publish_blocking(Alert { rule, process: Arc::clone(process) })?;
        }
        Ok(())
    })?;
    Ok(())
}

fn print_alert(Alert { rule, process }: &Alert) -> Result<(), HandlerError> {
    // `Debug` keeps a name with control characters from steering the terminal.
    Ok(writeln!(stdout(), "alert: {rule}: {:?} (pid {})", process.name, process.pid)?)
}

/// Publishes the difference between one look at the process table and the next.
fn scan(
    mut system: System,
    starts: &Publisher<Arc<Process>>,
    exits: &Publisher<Arc<Process>>,
) -> Result<(), PublishError<Arc<Process>>> {
    let details = ProcessRefreshKind::nothing().without_tasks().with_exe(UpdateKind::OnlyIfNotSet);
    let mut known = HashMap::new();
    let mut now = None;
    loop {
        system.refresh_processes_specifics(ProcessesToUpdate::All, true, details);
        for (_, process) in known.extract_if(|pid, _| system.process(*pid).is_none()) {
            exits.publish_blocking(process)?;
        }
        for (&pid, seen) in system.processes() {
            if let Entry::Vacant(new) = known.entry(pid) {
                let name = seen.name().to_string_lossy().into_owned();
                let process =
                    Process { pid, name, program: seen.exe().map(Into::into), started: now };
                starts.publish_blocking(Arc::clone(new.insert(Arc::new(process))))?;
            }
        }
        std::thread::sleep(Duration::from_millis(100));
        now = Some(Instant::now());
    }
}

/// The `http` feature does this in one line, and adds a status page.
async fn serve_metrics(bus: &Bus, address: SocketAddr) -> Result<SocketAddr, Box<dyn Error>> {
    let listener = (tokio::net::TcpListener::bind(address).await)
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let (bus, address) = (bus.clone(), listener.local_addr()?);
    let scrape =
        async move || ([("content-type", "text/plain; version=0.0.4")], bus.metrics_text());
    let routes = axum::Router::new().route("/metrics", axum::routing::get(scrape));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(address)
}

/// Each topic here has one consumer, so what was published was either handled or lost.
fn books(bus: &Bus) -> String {
    let (mut published, mut handled, mut lost) = (0, 0, 0);
    for topic in bus.snapshot().topics() {
        published += topic.published;
        for consumer in &topic.consumers {
            handled += consumer.counts.get(Operation::Success);
            lost += consumer.counts.failed();
        }
    }
    format!("published {published}, handled {handled}, lost {lost}")
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = Option<()>>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut ctrl_c, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            received = ctrl_c.recv() => received,
            received = terminate.recv() => received,
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = Option<()>>> {
    Ok(async { tokio::signal::ctrl_c().await.ok() })
}
