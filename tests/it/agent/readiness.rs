//! `run`: what it can tell of standard input, and the Kubernetes settings that need no server.

use serde_json::json;

use super::rig::*;

const CREDENTIALS: &str = r#"pull_secrets_integrations_current{source="secret"}"#;

fn secret(namespace: &str) -> String {
    let body = json!({"auths": {"reg.acme.test": {"username": "bob", "password": PASSWORD}}});
    let secret = json!({
        "kind": "Secret", "metadata": {"namespace": namespace, "name": "regcred"},
        "type": "kubernetes.io/dockerconfigjson", "stringData": {".dockerconfigjson": body.to_string()},
    });
    format!("{secret}\n")
}

#[test]
fn no_scope_is_served_before_the_last_page_of_the_first_list() {
    let page = |name, token| {
        let items = [namespace_event("ADDED", name, "live")["object"].take()];
        json!({"type": "ADDED", "object": {"kind": "NamespaceList", "metadata": {"continue": token}, "items": items}})
    };
    let mut agent = watching().start_agent();
    for token in ["more", ""] {
        assert_eq!(agent.request(SCOPE_ROUTE, Some(NO_RULES)).0, 503);
        agent.becomes_unready("input: the first lists have yet to take effect");
        agent.process.send(page(if token.is_empty() { "b" } else { "a" }, token).to_string());
    }
    assert_eq!(agent.namespaces(), ["prod/a uid-a", "prod/b uid-b"]);
    agent.becomes_ready();
    #[cfg(target_os = "linux")]
    for (name, least) in [
        ("cpu_seconds_total", 0.0),
        ("open_fds", 3.0),
        ("max_fds", 64.0),
        ("resident_memory_bytes", 1e6),
        ("virtual_memory_bytes", 1e6),
        ("start_time_seconds", 1e9),
        ("threads", 2.0),
    ] {
        assert!(agent.metric(&format!("process_{name}")) >= least, "{name}");
    }
}

#[test]
fn a_first_list_that_fails_is_not_whole() {
    let page = json!({"kind": "NamespaceList", "metadata": {"continue": "more"}, "items": []});
    let failure = json!({"type": "ERROR", "object": {"kind": "Status", "reason": "Forbidden"}});
    for input in [format!("{failure}"), format!("{page}{failure}"), format!("{page}{{\"kind\": ")] {
        let mut agent = watching().start_agent();
        agent.process.send(input);
        agent.process.close_input();
        agent.becomes_unready("standard input: 1 of its documents");
        assert_eq!(agent.request(SCOPE_ROUTE, Some(NO_RULES)).0, 503);
    }
}

