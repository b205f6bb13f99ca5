//! The agent on a real API server: the time to ready beside kubectl, its peak memory, and the time
//! from a label's removal to the scope's change. `NAMESPACES` and `ROUNDS` change the defaults.

#![allow(dead_code, reason = "it shares the tests' server, and uses part of it")]

#[path = "../tests/it/kubernetes_cluster/relay.rs"]
mod relay;
#[path = "../tests/it/kubernetes_cluster/server.rs"]
mod server;

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Instant;

use server::{ADMIN_TOKEN, ApiServer};

const CONFIG: &str = r#"
cluster.name = "prod"
kubernetes.kubeconfig = "kubeconfig"
scopes.live.namespaceLabelSelectors = [{ requirements = [{ key = "stage", op = "IN", values = ["live"] }] }]
"#;
const KUBECTL: &str = "kubectl get namespaces,secrets,serviceaccounts -A";
const REMOVALS: usize = 500;

struct Agent {
    process: Child,
    url: String,
    log: Lines<BufReader<ChildStderr>>,
}

impl Agent {
    /// Returns once it is ready.
    fn start(server: &ApiServer) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lanebus-agent"));
        command.args(["run", "--listen", "127.0.0.1:0", "--config"]).arg(server.path("agent.toml"));
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let log = BufReader::new(process.stderr.take().unwrap()).lines();
        let mut agent = Self { process, url: line.replace("status page: ", ""), log };
        agent.await_log("the first lists have taken effect");
        assert_eq!(agent.get("readyz"), "ok\n");
        agent
    }

    fn await_log(&mut self, part: &str) {
        assert!(self.log.any(|line| line.unwrap().contains(part)), "it ended with no {part:?}");
    }

    fn get(&self, path: &str) -> String {
        let client: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        client
            .get(format!("{}{path}", self.url))
            .call()
            .unwrap()
            .body_mut()
            .read_to_string()
            .unwrap()
    }

    fn peak_megabytes(&self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let kibibytes = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
        kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn main() {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (namespaces, rounds): (usize, usize) = (setting("NAMESPACES", 5000), setting("ROUNDS", 5));
    let server = ApiServer::start();
    server.populate(namespaces);
    fs::write(server.path("kubeconfig"), server.direct_kubeconfig(ADMIN_TOKEN)).unwrap();
    fs::write(server.path("agent.toml"), CONFIG).unwrap();

    let [mut ready, mut memory, mut table, mut json] = [const { Vec::new() }; 4];
    for _ in 0..rounds {
        let (seconds, agent) = timed(|| Agent::start(&server));
        let metrics = agent.get("metrics");
        for series in [r#"scope_included_namespaces{scope="live"}"#, r#"{source="secret"}"#] {
            assert!(metrics.contains(&format!("{series} {namespaces}\n")), "{series} falls short");
        }
        ready.push(seconds);
        memory.push(agent.peak_megabytes());
        drop(agent);
        table.push(timed(|| server.run(&format!("{KUBECTL} >/dev/null"))).0);
        json.push(timed(|| server.run(&format!("{KUBECTL} -o json >/dev/null"))).0);
    }

    // Each follows the last one's change at once, and so waits out the whole of the keeper's cooldown.
    let mut agent = Agent::start(&server);
    let mut removal = |n| {
        server.set_stage(&format!("n{n}"), None);
        agent.await_log(&format!(r#"lost="prod/n{n}""#));
    };

    let mut delays =
        Vec::from_iter((0..REMOVALS.min(namespaces)).map(|n| timed(|| removal(n)).0 * 1e3));
    memory.push(agent.peak_megabytes());

    let [ready, table, json] = [ready, table, json].map(|mut all| quantile(&mut all, 0.5));
    let (memory, p50, p99) =
        (quantile(&mut memory, 1.0), quantile(&mut delays, 0.5), quantile(&mut delays, 0.99));
    let verdict = |is_met| if is_met { "met" } else { "**missed**" };
    println!("| {namespaces} namespaces | Measured | Bar |\n|---|--:|---|");
    println!(
        "| Time to ready | {ready:.2} s | no slower than kubectl: {} |",
        verdict(ready <= table.min(json))
    );
    println!("| `kubectl get` | {table:.2} s | |\n| `kubectl get -o json` | {json:.2} s | |");
    println!("| Peak memory | {memory:.0} MB | 100 MB, for 5,000: {} |", verdict(memory <= 100.0));
    println!("| From a label's removal, median | {p50:.0} ms | |");
    println!("| The same, 99th percentile | {p99:.0} ms | 100 ms: {} |", verdict(p99 <= 100.0));
}

fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let started = Instant::now();
    let output = work();
    (started.elapsed().as_secs_f64(), output)
}

fn quantile(samples: &mut [f64], fraction: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * fraction).ceil() as usize]
}
