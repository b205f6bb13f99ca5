//! A small security sensor: it watches this machine's processes and prints alerts.
//!
//! ```text
//!          ┌─ starts ─┐
//! scanner ─┤          ├─→ detector ── alerts ─→ shipper
//!          └─ exits ──┘   a component           in batches
//! ```

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::io::{BufWriter, Write, stdout};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use lanebus::snapshot::Operation;
use lanebus::{Bus, HandlerError, Lane, Publisher, Topic};
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind};

const STARTS: Topic<Arc<Process>> = Topic::new("starts");
const EXITS: Topic<Pid> = Topic::new("exits");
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

const RULES: &[Rule] = &[
    ("shell", |process| ["sh", "bash", "dash", "zsh", "fish", "pwsh"].contains(&&*process.name)),
    ("network tool", |process| ["curl", "wget", "nc", "socat", "ssh"].contains(&&*process.name)),
    ("run from a temporary folder", |process| {
        process.program.as_ref().is_some_and(|path| path.starts_with(std::env::temp_dir()))
    }),
];

const SHORT_LIFE: Duration = Duration::from_secs(2);

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    let stop = stop_signal()?;

    let bus = Bus::builder()
        .lane(Lane::concurrent("detection").topic(&STARTS).topic(&EXITS))
        .lane(Lane::concurrent("output").topic(&ALERTS))
        .build()?;
    bus.consumer(&ALERTS, "shipper").batch(100, Duration::from_millis(250)).handle(ship)?;

    let detector = Detector { running: HashMap::new(), alerts: bus.publisher(&ALERTS)? };
    bus.component("detector", detector)
        .on(&STARTS, Detector::on_start)
        .on(&EXITS, Detector::on_exit)
        .on_finish(Detector::report_survivors)
        .start()?;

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

/// Its topics share one queue, so an exit never overtakes its start, and its state needs no lock.
struct Detector {
    running: HashMap<Pid, Arc<Process>>,
    alerts: Publisher<Alert>,
}

impl Detector {
    async fn on_start(&mut self, process: &Arc<Process>) -> Result<(), HandlerError> {
        self.running.insert(process.pid, Arc::clone(process));
        for (rule, matches) in RULES {
            if matches(process) {
                self.alert(rule, process).await?;
            }
        }
        Ok(())
    }

    async fn on_exit(&mut self, pid: &Pid) -> Result<(), HandlerError> {
        if let Some(process) = self.running.remove(pid)
            && process.started.is_some_and(|started| started.elapsed() < SHORT_LIFE)
        {
            self.alert("short-lived", &process).await?;
        }
        Ok(())
    }

    /// Runs during shutdown, which goes on until these alerts too have been shipped.
    async fn report_survivors(&mut self) -> Result<(), HandlerError> {
        for process in self.running.values() {
            if RULES.iter().any(|(_, matches)| matches(process)) {
                self.alert("still running", process).await?;
            }
        }
        Ok(())
    }

    async fn alert(&self, rule: &'static str, process: &Arc<Process>) -> Result<(), HandlerError> {
        Ok(self.alerts.publish(Alert { rule, process: Arc::clone(process) }).await?)
    }
}

/// Stands in for one call to a server. The alerts count as handled only once it has succeeded.
fn ship(alerts: &[Alert]) -> Result<(), HandlerError> {
    let mut out = BufWriter::new(stdout().lock());
    writeln!(out, "shipping a batch of {}", alerts.len())?;
    for Alert { rule, process } in alerts {
        // `Debug` keeps a name with control characters from steering the terminal.
        writeln!(out, "alert: {rule}: {:?} (pid {})", process.name, process.pid)?;
    }
    Ok(out.flush()?)
}

/// Publishes the difference between one look at the process table and the next.
fn scan(
    mut system: System,
    starts: &Publisher<Arc<Process>>,
    exits: &Publisher<Pid>,
) -> Result<(), HandlerError> {
    let details = ProcessRefreshKind::nothing().without_tasks().with_exe(UpdateKind::OnlyIfNotSet);
    let mut known = HashSet::new();
    let mut now = None;
    loop {
        system.refresh_processes_specifics(ProcessesToUpdate::All, true, details);
        for pid in known.extract_if(|&pid| system.process(pid).is_none()) {
            exits.publish_blocking(pid)?;
        }
        for (&pid, seen) in system.processes() {
            if known.insert(pid) {
                let name = seen.name().to_string_lossy().into_owned();
                let program = seen.exe().map(Into::into);
                starts.publish_blocking(Arc::new(Process { pid, name, program, started: now }))?;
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
