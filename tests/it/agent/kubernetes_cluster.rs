//! `run` against a real API server, under the service account of the manual's manifests.

use std::os::unix::process::CommandExt;
use std::process::Stdio;

use serde_json::{Value, json};

use super::rig::*;
use crate::kubernetes_cluster::server::{ApiServer, Network, account, namespace};

const CA: &str = "/api/v1/namespaces/lanebus/secrets/lanebus-agent-ca";
const TLS: &str = "/api/v1/namespaces/lanebus/secrets/lanebus-agent-tls";
const HTTP_TOKEN: &str = "5c1f0e";

const LIVE: &str = r#"scope_included_namespaces{scope="live"}"#;
const CREDENTIALS: &str = r#"pull_secrets_integrations_current{source="secret"}"#;
const EXPIRY: &str = r#"certs_expiry_timestamp_seconds{certificate="server"}"#;

/// The first `sh` block after `heading`.
fn recipe(page: &str, heading: &str) -> String {
    let page = in_repository(page);
    let (_, section) = page.split_once(heading).unwrap();
    section.split("```sh\n").nth(1).unwrap().split("```").next().unwrap().to_owned()
}

fn installed() -> ApiServer {
    let server = ApiServer::start();
    server.run(&recipe("docs/kubernetes.md", "## Running the agent in a cluster"));
    server
}

/// What the pod has mounted, after `edit` of its configuration, with its account's token in a kubeconfig.
fn pod(server: &ApiServer, edit: impl FnOnce(&str) -> String) -> Dir {
    let map = server.get("/api/v1/namespaces/lanebus/configmaps/lanebus-agent").unwrap();
    let token = server.run("kubectl -n lanebus create token lanebus-agent");
    let config = edit(map["data"]["agent.toml"].as_str().unwrap())
        .replace("[kubernetes]", "[kubernetes]\nkubeconfig = '../kubeconfig'");
    Dir::new()
        .with("config/agent.toml", config)
        .with("http/token", HTTP_TOKEN)
        .with("kubeconfig", server.kubeconfig(token.trim()))
}

const RUN: &str = "run --config config/agent.toml --listen 127.0.0.1:0";

fn start(pod: &Dir) -> Agent {
    let mut agent = pod.start(RUN);
    agent.token = Some(HTTP_TOKEN);
    agent
}

