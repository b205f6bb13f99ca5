//! `run`: the agent, on objects from files and from standard input.

mod feed;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use lanebus::http::{self, Server};

use self::feed::Feed;
use crate::agent::{self, Agent};
use crate::config::Config;
use crate::{Result, input, logging};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration, in TOML
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The address to serve on, in place of the configuration's; port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    log: logging::Options,
}

pub(crate) fn main(args: Args) -> Result<ExitCode> {
    let mut config = Config::read(&args.config)?;
    config.http.listen = args.listen.or(config.http.listen);
    logging::start(args.log.or(config.log));
    let is_importing = config.nats.as_ref().is_some_and(|nats| nats.import_inventory.is_some());
    if config.input.files.is_empty() && !config.input.stdin && !is_importing {
        tracing::warn!("no objects will be read; set `input.files` or `input.stdin`");
    }
    agent::run(&config, [], serve, async |agent, server| read_input(agent, &config, server).await)
}

fn serve(agent: &Agent, config: &Config) -> Result<Server> {
    let address = config.http.listen.unwrap_or(http::DEFAULT_ADDRESS);
    let served = agent.monitor(&config.http)?.serve_on(address);
    served.map_err(|error| match error.kind() {
        http::ErrorKind::TokenRequired => format!(
            "[http]: {address} is not loopback; set `token_file`, or `without_token = true`"
        )
        .into(),
        _ => format!("[http]: {error}").into(),
    })
}

/// Returns only if the agent should stop.
async fn read_input(agent: &Agent, config: &Config, server: &Server) -> Result<()> {
    let feed = Feed::new(agent, config)?;
    for path in config.input.files.clone() {
        feed.read(move || input::open(&path)).await?;
    }
    agent.loaded().await?;
    agent::announce(server)?;

    if config.input.stdin {
        feed.read(input::stream).await?;
        if !config.input.exit_at_end {
            tracing::warn!("standard input has ended; serving what it last said");
        }
    }
    if !config.input.exit_at_end {
        std::future::pending::<()>().await;
    }
    Ok(())
}
