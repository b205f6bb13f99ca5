//! `scope`: what a set of rules includes, as the endpoint would answer or as a tree.

mod inventory;
mod rules;
mod tree;

use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use lanebus::scope::{Detail, ParseDetailError, Scope};

use crate::error::Result;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Clusters and namespaces, or `kubectl get namespaces -o json`; `-` is standard input
    #[arg(long, value_name = "FILE")]
    inventory: PathBuf,
    /// A request body or a StackRox access scope, in JSON or YAML; `-` is standard input
    #[arg(long, value_name = "FILE")]
    rules: PathBuf,
    /// The name of the cluster that kubectl's namespaces are in; required with those
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    cluster: Option<String>,
    /// MINIMAL (what is included, by ID), STANDARD (everything) or HIGH (labels too)
    #[arg(long, default_value_t, value_parser = detail)]
    detail: Detail,
    /// Print a tree with the rule behind each inclusion, in place of JSON
    #[arg(long)]
    explain: bool,
}

fn detail(text: &str) -> Result<Detail, ParseDetailError> {
    text.to_ascii_uppercase().parse()
}

pub(crate) fn main(args: Args) -> Result<()> {
    if args.inventory == Path::new("-") && args.rules == args.inventory {
        return Err("only one of --inventory and --rules can be standard input".into());
    }
    let rules = rules::read(&args.rules)?;
    let inventory = inventory::read(&args.inventory, args.cluster.as_deref())?;
    let scope = Scope::compute(&rules, &inventory);
    output::print(|out| {
        if args.explain {
            return tree::write(out, &scope, args.detail);
        }
        output::write_json(out, &serde_json::to_string(&scope.report(args.detail))?)
    })
}
