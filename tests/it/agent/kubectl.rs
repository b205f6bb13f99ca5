//! What the real kubectl prints, as kept in `tests/data/agent/kubectl`.

use serde_json::json;

use super::rig::*;

fn printed(name: &str) -> String {
    fixture(&format!("kubectl/{name}"))
}

fn scope(name: &str) -> Exit {
    let dir = Dir::new().with_fixture("rules.yaml").with(name, printed(name));
    dir.run(&format!("scope --inventory {name} --cluster prod --rules rules.yaml --detail HIGH"))
}

#[test]
fn a_list_of_namespaces_is_the_same_in_either_format() {
    let report = scope("namespaces.json").json();
    assert_eq!(scope("namespaces.yaml").json(), report);
    let labels = json!({
        "date": "2026-03-01", "empty": "", "exp": "1e3", "frozen": "no", "octal": "007",
        "kubernetes.io/metadata.name": "shop", "stage": "live", "tilde": "null",
        "version": "1.10", "yes": "y",
    });
    assert_eq!(
        report["clusters"][0]["namespaces"][2],
        json!({"id": "uid-shop", "name": "shop", "state": "INCLUDED", "labels": labels})
    );
    assert_eq!(scope("no-namespaces.json").json()["clusters"][0]["namespaces"], json!([]));
}

#[test]
fn a_watch_is_followed_and_its_failure_reported() {
    let all = [
        "prod/blog uid-blog",
        "prod/ledger uid-ledger",
        "prod/mail uid-mail",
        "prod/shop uid-shop",
    ];
    for (name, left, skipped) in [
        ("watch-events.json", &all[1..], 1.0),
        ("watch-events.yaml", &all[1..], 1.0),
        // With no events, a deleted namespace looks like any other, and a bookmark like a nameless one.
        ("watch-objects.json", &all, 2.0),
    ] {
        let dir = watching();
        let mut agent = dir.start_agent();
        agent.process.send(printed(name));
        agent.process.close_input();
        agent.process.logs(r#"the API server reports a failure, with the reason "Expired""#);
        agent.comes_to_know(left);
        assert_eq!(agent.metric(&objects("skipped")), skipped, "{name}");
    }
}

#[test]
fn pull_secrets_are_found() {
    let named = "--pull-secret regcred";
    for (name, flags, image, registry) in [
        ("secrets-and-accounts.yaml", "", IMAGE, "reg.acme.test"),
        ("create-secret.json", named, IMAGE, "reg.acme.test"),
        ("create-secret.yaml", named, IMAGE, "reg.acme.test"),
        ("create-secret-hub.yaml", named, "nginx", "https://index.docker.io/v1/"),
    ] {
        let exit = Dir::new()
            .with(name, printed(name))
            .run(&format!("credentials --objects {name} --namespace shop --image {image} {flags}"));
        assert_eq!(
            exit.json(),
            json!([{"secret": "regcred", "registry": registry, "username": "bob"}])
        );
    }
}
