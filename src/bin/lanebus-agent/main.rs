//! A small sensor-style agent that joins every part of lanebus through its public API.
//!
//! Start with `agent/mod.rs`, which wires the bus. `docs/agent.md` is the manual.

#[cfg(not(unix))]
compile_error!("lanebus-agent needs Unix, for its signals and its certificate directories");

mod agent;
mod commands;
mod config;
mod error;
mod input;
mod kubernetes;
mod logging;
mod output;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::{credentials, demo, run, scope};

/// Keeps access scopes, pull secrets and certificates current on an event bus.
#[derive(Parser)]
#[command(
    name = "lanebus-agent",
    version,
    after_help = "Exit codes: 0 done, 1 an error, 2 bad arguments, 3 events were abandoned at shutdown."
)]
enum Command {
    /// Run on a generated, changing cluster, with no set-up
    Demo(demo::Args),
    /// Run on a Kubernetes cluster, or on objects from files or standard input
    Run(run::Args),
    /// Print the clusters and namespaces that a set of rules includes
    Scope(scope::Args),
    /// Print the pull secrets that a pod would try for an image
    Credentials(credentials::Args),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(args) => demo::main(args),
        Command::Run(args) => run::main(args),
        Command::Scope(args) => scope::main(args).map(|()| ExitCode::SUCCESS),
        Command::Credentials(args) => credentials::main(args).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        if logging::has_started() {
            tracing::error!(%error, "cannot go on");
        } else {
            output::tell(format_args!("error: {error}"));
        }
        ExitCode::FAILURE
    })
}