#[test]
fn input_that_has_ended_or_was_damaged_is_not_ready() {
    let dir = Dir::new().with("agent.toml", format!("{WATCHING}input.stale_after = '1ms'"));
    let mut agent = dir.start_agent();
    // A bad object costs only itself, and so does not count.
    agent
        .process
        .send(format!("{}{{\"kind\": \"Namespace\"}}\n", namespace_event("ADDED", "web", "live")));
    agent.becomes_ready();
    agent.process.send("Warning: a stray line\n");
    agent.becomes_unready("standard input: 1 of its documents could not be parsed");
    agent.process.close_input();
    agent.becomes_unready("standard input: it ended");
    assert_eq!(agent.metric(r#"readiness_check_passing{check="standard input"}"#), 0.0);
    assert_eq!((agent.request("healthz", None).0, agent.namespaces().len()), (200, 1));
}

#[test]
fn a_namespace_that_is_deleted_or_made_again_takes_its_pull_secrets_with_it() {
    let mut agent = watching().start_agent();
    let manifest = json!({"kind": "Namespace", "metadata": {"name": "applied"}}).to_string();
    let added = |name| namespace_event("ADDED", name, "live").to_string();
    agent.process.send([manifest, added("again"), added("gone"), added("same")].concat());
    agent.process.send(["applied", "again", "gone", "same"].map(secret).concat());
    eventually("it has them all", || agent.metric(CREDENTIALS) == 4.0);

    agent.process.send(
        [added("applied"), added("same"), added("again").replace("uid-again", "uid-2")].concat(),
    );
    agent.process.send(namespace_event("DELETED", "gone", "live").to_string() + &secret("last"));
    agent.process.logs(r#"namespace="last""#);
    assert_eq!(agent.metric(CREDENTIALS), 3.0);
}

#[test]
fn five_thousand_secrets_make_a_summary() {
    let secrets: String = (0..5000).map(|n| secret(&format!("n{n}"))).collect();
    let config = "cluster.name = 'prod'\ninput = { files = ['secrets.json'], exit_at_end = true }";
    let dir = Dir::new().with("agent.toml", config).with("secrets.json", secrets);
    let log = dir.run("run --config agent.toml --listen 127.0.0.1:0").succeeded().stderr;
    let summaries = Vec::from_iter(log.split("images have new credentials namespaces=").skip(1));
    let counts = summaries.iter().map(|it| it.split(' ').next().unwrap().parse::<usize>().unwrap());
    // A slow machine takes more than one period of gathering, and the last may have only a few.
    assert_eq!(counts.sum::<usize>() + log.matches("credentials namespace=").count(), 5000);
    assert!(log.lines().count() < 50, "{log}");
}

#[test]
fn a_manifest_has_the_label_that_the_server_gives_every_namespace() {
    let not_vault =
        json!({"key": "kubernetes.io/metadata.name", "op": "NOT_IN", "values": ["vault"]});
    let rules =
        json!({"simpleRules": {"namespaceLabelSelectors": [{"requirements": [not_vault]}]}});
    for labels in [json!({}), json!({"kubernetes.io/metadata.name": "shop"})] {
        let vault = json!({"kind": "Namespace", "metadata": {"name": "vault", "labels": labels}});
        let dir =
            Dir::new().with("rules.json", rules.to_string()).with("vault.json", vault.to_string());
        let report =
            dir.run("scope --inventory vault.json --cluster prod --rules rules.json").json();
        assert_eq!(report["clusters"][0]["namespaces"][0]["state"], "EXCLUDED");
    }
}

#[test]
fn a_misspelt_list_is_an_error() {
    for kind in ["LIST", "list", "SecretLIST", "Secretlist"] {
        let list = format!(r#"{{"kind": "{kind}", "items": [{}]}}"#, secret("shop"));
        let exit = Dir::new()
            .with("list.json", list)
            .run(&format!("credentials --objects list.json --namespace shop --image {IMAGE}"));
        exit.failed_with("kind: must be spelt exactly, as in `List`");
    }
}

#[test]
fn kubernetes_settings_that_cannot_work_are_errors_that_quote_no_secret() {
    let user = |user: &str| {
        "current-context: a\nclusters: [{name: a, cluster: {server: 'http://127.0.0.1:1'}}]\n\
         contexts: [{name: a, context: {cluster: a, user: a}}]\n"
            .to_owned()
            + &format!("users: [{{name: a, user: {user}}}]")
    };
    let failing_plugin =
        user(&format!("{{exec: {{command: sh, args: [-c, 'echo {PASSWORD}; exit 1']}}}}"));
    let file = "kubernetes.kubeconfig = 'kubeconfig'\n";
    for (settings, kubeconfig, message) in [
        ("[kubernetes]".to_owned(), String::new(), "there is no kubeconfig, so set KUBECONFIG"),
        (
            "kubernetes.kubeconfig = 'absent'".into(),
            String::new(),
            "[kubernetes]: absent: failed to read",
        ),
        (file.into(), user(&format!("{{token: [{PASSWORD}]}}")), "kubeconfig: line 4, column"),
        (file.into(), failing_plugin, "cannot get the credentials"),
        (
            format!("{file}kubernetes.context = 'b'"),
            user("{}"),
            "failed to load current context: b",
        ),
        ("ca.secret = 'a/b'".into(), String::new(), "[ca]: a Secret needs a [kubernetes] table"),
        (
            "ca.secret = 'b'".into(),
            String::new(),
            r#"line 2, column 13: a Secret is given as "NAMESPACE/NAME""#,
        ),
        (
            "certificates.a.follow_secret = 'a/b'".into(),
            String::new(),
            "[certificates.a]: a Secret needs",
        ),
    ] {
        let dir = Dir::new()
            .with("agent.toml", format!("cluster.name = 'prod'\n{settings}"))
            .with("kubeconfig", kubeconfig);
        dir.run("run --config agent.toml --listen 127.0.0.1:0").failed_with(message);
    }
    assert_eq!(Dir::new().run("run --kubernetes").code, 2);
}

#[test]
fn when_the_cas_directory_is_deleted_the_certificates_are_reissued_under_the_new_ca() {
    let config =
        "cluster.name = 'prod'\ncertificates.server.names = ['localhost']\nca.lifetime = '30d'";
    let dir = Dir::new().with("agent.toml", config);
    let file = |name| std::fs::read_to_string(dir.path(name)).unwrap();
    let bundles = [(); 2].map(|()| {
        let agent = dir.start_agent();
        assert_eq!(file("state/certificates/server/ca.crt"), file("state/ca/ca.crt"));
        let [start, end] = ["not_before", "expiry"].map(|it| {
            agent.metric(&format!(r#"certs_ca_{it}_timestamp_seconds{{certificate="server"}}"#))
        });
        assert_eq!(end - start, 30.0 * 86_400.0);
        assert_has(&agent.request("snapshot.json", None).1, r#""names":["localhost"]"#);
        agent.terminate().succeeded();
        std::fs::remove_dir_all(dir.path("state/ca")).unwrap();
        file("state/certificates/server/ca.crt")
    });
    assert_ne!(bundles[0], bundles[1]);
}
