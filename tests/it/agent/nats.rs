//! `run`, with NATS.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use super::rig::*;

fn dir(cluster: &str, url: &str, settings: &str) -> Dir {
    let head = format!("cluster.name = '{cluster}'\ninput.stdin = true\nnats.url = '{url}'");
    let login = "nats.user = 'agent'\nnats.password_file = 'password'\nlog.level = 'debug'";
    let config = format!("{head}\n{login}\n{settings}");
    Dir::new().with("agent.toml", config).with("password", format!("{PASSWORD}\n"))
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
        let config = format!("authorization {{ user: agent, password: \"{PASSWORD}\" }}");
        let store = Dir::new().with("nats.conf", config);
        // Debian puts it where only root's PATH looks.
        let debian = "/usr/sbin/nats-server";
        let is_debians = std::path::Path::new(debian).exists();
        let mut command = Command::new(if is_debians { debian } else { "nats-server" });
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
