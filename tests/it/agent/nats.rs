//! `run`, with NATS.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::rig::*;
use crate::nats::nodes::Cluster;

fn dir(cluster: &str, url: &str, settings: &str) -> Dir {
    let login = "nats.user = 'agent'\nnats.password_file = 'password'";
    dir_with_no_login(cluster, url, &format!("{login}\n{settings}"))
}

fn dir_with_no_login(cluster: &str, url: &str, settings: &str) -> Dir {
    let head = format!("cluster.name = '{cluster}'\ninput.stdin = true\nlog.level = 'debug'");
    let config = format!("{head}\nnats.url = '{url}'\n{settings}");
    Dir::new().with("agent.toml", config).with("password", format!("{PASSWORD}\n"))
}

/// A new CA's certificate for 127.0.0.1, in `state/certificates/nats`.
fn issue_certificate() -> Dir {
    let config = "cluster.name = 'a'\ncertificates.nats.names = ['127.0.0.1']";
    let dir = Dir::new().with("agent.toml", config);
    dir.start_agent().terminate().succeeded();
    dir
}

fn ca_of(issued: &Dir) -> String {
    std::fs::read_to_string(issued.path("state/certificates/nats/ca.crt")).unwrap()
}

fn send(agent: &mut Agent, event_type: &str, name: &str) {
    agent.process.send(namespace_event(event_type, name, "live").to_string());
}

struct Server {
    url: String,
    _process: Process,
    _store: Dir,
}

impl Server {
    fn start() -> Self {
        Self::configured(&format!("authorization {{ user: agent, password: \"{PASSWORD}\" }}"))
    }

    fn configured(config: &str) -> Self {
        let store = Dir::new().with("nats.conf", config);
        let mut command = Command::new(crate::nats::server::program());
        command.args("-c nats.conf -a 127.0.0.1 -p -1 -js -sd .".split(' '));
        let mut process =
            Process::spawn(command.current_dir(store.path("")).stderr(Stdio::piped()));
        let line = process.logs("client connections on ");
        Self {
            url: line.split_whitespace().last().unwrap().into(),
            _process: process,
            _store: store,
        }
    }
}

#[test]
fn an_export_that_cannot_drain_gives_exit_code_3() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = silent.local_addr().unwrap().to_string();
    for (grace, needs_second_signal) in [("100ms", false), ("1h", true)] {
        let dir = dir("edge", &url, &format!("nats.export_inventory = 'a'\ngrace = '{grace}'"));
        let mut agent = dir.start_agent();
        // More than the scope lane holds: the outage must not hold up the local inventory.
        (0..200).for_each(|index| send(&mut agent, "ADDED", &format!("n{index}")));
        eventually("it knows them all", || agent.namespaces().len() == 200);
        if needs_second_signal {
            agent.process.signal("TERM");
            agent.process.logs("draining");
            assert_eq!(agent.request("healthz", None).0, 503);
        }
        let exit = agent.terminate();
        assert_eq!(exit.code, 3, "{}", exit.stderr);
        assert_has(&exit.stderr, "stopped, and abandoned events");
    }
}

#[test]
fn an_outage_longer_than_the_call_limit_does_not_fail_the_liveness_probe() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = silent.local_addr().unwrap().to_string();
    let dir = dir("edge", &url, "nats.export_inventory = 'a'\nhttp.call_limit = '100ms'");
    let agent = dir.start_agent();
    eventually("the export's call is over the limit", || {
        let snapshot: Value =
            serde_json::from_str(&agent.request("snapshot.json", None).1).unwrap();
        assert_eq!(snapshot["call_limit_seconds"], 0.1);
        let items = |of: &Value, field: &str| of[field].as_array().unwrap().clone();
        (items(&snapshot, "lanes").iter())
            .flat_map(|lane| items(lane, "topics"))
            .flat_map(|topic| items(&topic, "consumers"))
            .any(|it| it["name"] == "nats:a" && it["running_for_seconds"].as_f64() > Some(0.2))
    });
    eventually("it is healthy", || agent.request("healthz", None).0 == 200);
}

