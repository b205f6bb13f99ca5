//! The agent as a process: its start, its drain and its exit code.

use std::process::ExitCode;
use std::time::Duration;

use lanebus::Lane;
use lanebus::http::Server;
use tokio::runtime::Runtime;

use super::Agent;
use super::signals::{self, Signals};
use crate::config::Config;
use crate::error::Result;
use crate::output;

const ABANDONED: u8 = 3;

/// How long past its grace the agent may take to exit.
const OVERTIME: Duration = Duration::from_secs(10);

/// Starts the agent, does `work` until that ends or a signal comes, and drains.
///
/// Lanes are declared once, so a caller with topics of its own brings them as `more_lanes`.
pub(crate) fn run(
    config: &Config,
    more_lanes: impl IntoIterator<Item = Lane>,
    serve: impl FnOnce(&Agent, &Config) -> Result<Server>,
    work: impl AsyncFnOnce(&Agent, &Server) -> Result<()>,
) -> Result<ExitCode> {
    let grace = config.grace.0;
    let runtime = Runtime::new()?;
    let outcome = runtime.block_on(async {
        let mut signals = Signals::catch()?;
        signals::exit_if_stuck_after(grace.saturating_add(OVERTIME), ABANDONED)?;
        let starting = Agent::start(config, more_lanes);
        let Some(agent) = signals.unless_told_to_stop(starting).await.transpose()? else {
            return Ok(ExitCode::SUCCESS);
        };
        // It outlives the drain, so that `/healthz` and the metrics show that too.
        let server = serve(&agent, config)?;
        let worked = signals.unless_told_to_stop(work(&agent, &server)).await;

        let is_whole = match signals.unless_told_to_stop(agent.shutdown(grace)).await {
            Some(is_whole) => is_whole,
            // A signal during the drain ends the grace.
            None => agent.shutdown(Duration::ZERO).await,
        };
        worked.transpose()?;
        Ok(ExitCode::from(if is_whole { 0 } else { ABANDONED }))
    });
    // Dropping it would wait, past the grace, for any blocking call that is stuck.
    runtime.shutdown_background();
    outcome
}

/// The one line on standard output, which tells a script that the agent is ready.
pub(crate) fn announce(server: &Server) -> Result<()> {
    output::print(|out| writeln!(out, "status page: http://{}/", server.local_addr()))
}
