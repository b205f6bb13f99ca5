//! `run`: the agent, on a cluster's watches or on objects from files and standard input.

mod feed;
mod pipe;

use std::future::pending;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use lanebus::http::{self, Server};

use self::feed::Feed;
use self::pipe::Pipe;
use crate::agent::{self, Agent};
use crate::config::{Config, DEFAULT_STALE_AFTER, Span};
use crate::error::Result;
use crate::{input, logging};

/// How long an API server that is down may delay the line on standard output.
const CERTIFICATE_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration, in TOML
    #[arg(long, value_name = "FILE", required_unless_present_all = ["kubernetes", "cluster"])]
    config: Option<PathBuf>,
    /// Watch the cluster, as a [kubernetes] table does. With --cluster it needs no --config
    #[arg(long)]
    kubernetes: bool,
    /// The cluster's name, in place of the configuration's
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    cluster: Option<String>,
    /// The address to serve on, in place of the configuration's; port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    log: logging::Options,
}

pub(crate) fn main(args: Args) -> Result<ExitCode> {
    let config = configuration(args)?;
    logging::start(config.log);
    if !config.input.stdin && !has_input_besides_stdin(&config) {
        tracing::warn!(
            "no objects will be read; add [kubernetes], or set `input.files` or `input.stdin`"
        );
    }
    let stdin = Pipe::default();
    agent::run(
        &config,
        [],
        |agent, config| serve(agent, config, &stdin),
        async |agent, server| work(agent, &config, server, &stdin).await,
    )
}

fn configuration(args: Args) -> Result<Config> {
    let mut config = match &args.config {
        Some(path) => Config::read(path)?,
        None => Config::of_cluster(String::new()),
    };
    if let Some(name) = args.cluster {
        config.cluster.rename(name);
    }
    if args.kubernetes {
        config.kubernetes.get_or_insert_default();
    }
    config.http.listen = args.listen.or(config.http.listen);
    config.log = args.log.or(config.log);
    Ok(config)
}

fn has_input_besides_stdin(config: &Config) -> bool {
    let is_importing = config.nats.as_ref().is_some_and(|nats| nats.import_inventory.is_some());
    is_importing || config.kubernetes.is_some() || !config.input.files.is_empty()
}

fn serve(agent: &Agent, config: &Config, stdin: &Pipe) -> Result<Server> {
    let mut monitor = agent.monitor(&config.http)?;
    if config.input.stdin {
        let limit = config.input.stale_after.map_or(DEFAULT_STALE_AFTER, |Span(limit)| limit);
        let stdin = stdin.clone();
        monitor = monitor.readiness("standard input", move || stdin.check(limit));
    }
    let address = config.http.listen.unwrap_or(http::DEFAULT_ADDRESS);
    monitor.serve_on(address).map_err(|error| match error.kind() {
        http::ErrorKind::TokenRequired => format!(
            "[http]: {address} is not loopback; set `token_file`, or `without_token = true`"
        )
        .into(),
        _ => format!("[http]: {error}").into(),
    })
}

/// Returns only if the agent should stop.
async fn work(agent: &Agent, config: &Config, server: &Server, stdin: &Pipe) -> Result<()> {
    let mut feed = Feed::new(agent, config)?;
    for path in config.input.files.clone() {
        feed = feed.read(move || input::open(&path), None).await?;
    }
    let waits_for_stdin = config.input.stdin && !has_input_besides_stdin(config);
    let lists_are_to_come = waits_for_stdin || config.kubernetes.is_some();
    if !lists_are_to_come {
        agent.loaded().await?;
    }

    let first_lists = async {
        if waits_for_stdin {
            stdin.first_list_read().await;
        }
        if lists_are_to_come {
            agent.loaded().await?;
        }
        tracing::info!("the first lists have taken effect");
        Ok(())
    };
    let reading = async {
        tokio::time::timeout(CERTIFICATE_PATIENCE, agent.certificates_issued())
            .await
            .unwrap_or(Ok(()))?;
        agent::announce(server)?;
        read_to_end(feed, config, stdin).await
    };
    tokio::select! {
        biased;
        Err(error) = agent.certificates_issued() => Err(error),
        Err(error) = first_lists => Err(error),
        ended = reading => ended,
    }
}

async fn read_to_end(feed: Feed, config: &Config, stdin: &Pipe) -> Result<()> {
    if config.input.stdin {
        feed.read(input::stream, Some(stdin.clone())).await?;
        stdin.end();
        if !config.input.exit_at_end {
            tracing::warn!("standard input has ended; serving what it last said");
        }
    }
    // Watches have no end.
    let has_ended = config.input.stdin || config.kubernetes.is_none();
    if config.input.exit_at_end && has_ended { Ok(()) } else { pending().await }
}
