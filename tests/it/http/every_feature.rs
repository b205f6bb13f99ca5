//! The docs page, the alerts and the dashboard, against a process that runs every part.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;

use lanebus::certs::{self, Issuer, Refresher, SigningReply, SigningRequest};
use lanebus::http::Monitor;
use lanebus::kubernetes::Watcher;
use lanebus::link::Link;
use lanebus::nats::async_nats::ConnectOptions;
use lanebus::nats::{Bridge, Export, Import};
use lanebus::prometheus::Registry;
use lanebus::pull_secrets::Store;
use lanebus::scope::{self, Cluster, Rules, ScopeKeeper};
use lanebus::{Backoff, Bus, HandlerError, Lane, Topic};
use serde_json::Value;
use tokio::runtime::Runtime;

use super::documented::{PAGE, metrics_in_source, rows};
use super::prometheus::Prometheus;
use super::rig::*;
use crate::kubernetes::silent_client;

const UNHEARD: Topic<u32> = Topic::new("unheard");
const BRIDGED: Topic<u32> = Topic::new("bridged");
const FULL: Topic<u32> = Topic::new("full");
const WEIGHED: Topic<u32> = Topic::new("weighed");

struct Agent {
    bus: Bus,
    registry: Registry,
    watcher: Watcher,
    _parts: (Refresher, Store, TcpListener),
    _runtime: Runtime,
}

async fn fail(_: &mut ()) -> Result<(), HandlerError> {
    Err("on purpose".into())
}

impl Agent {
    fn start(namespace: &str) -> Self {
        let runtime = Runtime::new().unwrap();
        let context = runtime.enter();
        let bus = Bus::builder()
            .metrics_namespace(namespace)
            .lane(Lane::concurrent("main").topic(&JOBS).topic(&UNHEARD).topic(&BRIDGED))
            .lane(Lane::concurrent("hand-off").capacity(0).topic(&FULL))
            .lane(Lane::concurrent("bytes").max_weight(100).topic(WEIGHED.weigh_by(|_| 1)))
            .lane(certs::lane(["server"]))
            .lane(scope::lane())
            .build()
            .unwrap();
        let failing =
            bus.consumer(&JOBS, "failing").retry(2, Backoff::exponential(Duration::from_micros(1)));
        failing.handle(|_| Err("on purpose".into())).unwrap();
        bus.consumer(&WEIGHED, "paused").handle(|_| Ok(())).unwrap().pause();
        let component = bus.component("sweeper", ()).on(&WEIGHED, ignore);
        component.every(Duration::from_millis(100), fail).start().unwrap();

        let registry = Registry::new();
        let refresher = Refresher::builder("server", ["agent.internal"]).start(&bus).unwrap();
        refresher.register_metrics(&registry).unwrap();
        let rules = Rules::builder().cluster_name("fjord").build().unwrap();
        let keeper = ScopeKeeper::builder().scope("north", rules).start(&bus).unwrap();
        keeper.register_metrics(&registry).unwrap();
        let store = Store::new();
        store.register_metrics(&registry).unwrap();
        let link = Link::<(), ()>::builder("central").build(|_, ()| async { Ok(()) }).unwrap();
        link.register_metrics(&registry).unwrap();
        let watcher =
            Watcher::builder(&bus).namespaces(silent_client(), Cluster::new("c1", "fjord"));
        let watcher = watcher.start().unwrap();
        watcher.register_metrics(&registry).unwrap();
        eventually("each part has started", || {
            refresher.next_renewal().is_some() && keeper.scopes().get("north").is_some()
        });
        drop(context);

        // A bridge has all its series without a connection.
        let silent_server = TcpListener::bind(any_port()).unwrap();
        let bridge = runtime.block_on(async {
            let client = ConnectOptions::new().retry_on_initial_connect();
            let client = client.connect(silent_server.local_addr().unwrap().to_string());
            let bridge = Bridge::builder(&bus, client.await.unwrap())
                .export(Export::new(&BRIDGED, "out"))
                .import(Import::new(&BRIDGED, "in"));
            tokio::time::timeout(PATIENCE, bridge.start()).await.unwrap().unwrap()
        });
        bridge.register_metrics(&registry).unwrap();
        Self {
            bus,
            registry,
            watcher,
            _parts: (refresher, store, silent_server),
            _runtime: runtime,
        }
    }