#[test]
#[ignore = "needs nats-server"]
fn a_late_importer_catches_up_and_then_follows() {
    let server = Server::start();
    let edge_dir = dir(
        "edge",
        &server.url,
        "nats.export_inventory = 'inventory.edge'\nnats.resend_interval = '100ms'",
    );
    let mut edge = edge_dir.start_agent();
    send(&mut edge, "ADDED", "web");
    edge.comes_to_know(&["edge/web uid-web"]);

    let hub_dir = dir("hub", &server.url, "nats.import_inventory = 'inventory.*'");
    let hub = hub_dir.start_agent();
    hub.comes_to_know(&["edge/web uid-web"]);
    send(&mut edge, "DELETED", "web");
    send(&mut edge, "ADDED", "mail");
    hub.comes_to_know(&["edge/mail uid-mail"]);

    // It comes back with no `mail`, and no event says so.
    edge.terminate().succeeded();
    let _edge = edge_dir.start_agent();
    hub.comes_to_know(&[]);
    hub.terminate().succeeded();
}

#[test]
#[ignore = "needs nats-server"]
fn a_stream_keeps_what_an_agent_drained_into_it() {
    let server = Server::start();
    let edge_dir =
        dir("edge", &server.url, "nats.export_inventory = 'inventory.edge'\nnats.stream = 'S'");
    edge_dir.run("run --config agent.toml --listen 127.0.0.1:0").failed_with("[nats]: ");

    let config = std::fs::read_to_string(edge_dir.path("agent.toml")).unwrap();
    let edge_dir = edge_dir.with("agent.toml", config + "\nnats.stream_subjects = ['inventory.*']");
    let mut edge = edge_dir.start_agent();
    send(&mut edge, "ADDED", "web");
    edge.comes_to_know(&["edge/web uid-web"]);
    edge.terminate().succeeded();

    let hub_dir =
        dir("hub.test", &server.url, "nats.import_inventory = 'inventory.*'\nnats.stream = 'S'");
    let hub = hub_dir.start_agent();
    hub.comes_to_know(&["edge/web uid-web"]);
    hub.terminate().succeeded();
}

#[test]
#[ignore = "needs nats-server"]
fn a_wrong_password_is_reported_and_not_shown() {
    let server = Server::start();
    let dir = dir("hub", &server.url, "nats.import_inventory = 'a'")
        .with("password", format!("not-{PASSWORD}"));
    let mut agent = dir.start_agent();
    assert_has(&agent.process.logs("trouble with NATS").to_lowercase(), "authorization");
    assert_eq!(agent.metric(r#"nats_connected{bridge="nats"}"#), 0.0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_token_file_logs_in_and_a_wrong_token_is_reported() {
    let server = Server::configured(&format!("authorization {{ token: \"{PASSWORD}\" }}"));
    let with_token = |cluster, route, token: String| {
        let settings =
            format!("nats.token_file = 'token'\nnats.resend_interval = '100ms'\n{route} = 'a'");
        dir_with_no_login(cluster, &server.url, &settings).with("token", token)
    };
    let edge_dir = with_token("edge", "nats.export_inventory", PASSWORD.into());
    let hub_dir = with_token("hub", "nats.import_inventory", format!("\u{feff}{PASSWORD}\r\n"));
    let (mut edge, hub) = (edge_dir.start_agent(), hub_dir.start_agent());
    send(&mut edge, "ADDED", "web");
    hub.comes_to_know(&["edge/web uid-web"]);
    edge.terminate().succeeded();
    hub.terminate().succeeded();

    let dir = with_token("hub", "nats.import_inventory", format!("not-{PASSWORD}"));
    assert_has(&dir.start_agent().process.logs("trouble with NATS"), "authorization violation");
}

#[test]
#[ignore = "needs nats-server"]
fn a_ca_file_demands_tls_and_trusts_only_its_own_cas() {
    let issued = issue_certificate();
    let (ca, other_ca) = (ca_of(&issued), ca_of(&issue_certificate()));
    let [certificate, key] =
        ["crt", "key"].map(|end| issued.path(&format!("state/certificates/nats/tls.{end}")));
    let server =
        Server::configured(&format!("tls {{ cert_file: {certificate:?}, key_file: {key:?} }}"));
    let trusting = |cluster, server: &Server, route, cas: &str| {
        let settings =
            format!("nats.ca_file = 'ca.pem'\nnats.resend_interval = '100ms'\n{route} = 'a'");
        dir_with_no_login(cluster, &server.url, &settings).with("ca.pem", cas)
    };

    let from_windows = format!("\u{feff}{ca}{other_ca}").replace('\n', "\r\n");
    let edge_dir = trusting("edge", &server, "nats.export_inventory", &ca);
    let hub_dir = trusting("hub", &server, "nats.import_inventory", &from_windows);
    let (mut edge, hub) = (edge_dir.start_agent(), hub_dir.start_agent());
    send(&mut edge, "ADDED", "web");
    hub.comes_to_know(&["edge/web uid-web"]);
    edge.terminate().succeeded();

    let plain = Server::configured("");
    for (server, cas, cause) in [(&server, &other_ca, "certificate"), (&plain, &ca, "TLS")] {
        let dir = trusting("hub", server, "nats.import_inventory", cas);
        let mut agent = dir.start_agent();
        assert_has(&agent.process.logs("trouble with NATS"), cause);
        assert_eq!(agent.metric(r#"nats_connected{bridge="nats"}"#), 0.0);
    }
}

#[test]
fn a_bad_ca_file_is_an_error_at_the_start() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = silent.local_addr().unwrap().to_string();
    let mut dir = dir("hub", &url, "nats.import_inventory = 'a'\nnats.ca_file = 'ca.pem'");
    let run = "run --config agent.toml --listen 127.0.0.1:0";
    dir.run(run).failed_with("[nats]: ca.pem: cannot be read");
    for (contents, message) in [
        (PASSWORD, "ca.pem: holds no certificate in PEM"),
        ("-----BEGIN CERTIFICATE-----\nAAAA\n", "ca.pem: certificate 1 is damaged"),
        (
            "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
            "ca.pem: certificate 1 is damaged",
        ),
    ] {
        dir = dir.with("ca.pem", contents);
        dir.run(run).failed_with(message);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_denied_export_is_counted_and_gives_exit_code_3() {
    let server = Server::configured(&format!(
        "authorization {{ users: [{{
            user: agent, password: \"{PASSWORD}\", permissions {{ publish {{ deny: a }} }}
        }}] }}"
    ));
    let dir = dir("edge", &server.url, "nats.export_inventory = 'a'");
    let agent = dir.start_agent();
    let denied = r#"nats_export_denied_total{bridge="nats",subject="a",topic="scope.inventory"}"#;
    eventually("it counts the denials", || agent.metric(denied) > 0.0);
    let exit = agent.terminate();
    assert_eq!(exit.code, 3, "{}", exit.stderr);
    assert_has(&exit.stderr, "Permissions Violation");
}

