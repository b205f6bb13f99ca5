//! `demo`.

use super::rig::*;

#[test]
fn everything_moves_until_it_is_told_to_stop() {
    let dir = Dir::new();
    let mut agent = dir.start("demo --listen 127.0.0.1:0 --state-dir state");
    let certificate = || std::fs::read(dir.path("state/certificates/server/tls.crt")).unwrap();
    let (first_certificate, first_namespaces) = (certificate(), agent.namespaces());
    assert!(first_namespaces[0].starts_with("generated-demo/"));
    let [start, end] = ["not_before", "expiry"].map(|date| {
        agent.metric(&format!(r#"certs_{date}_timestamp_seconds{{certificate="server"}}"#))
    });
    assert!((20.0..=23.0).contains(&(end - start)), "{start} to {end}");
    assert_has(&agent.request("", None).1, "<html");

    agent.process.logs("its cluster is generated");
    assert_has(&agent.process.logs("failed on purpose"), "flaky-scanner");
    agent.process.logs(" lost=");
    eventually("the cluster changes", || agent.namespaces() != first_namespaces);
    eventually("the certificate rotates", || certificate() != first_certificate);
    assert!(agent.metric(r#"pull_secrets_lookups_total{result="matched"}"#) > 0.0);
    assert_has(&agent.terminate().succeeded().stderr, "0 abandoned");
}

#[test]
fn it_stops_by_itself_and_leaves_nothing_behind() {
    let dir = Dir::new();
    let exit = dir.run("demo --for 300ms --listen 127.0.0.1:0").succeeded();
    assert!(exit.stdout.starts_with("status page: http://127.0.0.1:"), "{exit:?}");
    assert_has(&exit.stderr, dir.path("").to_str().unwrap());
    assert_eq!(dir.path("").read_dir().unwrap().count(), 0);
}

#[test]
fn bad_arguments_are_refused() {
    let dir = Dir::new().with("state/ca/notes.txt", "mine");
    assert_eq!(dir.run("demo --for soon").code, 2);
    dir.run("demo --listen 0.0.0.0:0").failed_with("only on loopback");
    dir.run("demo --listen 127.0.0.1:0 --state-dir state").failed_with("state/ca");
}
