//! `docs/monitoring/README.md` has every metric and every alert.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::rig::{in_repository, read};

pub(super) const PAGE: &str = "docs/monitoring/README.md";

/// How the name of each of the crate's metrics begins.
const PREFIXES: [&str; 6] =
    ["pubsub_", "kubernetes_", "certs_", "scope_", "pull_secrets_", "nats_"];

/// The cells of each table row that begins with a name in backticks.
pub(super) fn rows(page: &str) -> impl Iterator<Item = Vec<&str>> {
    let rows = page.lines().filter_map(|line| line.strip_prefix("| `"));
    rows.map(|row| row.split('|').map(|cell| cell.trim().trim_matches('`')).collect())
}

/// The metrics that the source names, whichever features are on and whatever they need to run.
pub(super) fn metrics_in_source() -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for module in fs::read_dir(in_repository("src")).unwrap() {
        let module = module.unwrap().path();
        let source = metrics_source_under(&module);
        let found: Vec<_> = source.split('"').filter(|text| is_metric_name(text)).collect();
        // The ticker's are in `metrics`, and a program only registers those of others.
        let must_have_some = source.contains("fn register_metrics")
            && !module.ends_with("ticker")
            && !module.ends_with("bin");
        assert!(!must_have_some || !found.is_empty(), "add the prefix of {module:?} to PREFIXES");
        names.extend(found.into_iter().map(str::to_owned));
    }
    names
}

fn metrics_source_under(path: &Path) -> String {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        entries.map(|entry| metrics_source_under(&entry.unwrap().path())).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let source = fs::read_to_string(path).unwrap();
        // Elsewhere, a string of that shape is a field's name or the like.
        let is_about_metrics = source.contains("prometheus") || source.contains("Metric");
        if is_about_metrics { source } else { String::new() }
    } else {
        String::new()
    }
}

fn is_metric_name(text: &str) -> bool {
    PREFIXES.iter().any(|prefix| text.strip_prefix(prefix).is_some_and(|rest| !rest.is_empty()))
        && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
}

#[test]
fn every_metric_of_every_feature_is_on_the_page() {
    let page = read(PAGE);
    let listed: BTreeSet<_> = rows(&page).map(|cells| cells[0].to_owned()).collect();
    let defined = metrics_in_source();
    assert!(defined.contains("pubsub_consumers_current"), "the search found {defined:?}");
    let missing: Vec<_> = defined.difference(&listed).collect();
    assert!(missing.is_empty(), "{PAGE} lacks {missing:?}");
}

#[test]
fn every_alert_has_advice_and_a_test() {
    let (page, rules) = (read(PAGE), read("docs/monitoring/alerts.yml"));
    let alerts: Vec<_> =
        rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    let advised: Vec<_> =
        rows(&page).map(|cells| cells[0]).filter(|name| name.starts_with("Lanebus")).collect();
    assert!(!alerts.is_empty());
    assert_eq!(advised, alerts);

    let tests = read("docs/monitoring/alerts.test.yml");
    for alert in alerts {
        assert!(tests.contains(&format!("- alertname: {alert}")), "{alert} is not tested");
    }
}