#[test]
#[ignore = "needs nats-server"]
fn agents_on_a_cluster_replicate_their_stream_and_outlive_a_node() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut cluster = runtime.block_on(Cluster::start());
    // The first is never there.
    let closed = runtime.block_on(crate::nats::relay::Relay::start());
    let nodes = cluster.nodes.iter().map(|node| node.address());
    let urls = Vec::from_iter([closed.address()].into_iter().chain(nodes).map(|it| it.to_string()));
    let dir = |name, route| {
        let config = format!(
            "cluster.name = '{name}'\ninput.stdin = true\n[nats]\nurl = {urls:?}\n{route}
            stream = 'S'\nstream_subjects = ['inventory.*']\nstream_replicas = 3"
        );
        Dir::new().with("agent.toml", config)
    };
    let edge_dir = dir("edge", "export_inventory = 'inventory.edge'");
    let hub_dir = dir("hub", "import_inventory = 'inventory.*'");
    let (mut edge, hub) = (edge_dir.start_agent(), hub_dir.start_agent());
    send(&mut edge, "ADDED", "web");
    hub.comes_to_know(&["edge/web uid-web"]);

    let leader = runtime.block_on(cluster.settled_leader("S"));
    cluster.nodes[leader].kill();
    send(&mut edge, "DELETED", "web");
    send(&mut edge, "ADDED", "mail");
    hub.comes_to_know(&["edge/mail uid-mail"]);
    edge.terminate().succeeded();
}

#[test]
fn bad_urls_and_replicas_are_errors_at_the_start() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("'{}'", silent.local_addr().unwrap());
    for (urls, settings, message) in [
        ("[]", "", "line 4, column 7: must not be empty"),
        (&format!("[{url}, '']"), "", "must not be empty"),
        (&format!("[{url}, 'nats://a:{PASSWORD}@b']"), "", "must hold no login"),
        ("4222", "", "must be a URL, or a list of them"),
        (&url, "stream = 'S'\nstream_replicas = 3", "give `stream_subjects`"),
        (&url, "stream = 'S'\nstream_subjects = ['a']\nstream_replicas = 0", "from 1 to 5"),
    ] {
        let config =
            format!("cluster.name = 'a'\n[nats]\nimport_inventory = 'a'\nurl = {urls}\n{settings}");
        let dir = Dir::new().with("agent.toml", config);
        dir.run("run --config agent.toml --listen 127.0.0.1:0").failed_with(message);
    }
}