    /// For the panels that show only what is going wrong.
    fn misbehave(&self) {
        for topic in [&JOBS, &UNHEARD] {
            self.bus.publisher(topic).unwrap().publish_blocking(0).unwrap();
        }
        self.bus.flush_blocking().unwrap();
        let _unread = self.bus.consumer(&FULL, "unread").stream().unwrap();
        self.bus.publisher(&FULL).unwrap().try_publish(0).unwrap_err();
    }
}

#[test]
fn the_page_gives_each_metric_its_real_type_and_labels() {
    let agent = Agent::start("");
    agent.bus.register_metrics(&agent.registry).unwrap();
    let scraped: BTreeMap<_, _> = (agent.registry.gather().iter())
        .map(|family| {
            let kind = format!("{:?}", family.get_field_type()).to_lowercase();
            let labels = family.get_metric()[0].get_label().iter();
            let labels: BTreeSet<_> = labels.map(|label| label.name().to_owned()).collect();
            (family.name().to_owned(), (kind, labels))
        })
        .collect();

    let page = read(PAGE);
    let listed: BTreeMap<_, _> = rows(&page)
        .filter(|cells| ["counter", "gauge", "histogram"].contains(&cells[1]))
        .map(|cells| {
            let labels = cells[2].split("`, `").filter(|label| !label.is_empty());
            (cells[0].to_owned(), (cells[1].to_owned(), labels.map(str::to_owned).collect()))
        })
        .collect();
    assert_eq!(listed, scraped);

    let in_source = metrics_in_source();
    let missed: Vec<_> = scraped.keys().filter(|&name| !in_source.contains(name)).collect();
    assert!(missed.is_empty(), "the search of the source misses {missed:?}");
}

#[tokio::test(start_paused = true)]
async fn by_default_a_silent_issuer_is_given_up_on_before_healthz_would_fail() {
    struct Silent;
    impl Issuer for Silent {
        async fn issue(&self, _: SigningRequest) -> Result<SigningReply, certs::Error> {
            std::future::pending().await
        }
    }

    let bus = Bus::builder().lane(certs::lane(["server"])).build().unwrap();
    let snapshot = get(&serve(Monitor::new(&bus)), "/snapshot.json").json();
    let call_limit = Duration::from_secs_f64(snapshot["call_limit_seconds"].as_f64().unwrap());
    let refresher = Refresher::builder("server", ["agent.internal"]).issuer(Silent);
    let _refresher = refresher.start(&bus).unwrap();
    tokio::time::sleep(call_limit - Duration::from_secs(1)).await;
    assert_eq!(bus.snapshot().tickers[0].consecutive_failures, 1);
}

#[test]
#[ignore = "needs prometheus"]
fn every_query_refers_to_series_that_exist() {
    check_queries("", &read("docs/monitoring/alerts.yml"));
}

#[test]
#[ignore = "needs prometheus"]
fn every_query_works_with_a_namespace_as_the_page_describes() {
    let page = read(PAGE);
    let script = page.split("sed -E '").nth(1).unwrap().split('\'').next().unwrap();
    let mut sed = Command::new("sed");
    sed.args(["-E", script]).arg(in_repository("docs/monitoring/alerts.yml"));
    check_queries("rox_sensor", &String::from_utf8(sed.output().unwrap().stdout).unwrap());
}