fn soon_stale(config: &str) -> String {
    format!("input.stale_after = '4s'\n{config}")
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn it_has_every_one_of_five_thousand_objects_when_it_is_ready() {
    let server = installed();
    server.populate(5000);
    let pod = pod(&server, str::to_owned);
    let agent = start(&pod);
    agent.becomes_ready();
    assert_eq!([LIVE, CREDENTIALS].map(|series| agent.metric(series)), [5000.0; 2]);
    assert_eq!(
        agent.metric(r#"kubernetes_watch_objects_current{watch="serviceaccounts"}"#),
        5001.0
    );
    assert_eq!(agent.namespaces().len(), 5005);
    let log = agent.terminate().succeeded().stderr;
    assert_eq!(log.matches("images have new credentials").count(), 1, "{log}");
    assert!(!log.contains("WARN") && !pod.path("config/state").exists(), "{log}");

    // The same by the manual's pipe, where kubectl prints ten pages.
    let dir = watching();
    let pipeline = recipe("docs/agent.md", "### Standard input");
    let program = format!("{} run --listen 127.0.0.1:0", env!("CARGO_BIN_EXE_lanebus-agent"));
    let mut shell = server.shell(&pipeline.replace("lanebus-agent run", &program));
    shell.current_dir(dir.path("")).process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
    let agent = Agent::of(Process::spawn(&mut shell));
    let _pipeline = crate::support::OnDrop(|| agent.process.signal_group("KILL"));
    assert_eq!(agent.namespaces().len(), 5005);
    server.set_stage("n7", None);
    eventually("n7 has left the scope", || agent.metric(LIVE) == 4999.0);
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn the_manifests_make_a_restricted_pod_and_grant_no_more_than_is_used() {
    let server = installed();
    let deployment =
        server.get("/apis/apps/v1/namespaces/lanebus/deployments/lanebus-agent").unwrap();
    let spec = &deployment["spec"]["template"]["spec"];
    server.create([
        json!({"kind": "Pod", "metadata": {"namespace": "lanebus", "name": "agent"}, "spec": spec}),
    ]);
    let token = spec["volumes"][1]["secret"]["secretName"].as_str().unwrap();
    assert!(server.get(&format!("/api/v1/namespaces/lanebus/secrets/{token}")).is_some());

    let agent = pod(&server, str::to_owned).start(RUN);
    for probe in ["livenessProbe", "readinessProbe"] {
        let path = spec["containers"][0][probe]["httpGet"]["path"].as_str().unwrap();
        eventually("it passes with no token", || agent.request(&path[1..], None).0 == 200);
    }
    let rules = server.run(
        "kubectl auth can-i --list -n lanebus --as system:serviceaccount:lanebus:lanebus-agent",
    );
    let rules = rules
        .lines()
        .skip(1)
        .filter(|rule| !rule.starts_with(' ') && !rule.starts_with("selfsubject"));
    let mut rules =
        Vec::from_iter(rules.map(|rule| Vec::from_iter(rule.split_whitespace()).join(" ")));
    rules.sort();
    let expected = [
        "namespaces [] [] [list watch]",
        "secrets [] [] [list watch create]",
        "secrets [] [lanebus-agent-ca] [get update]",
        "secrets [] [lanebus-agent-tls] [get update]",
        "serviceaccounts [] [] [list watch]",
    ];
    assert_eq!(rules, expected);
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn access_that_is_revoked_goes_after_a_watch_has_ended_and_after_a_restart() {
    let mut server = installed();
    server.populate(4);
    let pod = pod(&server, soon_stale);
    let mut agent = start(&pod);
    agent.becomes_ready();
    let age = r#"kubernetes_watch_last_contact_age_seconds{watch="namespaces"}"#;
    eventually("its first watch has nearly run its course", || agent.metric(age) > 1.0);
    eventually("it has ended", || agent.metric(age) < 1.0);
    server.set_stage("n0", None);
    agent.process.logs(r#""lost":"prod/n0""#);

    server.set_network(Network::Down);
    server.delete_namespace("n1");
    server.delete("/api/v1/namespaces/n2/secrets/regcred");
    server.delete_namespace("n3");
    server.create([namespace("n3")]);
    server.create([account("n3")]);
    server.restart(|_| {});
    agent.becomes_unready("watch namespaces: connection: no contact for");
    assert_eq!([LIVE, CREDENTIALS].map(|series| agent.metric(series)), [3.0, 4.0]);

    server.set_network(Network::Up);
    eventually("what is gone has gone", || {
        [LIVE, CREDENTIALS].map(|it| agent.metric(it)) == [2.0, 1.0]
    });
    let uid = server.get("/api/v1/namespaces/n3").unwrap()["metadata"]["uid"].take();
    let successor = format!("prod/n3 {}", uid.as_str().unwrap());
    eventually("n3 has its new ID", || agent.namespaces().contains(&successor));
    agent.becomes_ready();
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn with_a_silent_server_it_is_alive_and_not_ready() {
    let server = installed();
    server.populate(1);
    let pod = pod(&server, soon_stale);
    server.set_network(Network::Down);
    let agent = start(&pod);
    assert_eq!(agent.request(SCOPE_ROUTE, Some(NO_RULES)).0, 503);
    agent.becomes_unready("watch namespaces: connection: no whole list yet");
    agent.becomes_unready("certificates: server has not been issued yet");
    server.set_network(Network::Up);
    agent.becomes_ready();

    server.set_network(Network::Silent);
    server.set_stage("n0", None);
    agent.becomes_unready("watch namespaces: timeout: no contact for");
    assert_eq!(agent.metric(r#"kubernetes_watch_stale{cause="timeout",watch="namespaces"}"#), 1.0);
    assert_eq!(agent.request("healthz", None).0, 200);
    server.set_network(Network::Up);
    eventually("n0 has left the scope", || agent.metric(LIVE) == 0.0);
    agent.becomes_ready();

    server.signal_etcd("STOP");
    agent.becomes_unready("the API server says that it is not ready");
    server.signal_etcd("CONT");
    agent.becomes_ready();

    // Nor does it hold up a shutdown.
    server.set_network(Network::Silent);
    agent.becomes_unready("timeout");
    agent.terminate().succeeded();
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn when_rbac_forbids_secrets_it_says_so_unless_they_are_turned_off() {
    let server = installed();
    server.populate(1);
    let (pod_with, pod_without) = (
        pod(&server, soon_stale),
        pod(&server, |it| it.replace("pull_secrets = true", "pull_secrets = false")),
    );
    let running = start(&pod_with);
    running.becomes_ready();
    server.run("kubectl delete -f docs/kubernetes/pull-secrets.yaml");
    running.becomes_unready("watch dockerconfigjson-secrets: forbidden: no contact for");
    assert_eq!(
        running.metric(
            r#"kubernetes_watch_stale{cause="forbidden",watch="dockerconfigjson-secrets"}"#
        ),
        1.0
    );

    let new = start(&pod_with);
    new.becomes_unready("watch dockercfg-secrets: forbidden: no whole list yet");
    assert_eq!(new.namespaces().len(), 6);
    let with_file = pod(&server, |it| format!("input.files = ['objects.json']\n{it}"));
    start(&with_file.with("config/objects.json", account("n0").to_string()))
        .process
        .logs("come from the cluster");
    let with_file = pod(&server, |it| format!("input.files = ['objects.json']\n{it}"));
    let with_file = with_file.with("config/objects.json", namespace("gone").to_string());
    let mut outdated = start(&with_file);
    outdated.process.logs("namespaces come from the cluster");
    eventually("it has its first list", || outdated.metric(LIVE) > 0.0);
    assert_eq!(outdated.namespaces().len(), 6);
    let without = start(&pod_without);
    without.becomes_ready();
    assert!(!without.terminate().succeeded().stderr.contains("WARN"));
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn two_agents_share_one_secret_and_a_pod_with_no_volume_is_still_trusted() {
    let server = installed();
    let data = |path| server.get(path).map(|mut secret| secret["data"].take());
    let pods = [(); 2].map(|()| pod(&server, |it| format!("{it}lifetime = '30s'")));
    let agents = std::thread::scope(|scope| {
        pods.each_ref().map(|pod| scope.spawn(|| start(pod))).map(|it| it.join().unwrap())
    });
    let settle_after = |earlier: &Option<Value>| {
        let mut stored = None;
        eventually("both use a new certificate from the Secret", || {
            stored = data(TLS);
            let expiry = stored.as_ref().map(expiry_of);
            stored != *earlier && agents.iter().all(|it| Some(it.metric(EXPIRY)) == expiry)
        });
        stored
    };
    let (first, ca) = (settle_after(&None), data(CA).unwrap());
    let renewed = settle_after(&first);

    server.delete(CA);
    server.delete(TLS);
    assert_eq!(settle_after(&renewed).unwrap()["ca.crt"], ca["ca.crt"]);
    eventually("the CA is back", || data(CA).as_ref() == Some(&ca));
    drop(agents);

    server.delete(TLS);
    start(&pod(&server, str::to_owned)).becomes_ready();
    assert_eq!(data(TLS).unwrap()["ca.crt"], ca["ca.crt"]);

    let follower = pod(&server, |config| {
        let (head, _) = config.split_once("[ca]").unwrap();
        format!("{head}[certificates.server]\nfollow_secret = 'lanebus/lanebus-agent-tls'")
    });
    let follower = start(&follower);
    eventually("it follows the Secret", || {
        follower.metric(EXPIRY) == expiry_of(&data(TLS).unwrap())
    });

    let elsewhere = pod(&server, |it| it.replace("lanebus/lanebus-agent-tls", "absent/tls"));
    start(&elsewhere).becomes_unready("certificates: server cannot be saved");

    server.call("PATCH", CA, &json!({"stringData": {"tls.key": "not a key"}}));
    pod(&server, str::to_owned).run(RUN).failed_with("the stored CA is damaged");
    server.call("PATCH", CA, &json!({"data": ca}));

    server.call("PATCH", TLS, &json!({"metadata": {"annotations": null}}));
    let theirs = server.get(TLS);
    pod(&server, str::to_owned).run(RUN).failed_with("belongs to someone else and was left alone");
    assert_eq!(server.get(TLS), theirs);
}

fn expiry_of(data: &Value) -> f64 {
    let file = |name: &str| {
        base64::Engine::decode(&base64::prelude::BASE64_STANDARD, data[name].as_str().unwrap())
            .unwrap()
    };
    let identity =
        lanebus::certs::Identity::from_pem(file("tls.crt"), file("tls.key"), "").unwrap();
    identity.certificate().not_after().duration_since(std::time::UNIX_EPOCH).unwrap().as_secs_f64()
}

#[test]
#[ignore = "needs etcd, kube-apiserver and kubectl"]
fn it_runs_with_no_file_on_the_usual_kubeconfig_or_in_the_context_that_is_named() {
    let server = installed();
    let pod = pod(&server, str::to_owned);
    let arguments = recipe("docs/kubernetes.md", "# Kubernetes").replace("lanebus-agent", "");
    let mut command = pod.command(&format!("{arguments} --listen 127.0.0.1:0"));
    let agent = Agent::of(Process::spawn(command.env("KUBECONFIG", pod.path("kubeconfig"))));
    agent.becomes_ready();
    assert!(agent.namespaces().iter().any(|it| it.starts_with("prod/lanebus ")));

    let kubeconfig = std::fs::read_to_string(pod.path("kubeconfig")).unwrap();
    let dir = Dir::new()
        .with(
            ".kube/config",
            kubeconfig.replace(r#""current-context":"lab""#, r#""current-context":"other""#),
        )
        .with("agent.toml", "cluster.name = 'prod'\nkubernetes.context = 'lab'");
    dir.start_agent().becomes_ready();
}
