//! A real Prometheus, scraping a loaded bus.

use std::process::Command;
use std::thread;
use std::time::{Duration, SystemTime};

use lanebus::http::{Monitor, Server};
use lanebus::{Backoff, Bus, Lane, Overflow, Topic};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::rig::*;

pub(super) struct Prometheus {
    program: Program,
    _directory: TempDir,
}

impl Prometheus {
    /// Loads `rules`, and scrapes `server` with the token.
    pub(super) fn start(server: &Server, rules: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        // JSON is YAML.
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": ["alerts.yml"],
            "scrape_configs": [{
                "job_name": "lanebus",
                "authorization": {"credentials": TOKEN},
                "static_configs": [{"targets": [server.local_addr().to_string()]}],
            }],
        });
        std::fs::write(directory.path().join("config.yml"), config.to_string()).unwrap();
        std::fs::write(directory.path().join("alerts.yml"), rules).unwrap();
        let mut command = Command::new("prometheus");
        command.current_dir(&directory).args([
            "--config.file=config.yml",
            "--storage.tsdb.path=data",
            "--web.listen-address=127.0.0.1:0",
        ]);
        let program = Program::start(command, "msg=\"Listening on\" address=127.0.0.1:");
        let ready = format!("{}/-/ready", program.url);
        eventually("Prometheus is ready", || client().get(&ready).call().unwrap().status() == 200);
        let prometheus = Self { program, _directory: directory };
        prometheus.await_scrape();
        prometheus
    }

    pub(super) fn api(&self, path: &str, parameters: &[(&str, &str)]) -> Value {
        let request = client().get(format!("{}/api/v1/{path}", self.program.url));
        let mut response = request.query_pairs(parameters.iter().copied()).call().unwrap();
        let text = response.body_mut().read_to_string().unwrap();
        assert_eq!(response.status(), 200, "{parameters:?}: {text}");
        serde_json::from_str::<Value>(&text).unwrap()["data"].take()
    }

    pub(super) fn query(&self, query: &str) -> Vec<Value> {
        serde_json::from_value(self.api("query", &[("query", query)])["result"].take()).unwrap()
    }

    #[track_caller]
    fn value(&self, query: &str) -> f64 {
        let series = self.query(query);
        assert_eq!(series.len(), 1, "{query}: {series:?}");
        series[0]["value"][1].as_str().unwrap().parse().unwrap()
    }

    /// Waits for a successful scrape that began after this call.
    pub(super) fn await_scrape(&self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        let fresh = format!("up == 1 and timestamp(up) > {now}");
        eventually("Prometheus has scraped", || !self.query(&fresh).is_empty());
    }
}

#[test]
#[ignore = "needs promtool"]
fn the_alerts_pass_their_tests() {
    let mut promtool = Command::new("promtool");
    promtool.args(["test", "rules"]).arg(in_repository("docs/monitoring/alerts.test.yml"));
    let output = promtool.output().expect("promtool is on the PATH");
    let printed = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&printed));
}

#[test]
#[ignore = "needs prometheus"]
fn the_books_balance_by_promql() {
    const EVENTS: u32 = 20_000;
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let [ordered, fanned, latest, unheard] =
        ["ordered", ODD_NAME, "latest", "unheard"].map(Topic::<u32>::new);
    let bus = Bus::builder()
        .runtime(runtime.handle().clone())
        .lane(Lane::blocking("one").capacity(usize::MAX).topic(&ordered).topic(&unheard))
        .lane(
            Lane::concurrent("many")
                .capacity(64)
                .topic(&fanned)
                .topic(latest.coalesce_by(|event| event % 4)),
        )
        .build()
        .unwrap();
    let gate = Gate::new();
    let fallible = |&event: &u32| match event {
        7 => panic!("on purpose"),
        _ if event % 1000 == 0 => Err("on purpose".into()),
        _ => Ok(()),
    };
    let hanging = |event| async move {
        if event == 9 {
            std::future::pending::<()>().await;
        }
        Ok(())
    };
    let backoff = Backoff::exponential(Duration::from_micros(1));
    let consumers = [
        bus.consumer(&ordered, "fallible").retry(2, backoff).handle(fallible),
        bus.consumer(&ordered, "even").filter(|event| event % 2 == 0).handle(|_| Ok(())),
        bus.consumer(&fanned, ODD_NAME).timeout(Duration::from_millis(50)).handle_async(hanging),
        bus.consumer(&fanned, "lossy").overflow(Overflow::DropOldest).handle(gate.handler()),
        bus.consumer(&latest, "behind").handle(gate.handler()),
    ]
    .map(Result::unwrap);
    let server = serve(Monitor::new(&bus).token(TOKEN));
    let prometheus = Prometheus::start(&server, &read("docs/monitoring/alerts.yml"));

    thread::scope(|scope| {
        for topic in [&ordered, &fanned, &latest, &unheard] {
            let publisher = bus.publisher(topic).unwrap();
            scope.spawn(move || {
                (0..EVENTS).for_each(|event| publisher.publish_blocking(event).unwrap())
            });
        }
    });
    prometheus.await_scrape();
    assert!(
        prometheus.value(r#"pubsub_lane_consumer_call_age_seconds{consumer_id="lossy"}"#) > 0.0
    );
    assert_eq!(prometheus.value(r#"pubsub_queue_size_current{consumer_id="lossy"}"#), 64.0);
    assert_eq!(prometheus.value(r#"pubsub_queue_capacity{lane_id="one"}"#), f64::INFINITY);
    eventually("the drops raise their alert", || {
        !prometheus
            .query(r#"ALERTS{alertname="LanebusEventsDropped", consumer_id="lossy"}"#)
            .is_empty()
    });
    drop(gate);
    bus.flush_blocking().unwrap();
    prometheus.await_scrape();

    let balanced = prometheus.query(
        r#"sum by (topic, consumer_id) (pubsub_lane_consumer_operations_total)
           == on (topic) group_left pubsub_lane_publish_operations_total{operation="success"}"#,
    );
    let mut names: Vec<_> =
        balanced.iter().map(|series| series["metric"]["consumer_id"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, [ODD_NAME, "NoConsumers", "behind", "even", "fallible", "lossy"]);
    assert_eq!(prometheus.value("sum(pubsub_consumers_current)"), consumers.len() as f64);
    assert_eq!(
        prometheus.value("sum(pubsub_lane_publish_operations_total)"),
        f64::from(4 * EVENTS)
    );

    let total = |operation| {
        prometheus.value(&format!(
            "sum(pubsub_lane_consumer_operations_total{{operation={operation:?}}})"
        ))
    };
    assert_eq!(
        ["error", "panic", "filtered", "no_consumers"].map(total),
        [20.0, 1.0, 10_000.0, 20_000.0]
    );
    assert!(["timeout", "dropped", "coalesced"].map(total).iter().all(|&count| count > 0.0));
    assert_eq!(prometheus.value("sum(pubsub_lane_consumer_retries_total)"), 20.0);
    assert_eq!(
        prometheus.value("sum(pubsub_lane_event_processing_duration_seconds_count)"),
        ["success", "error", "panic", "timeout"].map(total).iter().sum::<f64>(),
    );
}
