//! A scope as a tree, with the rule behind each inclusion.

use std::io::{self, Write};

use lanebus::scope::{Detail, Inclusion, Scope, State};

/// In order of name, which suits a reader better than the endpoint's order of ID.
pub(super) fn write(out: &mut dyn Write, scope: &Scope, detail: Detail) -> io::Result<()> {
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