fn check_queries(namespace: &str, rules: &str) {
    let agent = Agent::start(namespace);
    let monitor = Monitor::new(&agent.bus).registry(&agent.registry).watcher(&agent.watcher);
    let server = serve(monitor.readiness("policies", || Err("none yet")).token(TOKEN));
    let prometheus = Prometheus::start(&server, rules);
    agent.misbehave();
    prometheus.await_scrape();

    if namespace.is_empty() {
        let page = read(PAGE);
        let example = page.split("```promql").nth(1).unwrap().split("```").next().unwrap();
        assert!(!prometheus.query(example).is_empty(), "{example}");
    }

    let groups = prometheus.api("rules", &[]);
    let alerts: Vec<_> =
        items(&groups["groups"]).flat_map(|group| items(&group["rules"])).collect();
    assert_eq!(alerts.len(), rules.matches("- alert:").count());
    for alert in alerts {
        let summary = text(&alert["annotations"]["summary"]);
        let labels = summary.split("$labels.").skip(1).map(identifier);
        check_selectors(&prometheus, text(&alert["query"]), labels);
        assert_ne!(alert["health"], "err", "{alert}");
    }

    let prefix = if namespace.is_empty() { String::new() } else { format!("{namespace}_") };
    let dashboard = ["$job", "$instance", "$lane"]
        .into_iter()
        .fold(read("docs/monitoring/dashboard.json"), |json, variable| json.replace(variable, ".*"))
        .replace("${prefix}", &prefix)
        .replace("$__rate_interval", "5m")
        .replace("$__range", "1h");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = items(&dashboard["panels"]).filter(|panel| panel["type"] != "row");
    let targets: Vec<_> = panels.flat_map(|panel| items(&panel["targets"])).collect();
    assert!(!targets.is_empty());
    for target in targets {
        let query = text(&target["expr"]);
        check_selectors(&prometheus, query, []);
        let shown = prometheus.query(query);
        assert!(!shown.is_empty(), "{query} shows nothing");
        let legend = target["legendFormat"].as_str().unwrap_or_default();
        for label in legend.split("{{").skip(1).map(identifier) {
            assert!(has_label(&shown, label), "{query} has no label {label}");
        }
    }
    for variable in items(&dashboard["templating"]["list"]).filter(|each| each["type"] == "query") {
        let arguments = text(&variable["query"]).strip_prefix("label_values(").unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        check_selectors(&prometheus, selector, [identifier(label)]);
    }
}

/// Each selector in `query` matches a series, and each of `labels` is on one of those series.
fn check_selectors<'a>(
    prometheus: &Prometheus,
    query: &str,
    labels: impl IntoIterator<Item = &'a str>,
) {
    let mut matched = Vec::new();
    for selector in selectors(query) {
        let series = prometheus.query(&selector);
        assert!(!series.is_empty(), "nothing matches {selector}, in {query}");
        matched.extend(series);
    }
    assert!(!matched.is_empty(), "no selector was found in {query}");
    for label in labels {
        assert!(has_label(&matched, label), "{query} has no label {label}");
    }
}

/// The selectors of a query. One with `label=~"a|b"` gives two, so that a misspelt value shows.
fn selectors(query: &str) -> Vec<String> {
    let after = |text: &str, end| text.find(end).unwrap() + 1;
    let mut found = Vec::new();
    let mut rest = query;
    while let Some(start) = rest.find(|c: char| c.is_ascii_alphabetic() || "{[\"".contains(c)) {
        rest = &rest[start..];
        let word = identifier(rest);
        let next = rest[word.len()..].trim_start();
        let length = match word {
            "" if rest.starts_with('[') => after(rest, ']'),
            "" if rest.starts_with('"') => 1 + after(&rest[1..], '"'),
            "and" | "or" | "unless" => word.len(),
            "by" | "without" | "on" | "ignoring" => after(rest, ')'),
            _ if next.starts_with('(') || ["by", "without"].contains(&identifier(next)) => {
                word.len()
            }
            _ => {
                let length = if next.starts_with('{') { after(rest, '}') } else { word.len() };
                found.extend(alternatives(&rest[..length]));
                length
            }
        };
        rest = &rest[length..];
    }
    found
}

fn alternatives(selector: &str) -> Vec<String> {
    match selector.split('"').find(|value| value.contains('|')) {
        Some(choice) => (choice.split('|'))
            .flat_map(|value| alternatives(&selector.replacen(choice, value, 1)))
            .collect(),
        None => vec![selector.to_owned()],
    }
}

#[test]
fn selectors_are_found_among_functions_groupings_and_ranges() {
    let query = r#"sum by (le) (rate(a{x=~"p|q"}[5m])) / on (x) (b_2 > 0.5) - time() + {y="z"}"#;
    assert_eq!(selectors(query), [r#"a{x=~"p"}"#, r#"a{x=~"q"}"#, "b_2", r#"{y="z"}"#]);
    assert_eq!(selectors(r#"a or label_replace(b, "c", "d", "", "")"#), ["a", "b"]);
}

/// The one that `text` begins with.
fn identifier(text: &str) -> &str {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next().unwrap()
}

fn has_label(series: &[Value], label: &str) -> bool {
    series.iter().any(|series| series["metric"][label].is_string())
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().unwrap().iter()
}

fn text(string: &Value) -> &str {
    string.as_str().unwrap()
}
