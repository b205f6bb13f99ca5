//! `demo`: the agent on a generated cluster, with a scanner that fails now and then.

mod cluster;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use lanebus::http::{self, Server};
use lanebus::{HandlerError, Lane, Topic};

use self::cluster::{GeneratedCluster, Pod};
use crate::agent::{self, Agent};
use crate::config::Config;
use crate::error::Result;
use crate::input::Place;
use crate::logging;

const PODS: Topic<Pod> = Topic::new("generated-pods");

const STEP: Duration = Duration::from_millis(250);
const PODS_PER_STEP: std::ops::Range<usize> = 4..16;
/// The scanner fails one scan in this many, beginning early enough for a short demo to show it.
const FAILURE_PERIOD: u64 = 200;
const FIRST_FAILURE: u64 = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The loopback address to serve on [default: 127.0.0.1:9464, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Where the CA and the certificates go [default: a temporary directory, removed at the end]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Stop after this long, such as 30s [default: at Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    log: logging::Options,
}

pub(crate) fn main(args: Args) -> Result<ExitCode> {
    if args.listen.is_some_and(|address| !address.ip().is_loopback()) {
        let why = "the demo asks for no token, so it serves only on loopback; use `run` elsewhere";
        return Err(format!("--listen: {why}").into());
    }
    logging::start(args.log);
    let mut config = Config::parse(include_str!("config.toml"), &Place::file(Path::new("demo")))?;
    let temporary;
    config.state_dir = match &args.state_dir {
        Some(dir) => dir.clone(),
        None => {
            temporary = tempfile::tempdir()?;
            temporary.path().into()
        }
    };
    tracing::info!(
        state_dir = ?config.state_dir,
        "this is a demo: its cluster is generated, and its scanner fails on purpose"
    );

    config.http.listen = args.listen;
    let lanes = [Lane::concurrent("generated-workloads").topic(&PODS)];
    agent::run(&config, lanes, serve, async |agent, server| {
        start_consumers(agent)?;
        generate(agent, &config, server, args.duration).await
    })
}

fn serve(agent: &Agent, config: &Config) -> Result<Server> {
    let address = config.http.listen;
    let mut wanted = address.unwrap_or(http::DEFAULT_ADDRESS);
    match agent.monitor(&config.http)?.serve_on(wanted) {
        Err(error) if address.is_none() && error.kind() == http::ErrorKind::Listen => {
            wanted.set_port(0);
            Ok(agent.monitor(&config.http)?.serve_on(wanted)?)
        }
        served => Ok(served?),
    }
}

fn start_consumers(agent: &Agent) -> Result<()> {
    let store = agent.store.clone();
    agent.bus.consumer(&PODS, "credential-lookup").handle(move |pod| {
        let found = store.lookup(&pod.workload, &pod.image);
        tracing::debug!(image = %pod.image, matches = found.len(), "looked up credentials");
        Ok(())
    })?;

    let mut scans = 0;
    let scanner = agent.bus.consumer(&PODS, "flaky-scanner").concurrency(4);
    scanner.handle_async(move |pod| {
        scans += 1;
        let fails = scans % FAILURE_PERIOD == FIRST_FAILURE;
        async move {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(5..80))).await;
            if fails {
                return Err(HandlerError::from(format!("failed on purpose to scan {}", pod.image)));
            }
            Ok(())
        }
    })?;
    Ok(())
}

/// Feeds the lanes for `duration`, or else until it is cancelled.
async fn generate(
    agent: &Agent,
    config: &Config,
    server: &Server,
    duration: Option<Duration>,
) -> Result<()> {
    let (updates, pods) = (agent.bus.publisher(&agent::OBJECTS)?, agent.bus.publisher(&PODS)?);
    let (mut cluster, mut listing) = GeneratedCluster::new(config.cluster.to_cluster());
    updates.publish_batch(&mut listing).await?;
    agent.loaded().await?;
    agent::announce(server)?;

    let started = tokio::time::Instant::now();
    while duration.is_none_or(|duration| started.elapsed() < duration) {
        updates.publish_batch(&mut cluster.change()).await?;
        for _ in 0..fastrand::usize(PODS_PER_STEP) {
            pods.publish(cluster.pod()?).await?;
        }
        tokio::time::sleep(STEP).await;
    }
    Ok(())
}
