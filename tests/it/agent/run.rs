//! `run`: its input, its log and how it stops.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use super::rig::*;

#[test]
fn the_sample_configuration_runs() {
    let dir = Dir::new().with("agent.toml", in_repository("docs/agent.toml"));
    let mut agent = dir.start_agent();
    assert!(dir.path("state/certificates/server/tls.key").is_file());
    agent.process.send(namespace_event("ADDED", "web", "live").to_string());
    agent.process.logs(r#"scope="live" gained="prod/web""#);
    assert_eq!(agent.metric(r#"scope_included_clusters{scope="north"}"#), 1.0);
    assert!(agent.metric(r#"certs_expiry_timestamp_seconds{certificate="server"}"#) > 0.0);
    assert_eq!(agent.request("healthz", None).0, 200);

    let exit = agent.terminate().succeeded();
    assert_eq!(exit.stdout.lines().count(), 1);
    assert!(!exit.stderr.contains("WARN"), "{}", exit.stderr);
}

#[test]
fn scopes_and_the_endpoint_follow_a_watch() {
    let dir = watching();
    let mut agent = dir.start_agent();
    for (event_type, stage, change) in [
        ("ADDED", "live", "gained"),
        ("MODIFIED", "dev", "lost"),
        ("MODIFIED", "live", "gained"),
        ("DELETED", "live", "lost"),
    ] {
        // Indented, as older kubectl writes it, and with nothing after it to wait for.
        agent.process.send(format!("{:#}", namespace_event(event_type, "web", stage)));
        agent.process.logs(&format!(r#"scope="live" {change}="prod/web""#));
        assert_eq!(agent.namespaces().is_empty(), event_type == "DELETED");
    }
    agent.terminate().succeeded();
}

#[test]
fn a_namespace_that_is_made_again_keeps_only_its_new_id() {
    let dir = watching();
    let mut agent = dir.start_agent();
    let event = namespace_event("ADDED", "web", "live").to_string();
    agent.process.send(event.clone() + &event.replace("uid-web", "uid-again"));
    agent.comes_to_know(&["prod/web uid-again"]);
}

#[test]
fn each_bad_object_is_reported_and_costs_only_itself() {
    let dir = watching();
    let mut agent = dir.start_agent();
    let expired = json!({"type": "ERROR", "object": {"kind": "Status", "reason": "Expired"}});
    let bad = [
        ("Warning: a stray line".to_owned(), "line 1, column 1: bad JSON"),
        (
            r#"{"type": "ADDED", "object": {"kind": "Names"#.into(),
            "document at line 3: bad JSON: line 3 is cut short",
        ),
        (
            r#"{"type": "ADDED", "object": {"kind": "Namespace","#.into(),
            "document at line 5: bad JSON: line 5 is cut short",
        ),
        (r#"{"kind": "Namespace"}"#.into(), "document at line 7, metadata.name: is missing"),
        (format!(r#"{{"stringData": {PASSWORD}}}"#), "line 9, column 16: bad JSON"),
        ("[".repeat(100_000), "line 11, column 102: is nested too deeply"),
        (
            expired.to_string(),
            r#"document at line 13, object: the API server reports a failure, with the reason "Expired""#,
        ),
    ];
    for (index, (text, message)) in bad.iter().enumerate() {
        let good = namespace_event("ADDED", &format!("n{index}"), "dev");
        agent.process.send(format!("{text}\n{good}\n"));
        assert_has(
            &agent.process.logs("skipped a bad object"),
            &format!("standard input, {message}"),
        );
    }
    agent.process.send(r#"{"type": "BOOKMARK", "object": {}} {"kind": "Pod"}"#);
    agent.process.close_input();
    agent.process.logs("standard input has ended");

    eventually("every good one is known", || agent.namespaces().len() == bad.len());
    let counts = ["accepted", "skipped", "ignored"].map(|outcome| agent.metric(&objects(outcome)));
    assert_eq!(counts, [7.0, 7.0, 1.0]);
    agent.terminate().succeeded();
}

#[test]
fn files_beside_the_configuration_have_taken_effect_when_it_is_ready() {
    let config = "cluster.name = 'prod'\ninput.files = ['namespaces.yaml', 'objects.yaml']";
    let dir = Dir::new()
        .with("etc/agent.toml", config)
        .with("etc/namespaces.yaml", fixture("namespaces.yaml"))
        .with("etc/objects.yaml", format!("a: [\n---\n{}", fixture("objects.yaml")));
    let agent = dir.start("run --config etc/agent.toml --listen 127.0.0.1:0 --log-level debug");
    assert_eq!(
        agent.namespaces(),
        ["prod/blog uid-blog", "prod/ledger uid-ledger", "prod/shop uid-shop"]
    );
    assert_eq!(agent.metric(r#"pull_secrets_integrations_current{source="secret"}"#), 3.0);
    assert_eq!(agent.request("snapshot.json", None).0, 200);

    let log = agent.terminate().succeeded().stderr;
    assert_has(&log, "skipped a bad object problem=etc/objects.yaml, line ");
    assert_has(&log, r#"images have new credentials namespace="blog" registry="reg.acme.test""#);
}

#[test]
fn a_drain_carries_all_input_to_the_end_of_the_line() {
    let dir = Dir::new()
        .with("agent.toml", format!("{WATCHING}input.exit_at_end = true\nlog.format = 'json'"));
    let mut agent = dir.start_agent();
    let events =
        (0..3000).map(|index| namespace_event("ADDED", &format!("n{index}"), "live").to_string());
    agent.process.send(events.collect::<String>());
    agent.process.close_input();

    let log = agent.process.wait().succeeded().stderr;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let count = |name: &str| match name.strip_prefix("and ") {
        Some(more) => more.trim_end_matches(" more").parse().unwrap(),
        None => 1,
    };
    let gained = lines.iter().filter_map(|line| line["gained"].as_str());
    assert_eq!(gained.flat_map(|names| names.split(", ")).map(count).sum::<u32>(), 3000);
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

#[test]
fn either_signal_stops_it_in_the_middle_of_an_object() {
    for signal in ["TERM", "INT"] {
        let dir = watching();
        let mut agent = dir.start_agent();
        agent.process.send(r#"{"type": "ADDED", "obj"#);
        agent.process.signal(signal);
        let log = agent.process.wait().succeeded().stderr;
        assert_has(&log, &format!(r#"signal="SIG{signal}""#));
        assert_has(&log, "0 abandoned");
    }
}

#[test]
fn a_log_that_nobody_reads_does_not_defeat_sigterm() {
    let dir = Dir::new().with("agent.toml", format!("grace = \"1s\"\n{WATCHING}"));
    let (mut log, _unread) = UnixStream::pair().unwrap();
    let mut command = dir.command("run --config agent.toml --listen 127.0.0.1:0");
    let mut agent = Process::spawn(command.stderr(OwnedFd::from(log.try_clone().unwrap())));
    agent.prints("status page: ");

    log.set_nonblocking(true).unwrap();
    while log.write(&[b' '; 1024]).is_ok() {}
    log.set_nonblocking(false).unwrap();

    agent.signal("TERM");
    assert_eq!(agent.wait().code, 3);
}

#[test]
fn past_ten_thousand_bad_objects_are_only_counted_and_the_good_ones_kept() {
    let dir = watching();
    let mut agent = dir.start_agent();
    let good = namespace_event("ADDED", "web", "live");
    agent.process.send(format!("[{}{good}]\n", "0,".repeat(10_007)));
    agent.process.logs("has 7 more bad objects");
    agent.comes_to_know(&["prod/web uid-web"]);
    assert_eq!(agent.metric(&objects("skipped")), 10_007.0);
}
