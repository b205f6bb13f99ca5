use lanebus::pull_secrets::FindingKind::*;
use lanebus::pull_secrets::{Change, Finding, FindingKind, Store, Workload};

use super::{HOST, IMAGE, apply, at, image, manual, parse, pod, store_of, updated};

fn kinds(store: &Store, workload: &Workload, name: &str) -> Vec<FindingKind> {
    store.explain(workload, &image(name)).findings().iter().map(Finding::kind).collect()
}

#[test]
fn it_says_which_list_applied() {
    let store = Store::new();
    assert_eq!(kinds(&store, &pod(&[]), IMAGE), [UnknownCluster, UnknownAccount]);
    apply(&store, [Change::service_account_updated(at("prod/shop/default"), [""; 0])]);
    assert_eq!(kinds(&store, &pod(&[]), IMAGE), [NoSecretsNamed]);
    apply(&store, [Change::service_account_updated(at("prod/shop/default"), ["a"])]);
    assert_eq!(kinds(&store, &pod(&[]), IMAGE), [AccountListUsed, UnknownSecret]);
    assert_eq!(kinds(&store, &pod(&["b"]), IMAGE), [PodListUsed, UnknownSecret]);
}

#[test]
fn it_says_why_each_secret_and_entry_gave_nothing() {
    let store = store_of([
        updated(
            "prod/shop/near",
            &[("acme.test", "u"), ("reg.acme.test:443", "u"), ("reg.acme.test/v2", "u")],
        ),
        updated("prod/shop/empty", &[]),
        updated("prod/shop/forgotten", &[(HOST, "u")]),
        updated("prod/shop/unrelated", &[("other.test", "u")]),
        updated("prod/blog/typo", &[(HOST, "u")]),
        Change::marked_cluster_wide(at("prod/config/pull")),
        Change::manual_updated(manual("quay", "quay.test", "u")),
        Change::manual_updated(manual("iam", HOST, "u").only_in_cluster("test")),
    ]);
    store.apply(&Change::secret_updated(parse(
        "prod/shop/bad",
        r#"{"auths": {"reg.acme.test": {"auth": "!"}}}"#,
    )));
    let workload = pod(&["near", "empty", "bad", "typo"]);
    assert!(store.lookup(&workload, &image(IMAGE)).is_empty());
    assert_eq!(
        kinds(&store, &workload, IMAGE),
        [
            PodListUsed,
            OtherHost,
            OtherPort,
            OtherPath,
            EmptySecret,
            Refused,
            UnknownSecret,
            UnknownSecret,
            OtherHost,
            NotNamed
        ]
    );
    assert_eq!(
        store.explain(&workload, &image(IMAGE)).to_string(),
        r#"the pod names "near", "empty", "bad", "typo", which replaces the list of service account "shop/default"
secret "shop/near" in cluster "prod": "acme.test" is not for the host of reg.acme.test/team/app
secret "shop/near" in cluster "prod": "reg.acme.test:443" differs in its port from reg.acme.test/team/app; no port is implied
secret "shop/near" in cluster "prod": "reg.acme.test/v2" has a path that is not a prefix of that of reg.acme.test/team/app
secret "shop/empty" in cluster "prod" has no registry entries
secret "shop/bad" in cluster "prod": entry "reg.acme.test" has an "auth" that is not base64
secret "shop/typo" in cluster "prod" does not exist, or is not of a pull secret's type
secret "config/pull" in cluster "prod" does not exist, or is not of a pull secret's type
manual integration "quay": "quay.test" is not for the host of reg.acme.test/team/app
secret "shop/forgotten" in cluster "prod" has a key for reg.acme.test/team/app, but is not in the list that applies"#
    );
}

#[test]
fn it_says_when_the_hub_fallback_is_passed_over() {
    let store = store_of([
        updated("prod/shop/classic", &[("https://index.docker.io/v1/", "u")]),
        updated("prod/shop/direct", &[("docker.io", "u")]),
    ]);
    assert_eq!(
        kinds(&store, &pod(&["classic", "direct"]), "widget"),
        [PodListUsed, FallbackUnused, Matched]
    );
    assert_eq!(kinds(&store, &pod(&["classic"]), "widget"), [PodListUsed, Matched, NotNamed]);
}

#[test]
fn a_name_cannot_add_a_line() {
    let explanation = Store::new()
        .explain(&Workload::new("a\nb", "c\nd").with_pull_secrets(["e\nf"]), &image(IMAGE));
    assert_eq!(explanation.to_string().lines().count(), explanation.findings().len());
}
