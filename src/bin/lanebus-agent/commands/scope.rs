//! `scope`: what a set of rules includes, as the endpoint would answer or as a tree.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use lanebus::scope::{
    Cluster, Detail, Inclusion, Inventory, ParseDetailError, Rules, RulesDocument, Scope, State,
};
use serde::Deserialize;
use serde_json::Value;

use crate::input::{self, Document, Place, Problem};
use crate::kubernetes::{Decoder, Namespaces, Update};
use crate::{Result, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Clusters and namespaces, or `kubectl get namespaces -o json`; `-` is standard input
    #[arg(long, value_name = "FILE")]
    inventory: PathBuf,
    /// A request body or a StackRox access scope, in JSON or YAML; `-` is standard input
    #[arg(long, value_name = "FILE")]
    rules: PathBuf,
    /// The name of the cluster that kubectl's namespaces are in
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
    let rules = read_rules(&args.rules)?;
    let inventory = read_inventory(&args.inventory, args.cluster.as_deref())?;
    let scope = Scope::compute(&rules, &inventory);
    output::print(|out| {
        if args.explain {
            return write_tree(out, &scope, args.detail);
        }
        output::write_json(out, &serde_json::to_string(&scope.report(args.detail))?)
    })
}

fn read_rules(path: &Path) -> Result<Rules, Problem> {
    let mut sets = Vec::new();
    for document in input::open(path)? {
        let Document { place, value } = document?;
        let (list, items) = match (&value, &value["items"]) {
            (Value::Array(items), _) => (place, items),
            (_, Value::Array(items)) => (place.field("items"), items),
            _ => {
                sets.push((place, value));
                continue;
            }
        };
        let items = items.iter().cloned().enumerate();
        sets.extend(items.map(|(index, item)| (list.item(index), item)));
    }
    let (place, value) = match &sets[..] {
        [only] => only,
        [] => return Err(Place::file(path).problem("holds no rules")),
        // Joining them would give more access than any one of them does.
        [_, (second, _), ..] => {
            return Err(second.problem("is a second set of rules; give one at a time"));
        }
    };
    let document = RulesDocument::deserialize(value).map_err(|error| place.problem(error))?;
    for field in document.unknown_fields() {
        output::warn(place.problem(format_args!("the unknown field `{field}` is ignored")));
    }
    document.into_rules().map_err(|error| place.problem(error))
}

fn read_inventory(path: &Path, cluster_name: Option<&str>) -> Result<Inventory, Problem> {
    let mut inventory = Inventory::new();
    let mut objects = None;
    for document in input::open(path)? {
        let document = document?;
        let has = |field| document.value.get(field).is_some();
        if !(document.value.is_array() || has("kind") || has("object")) {
            merge(&mut inventory, &document)?;
            continue;
        }
        let name = cluster_name.ok_or_else(|| {
            let cause = "Kubernetes objects do not name their cluster; give --cluster NAME";
            document.place.problem(cause)
        })?;
        (objects.get_or_insert_with(|| ClusterObjects::new(name, &mut inventory)))
            .apply(&document, &mut inventory)?;
    }
    let file = Place::file(path);
    match objects {
        Some(objects) if objects.has_others && !objects.has_namespaces => {
            return Err(file.problem("holds Kubernetes objects, but no namespaces"));
        }
        None if cluster_name.is_some() => {
            output::warn(file.problem("names its own clusters, so --cluster is ignored"));
        }
        _ => {}
    }
    Ok(inventory)
}

/// Adds a document in the inventory's own format.
fn merge(inventory: &mut Inventory, document: &Document) -> Result<(), Problem> {
    let part: Inventory = serde_path_to_error::deserialize(&document.value).map_err(|error| {
        let place = match error.path().iter().next() {
            Some(_) => (document.place).field(&error.path().to_string().escape_debug().to_string()),
            None => document.place.clone(),
        };
        place.problem(error.inner())
    })?;
    for cluster in part.clusters() {
        inventory.upsert_cluster(cluster.clone());
    }
    for namespace in part.namespaces() {
        inventory.upsert_namespace(namespace.clone());
    }
    Ok(())
}

/// The Kubernetes objects among an inventory's documents.
struct ClusterObjects {
    decoder: Decoder,
    namespaces: Namespaces,
    has_namespaces: bool,
    has_others: bool,
}

impl ClusterObjects {
    fn new(name: &str, inventory: &mut Inventory) -> Self {
        // An earlier document may have given the cluster its ID and labels.
        let known = inventory.clusters().find(|cluster| cluster.name() == name);
        let cluster = known.cloned().unwrap_or_else(|| Cluster::new(name, name));
        inventory.upsert_cluster(cluster.clone());
        Self {
            namespaces: Namespaces::new(cluster.clone()),
            decoder: Decoder::new(cluster),
            has_namespaces: false,
            has_others: false,
        }
    }

    fn apply(&mut self, document: &Document, inventory: &mut Inventory) -> Result<(), Problem> {
        for object in self.decoder.objects(document) {
            let Some(Update::Namespace(update)) = object?.update else {
                self.has_others = true;
                continue;
            };
            self.has_namespaces = true;
            for event in self.namespaces.apply(&update) {
                inventory.apply(event);
            }
        }
        Ok(())
    }
}

/// In order of name, which suits a reader better than the endpoint's order of ID.
fn write_tree(out: &mut dyn Write, scope: &Scope, detail: Detail) -> io::Result<()> {
    let is_shown = |state| detail != Detail::Minimal || state != State::Excluded;
    let labels = |labels| match detail {
        Detail::High => format!("  {labels:?}"),
        _ => String::new(),
    };
    let mut clusters = Vec::from_iter(scope.clusters().filter(|each| is_shown(each.state())));
    clusters.sort_by_key(|cluster| cluster.name());
    if clusters.is_empty() {
        writeln!(out, "nothing is included")?;
    }
    for cluster in clusters {
        let known = cluster.cluster().map(|known| labels(known.labels()));
        writeln!(
            out,
            "{}  {}{}{}",
            title(cluster.name(), cluster.id()),
            cluster.state(),
            known.as_deref().unwrap_or("  (not in the inventory)"),
            reason(cluster.included_by()),
        )?;

        let mut namespaces =
            Vec::from_iter(cluster.namespaces().filter(|each| is_shown(each.state())));
        namespaces.sort_by_key(|namespace| namespace.name());
        for (index, namespace) in namespaces.iter().enumerate() {
            let is_last = index + 1 == namespaces.len();
            writeln!(
                out,
                "{} {}  {}{}{}",
                if is_last { "└──" } else { "├──" },
                title(namespace.name(), namespace.id()),
                namespace.state(),
                labels(namespace.namespace().labels()),
                match cluster.state() {
                    State::Included => "  with its cluster".into(),
                    _ => reason(namespace.included_by()),
                },
            )?;
        }
    }
    Ok(())
}

/// Escaped, so that a name cannot forge a line or steer the terminal.
fn title(name: &str, id: &str) -> String {
    if name == id {
        name.escape_debug().to_string()
    } else {
        format!("{} ({})", name.escape_debug(), id.escape_debug())
    }
}

fn reason(rule: Option<Inclusion<'_>>) -> String {
    rule.map(|rule| format!("  by {rule}")).unwrap_or_default()
}
