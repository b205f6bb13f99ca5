//! The log, on standard error.

use clap::ValueEnum;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Both the flags and the `[log]` table.
#[derive(Clone, Copy, Default, clap::Args, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(crate) struct Options {
    /// The form of the log on standard error [default: text]
    #[arg(long = "log-format", value_name = "FORMAT")]
    format: Option<Format>,
    /// The lowest level that is logged [default: info]
    #[arg(long = "log-level", value_name = "LEVEL")]
    level: Option<Level>,
}

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

impl Options {
    pub(crate) fn or(self, fallback: Self) -> Self {
        Self { format: self.format.or(fallback.format), level: self.level.or(fallback.level) }
    }
}

pub(crate) fn start(options: Options) {
    let level = match options.level.unwrap_or(Level::Info) {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    // Other crates make no promise to keep secrets out of their debugging output.
    let filter = Targets::new()
        .with_target("lanebus", level)
        // It would repeat each failure that the watches and the stores report.
        .with_target("kube_client", LevelFilter::OFF)
        .with_default(level.min(LevelFilter::WARN));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        // It would report a closed pipe with `eprintln!`, which panics.
        .log_internal_errors(false);
    let lines = match options.format.unwrap_or(Format::Text) {
        Format::Text => lines.with_target(false).boxed(),
        Format::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let subscriber = tracing_subscriber::registry().with(lines).with(filter);
    subscriber.init();
}

pub(crate) fn has_started() -> bool {
    tracing::enabled!(tracing::Level::ERROR)
}
