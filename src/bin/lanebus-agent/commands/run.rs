//! `run`: the agent, on objects from files and from standard input.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use lanebus::http::{self, Server};
use lanebus::prometheus::{IntCounter, IntCounterVec, Opts};
use lanebus::{PublishError, Publisher};
use tokio::sync::oneshot;

use crate::agent::{self, Agent, Signals};
use crate::config::Config;
use crate::input::{self, Documents, Problem};
use crate::kubernetes::{Decoder, Update};
use crate::{Result, logging};

/// The YAML parser recurses, and its frames are large in a debug build.
const READER_STACK_BYTES: usize = 16 << 20;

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
    agent::block_on(async {
        let mut signals = Signals::catch(config.grace.0)?;
        let Some(agent) =
            signals.unless_told_to_stop(Agent::start(&config, [])).await.transpose()?
        else {
            return Ok(ExitCode::SUCCESS);
        };
        // It outlives the drain, so that `/healthz` and the metrics show that too.
        let server = serve(&agent, &config)?;
        let work = read_input(&agent, &config, &server);
        agent.run_until(work, signals, config.grace.0).await
    })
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

/// Publishes the objects in documents, and reports the bad ones.
#[derive(Clone)]
struct Feed {
    decoder: Decoder,
    updates: Publisher<Update>,
    accepted: IntCounter,
    ignored: IntCounter,
    skipped: IntCounter,
}

impl Feed {
    fn new(agent: &Agent, config: &Config) -> Result<Self> {
        let about = Opts::new("agent_objects_total", "Objects read from the input, by outcome.");
        let objects = IntCounterVec::new(about, &["outcome"])?;
        agent.registry.register(Box::new(objects.clone()))?;
        Ok(Self {
            decoder: Decoder::new(config.cluster.to_cluster()),
            updates: agent.bus.publisher(&agent::OBJECTS)?,
            accepted: objects.with_label_values(&["accepted"]),
            ignored: objects.with_label_values(&["ignored"]),
            skipped: objects.with_label_values(&["skipped"]),
        })
    }

    /// Reads on a thread, since a read cannot be cancelled. If this is, the thread is left behind,
    /// and ends when the bus refuses it.
    async fn read(
        &self,
        open: impl FnOnce() -> Result<Documents, Problem> + Send + 'static,
    ) -> Result<()> {
        let feed = self.clone();
        let (done, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("input".into());
        thread.stack_size(READER_STACK_BYTES).spawn(move || {
            let read = || Ok(feed.publish_all(open()?)?);
            let _ = done.send(read());
        })?;
        outcome.await?
    }

    fn publish_all(&self, documents: Documents) -> Result<(), PublishError<Update>> {
        let objects = documents.flat_map(|document| match document {
            Ok(document) => self.decoder.objects(&document),
            Err(problem) => vec![Err(problem)],
        });
        for object in objects {
            // The store's consumer reports the entries of a secret that were refused.
            match object.map(|object| object.update) {
                Ok(Some(update)) => {
                    self.updates.publish_blocking(update)?;
                    self.accepted.inc();
                }
                Ok(None) => self.ignored.inc(),
                Err(problem) => {
                    self.skipped.inc();
                    tracing::warn!(%problem, "skipped a bad object");
                }
            }
        }
        Ok(())
    }
}
